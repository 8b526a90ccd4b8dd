"""What a mutation is, and where they are found."""

import importlib
import pkgutil
import re
from dataclasses import dataclass
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent
CHECKOUT = PACKAGE.parents[1]


@dataclass(frozen=True)
class Mutation:
    rule: str
    path: str
    sound: str
    broken: str
    # Node ids for pytest. With none, the quick comparison with the reference model has to catch it.
    caught_by: tuple[str, ...] = ()

    @property
    def given_extension(self) -> str | None:
        """What its tests need that set-up cannot supply, such as Citus. Their folder's conftest.py says."""
        for test in self.caught_by:
            conftest = (CHECKOUT / test.partition("::")[0]).with_name("conftest.py")
            if conftest.exists() and (named := re.search(r'files_to_ignore\("(\w+)"', conftest.read_text())):
                return named[1]
        return None

    def applied_to(self, text: str) -> str:
        if text.count(self.sound) != 1:
            raise ValueError(f"{self.path} must contain this exactly once: {self.sound}")
        return text.replace(self.sound, self.broken)


def areas() -> dict[str, list[Mutation]]:
    names = [module.name for module in pkgutil.iter_modules([str(PACKAGE)])]
    modules = {
        name: importlib.import_module(f"mutations.{name}")
        for name in sorted(names)
        if not name.startswith(("_", "test_"))
    }
    return {name: module.MUTATIONS for name, module in modules.items() if hasattr(module, "MUTATIONS")}
