"""A change to the public interface fails here until interface.txt, and so the review, shows it."""

import re

import pytest

from harness import Cluster
from releases.interface import LISTING, listing
from releases.trees import CHECKOUT, RELEASED, run

FUNCTION = re.compile(r"(?P<name>\w+)\((?P<arguments>.*)\) -> (?P<result>.*) \[(?P<volatility>\w+).*\]")
VOLATILITIES = ("volatile", "stable", "immutable")


def test_the_interface_is_as_listed(cluster: Cluster) -> None:
    found = listing(cluster.database(extension=False))

    assert found.splitlines() == LISTING.read_text().splitlines(), (
        "If the change is meant, run: pgrx-config/run python -m releases.interface"
    )


def broken(released: str, current: str) -> list[str]:
    """The lines of a release's listing that the current one does not honour."""
    lines = current.splitlines()
    return [old for old in released.splitlines() if not any(honours(new, old) for new in lines)]


def honours(new: str, old: str) -> bool:
    """A function may gain optional arguments at the end, and may promise more. All else stays as it was."""
    was, now = FUNCTION.fullmatch(old), FUNCTION.fullmatch(new)
    if not (was and now):
        return new == old
    before, after = ([part for part in found["arguments"].split(", ") if part] for found in (was, now))
    return (
        (now["name"], now["result"]) == (was["name"], was["result"])
        and after[: len(before)] == before
        and all(" = " in argument for argument in after[len(before) :])
        and VOLATILITIES.index(now["volatility"]) >= VOLATILITIES.index(was["volatility"])
    )


@pytest.mark.parametrize("revision", RELEASED)
def test_nothing_that_a_release_listed_is_gone(cluster: Cluster, revision: str) -> None:
    released = run("git", "-C", CHECKOUT, "show", f"{revision}:tests/releases/interface.txt")

    assert broken(released, listing(cluster.database(extension=False))) == []


@pytest.mark.parametrize(
    ("was", "now", "breaks"),
    [
        ("c text = NULL)", "c text = NULL, d text = NULL)", False),
        ("stable", "immutable", False),
        ("c text = NULL)", "c text = NULL, d text)", True),
        ("c text", "d text = NULL, c text", True),
        ("a text", "b text", True),
        ("= NULL", "= 'x'::text", True),
        ("x text)", "x text, y text)", True),
        ("stable", "volatile", True),
        ("id text)", "id text, more text)", True),
        ("42501", "42502", True),
    ],
)
def test_a_break_is_told_from_an_addition(was: str, now: str, breaks: bool) -> None:
    released = "cc_f(a text, c text = NULL) -> TABLE(x text) [stable]\ncc_view(id text)\n42501 Denied"

    assert bool(broken(released, released.replace(was, now))) == breaks
