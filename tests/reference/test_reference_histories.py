"""Random histories, compared with the model. `make soak` does the same at length."""

from collections import Counter

import pytest

from harness import Cluster
from reference.calls import WEIGHTS
from reference.histories import KEYED, LARGE, MIRRORED, QUICK, SMALL, Size
from reference.plans import PLANS
from reference.shrink import compare
from reference.writes import HIDDEN_CONFLICT, READ_ONLY_ROW

# A history that never reached one of these would agree with the model and show little.
REACHED_BY_EVERY_HISTORY = [
    *(f"plan: {plan}" for plan in ("sequential", "generic", "parallel")),
    "calls by end users: done",
    "calls by end users: refused",
    "answers",
]
REACHED_WITHOUT_KEYS = [
    "plan: bitmap",
    *(f"cache size: {size}" for size in ("0", "'48kB'", "DEFAULT")),
    "widenings refused",
    "moves that rows followed",
    "reader: with a former name",
    "exports applied",
    "changes to a source's rules refused",
]
VALID = ("personal key", "service key", "read-only key", "token")
REACHED_WITH_KEYS = [
    *(f"logins: {way}" for way in (*VALID, "revoked key", "expired key", "expired token")),
    *(f"reader: {way}" for way in (*VALID, "revoked key", "token that does not hold")),
    *(f"reader: {way}" for way in ("suspended key", "token with a path", "token with no groups claim")),
    "keys revoked with something else",
    "row writes: done",
]
REACHED_BY_A_LONG_HISTORY = [
    *(f"plan: {plan}" for plan in PLANS),
    "state: own changes",
    "state: old snapshot",
    "state: another's uncommitted changes",
    "state: another's prepared changes",
    "rollbacks of changes",
    "moves that would strand rows",
    "calls by loaders: done",
    "calls by loaders: refused",
    "row writes: done",
    "row writes: refused",
    f"refused for {READ_ONLY_ROW}",
    f"refused for {HIDDEN_CONFLICT}",
    "reads with no identity",
    "role: superuser",
]
REACHED = {
    KEYED: REACHED_WITH_KEYS,
    SMALL: [*REACHED_WITHOUT_KEYS, *REACHED_BY_A_LONG_HISTORY],
    LARGE: [*REACHED_WITHOUT_KEYS, "scans that listed the reader's resources"],
    MIRRORED: [*REACHED_WITHOUT_KEYS, "elements refused", *(f"done: cc_{function}" for function in WEIGHTS)],
}


def unreached(counts: Counter[str], names: list[str]) -> list[str]:
    return [name for name in names if not counts[name]]


@pytest.mark.parametrize(("seed", "size"), QUICK, ids=[f"seed{seed}" for seed, _ in QUICK])
def test_the_server_agrees_with_the_model(two_phase: Cluster, seed: int, size: Size) -> None:
    counts = compare(two_phase, seed, size)

    assert 0.1 < counts["rows allowed"] / counts["row decisions"] < 0.9
    assert unreached(counts, REACHED_BY_EVERY_HISTORY) == []
    assert unreached(counts, REACHED[size]) == []
