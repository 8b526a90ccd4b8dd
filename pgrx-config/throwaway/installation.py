"""The PostgreSQL installations that `make dev` prepares."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from throwaway.process import ServerError, run


def from_environment(name: str) -> str:
    try:
        return os.environ[name]
    except KeyError:
        raise ServerError(f"{name} is not set: start this command with pgrx-config/run") from None


@dataclass(frozen=True)
class Installation:
    """One major version's programs and extensions."""

    major: int
    bindir: Path

    @classmethod
    def of(cls, major: int | None = None) -> Self:
        """This checkout's installation of a major version; by default, of $PG."""
        major = major or int(from_environment("PG"))
        bindir = Path(from_environment("CC_INSTALLATIONS"), str(major), "bin")
        if not bindir.is_dir():
            raise ServerError(
                f'PostgreSQL {major} is not set up for this checkout: run "make dev PG={major}"'
            )
        return cls(major, bindir)

    def program(self, name: str) -> Path:
        return self.bindir / name

    def config(self, option: str) -> str:
        """What pg_config says, for instance of `sharedir`."""
        return run([self.program("pg_config"), f"--{option}"]).stdout.strip()

    def has_extension(self, name: str) -> bool:
        return Path(self.config("sharedir"), "extension", f"{name}.control").is_file()

    def pgvector_version(self) -> tuple[int, ...]:
        """Empty if it has none."""
        control = Path(self.config("sharedir"), "extension", "vector.control")
        found = re.search(r"default_version = '([\d.]+)'", control.read_text() if control.is_file() else "")
        return tuple(map(int, found[1].split("."))) if found else ()
