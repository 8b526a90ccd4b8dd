"""Three sources, a declaration and an operator write at once. A ledger of their rules says who may read."""

import os

import pytest

from harness import Cluster
from reference.company.life import Company

# `CC_COMPANY_SEEDS=30` makes a long run of it, with longer histories. `-rP` shows what each has done.
LONG = os.environ.get("CC_COMPANY_SEEDS")
SEEDS, ROUNDS = (range(int(LONG)), 8) if LONG else (range(2), 2)
# A history that never reached one of these would pass and show little.
REACHED = [
    "drive: readers lost with a folder",
    "declared rows changed",
    "sources that came back",
    "exports applied",
    "exact comparisons",
    "syncs that wrote nothing",
]


@pytest.mark.newest_only
@pytest.mark.parametrize("seed", SEEDS)
def test_each_writer_keeps_to_its_own_rules(cluster: Cluster, seed: int) -> None:
    company = Company(cluster, seed)

    company.live(ROUNDS)

    counts = company.o.counts
    print(dict(+counts))
    assert [name for name in REACHED if not counts[name]] == []
    assert any(name.startswith("hand: refused") for name in counts)
    assert counts["rows read"] > counts["decisions"] / 20
    assert counts["open decisions"] < counts["decisions"] / 4
