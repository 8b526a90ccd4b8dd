"""What a section measured, and how it compares with its targets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median

from bench.contenders import Contender


def figure(value: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}".rstrip(".")


def percent(share: float) -> str:
    return f"{share * 100:g}%"


def milliseconds(times: Mapping[Contender, Sequence[float]]) -> dict[str, float]:
    return {contender.title: median(seconds) * 1000 for contender, seconds in times.items()}


@dataclass(frozen=True)
class Target:
    case: str
    measure: str
    value: float
    limit: float
    is_ceiling: bool
    # The same measure with no permissions to decide. The section's method says how.
    bound: float | None

    @property
    def is_met(self) -> bool:
        return self.value <= self.limit if self.is_ceiling else self.value >= self.limit


@dataclass
class Section:
    title: str
    method: str
    targets: list[Target] = field(default_factory=list)
    # By the table's caption, then by case, then by column.
    tables: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)

    def at_most(
        self, limit: float, case: str, measure: str, value: float, bound: float | None = None
    ) -> None:
        self.targets.append(Target(case, measure, value, limit, is_ceiling=True, bound=bound))

    def at_least(
        self, limit: float, case: str, measure: str, value: float, bound: float | None = None
    ) -> None:
        self.targets.append(Target(case, measure, value, limit, is_ceiling=False, bound=bound))

    def record(self, case: str, figures: Mapping[str, float], caption: str = "Median ms") -> None:
        self.tables.setdefault(caption, {}).setdefault(case, {}).update(figures)
