"""A change to the public interface fails here until interface.txt, and so the review, shows it."""

import re

import pytest

from harness import Cluster
from releases.changelog import noted
from releases.interface import LISTING, listing
from releases.trees import CHECKOUT, RELEASES, run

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


def keeps_columns(new: str, old: str) -> bool:
    return new == old or (old.endswith(")") and new.startswith(old[:-1] + ", "))


def honours(new: str, old: str) -> bool:
    """Optional arguments and columns may be added at the end, and a function may promise more."""
    was, now = FUNCTION.fullmatch(old), FUNCTION.fullmatch(new)
    if not (was and now):
        return keeps_columns(new, old)
    before, after = ([part for part in found["arguments"].split(", ") if part] for found in (was, now))
    return (
        now["name"] == was["name"]
        and keeps_columns(now["result"], was["result"])
        and after[: len(before)] == before
        and all(" = " in argument for argument in after[len(before) :])
        and VOLATILITIES.index(now["volatility"]) >= VOLATILITIES.index(was["volatility"])
    )


@pytest.mark.parametrize("version", RELEASES)
def test_what_a_release_listed_is_still_there_or_is_a_break_in_the_changelog(
    cluster: Cluster, version: str
) -> None:
    released = run("git", "-C", CHECKOUT, "show", f"{RELEASES[version]}:tests/releases/interface.txt")

    changed = broken(released, listing(cluster.database(extension=False)))

    assert {re.split("[ (]", line)[0] for line in changed} == noted(version, "interface")


@pytest.mark.parametrize(
    ("was", "now", "breaks"),
    [
        ("c text = NULL)", "c text = NULL, d text = NULL)", False),
        ("stable", "immutable", False),
        ("c text = NULL)", "c text = NULL, d text)", True),
        ("c text", "d text = NULL, c text", True),
        ("a text", "b text", True),
        ("= NULL", "= 'x'::text", True),
        ("x text)", "x text, y text)", False),
        ("x text)", "y text, x text)", True),
        ("x text)", "x text[])", True),
        ("stable", "volatile", True),
        ("id text)", "id text, more text)", False),
        ("id text)", "more text, id text)", True),
        ("42501", "42502", True),
    ],
)
def test_a_break_is_told_from_an_addition(was: str, now: str, breaks: bool) -> None:
    released = "cc_f(a text, c text = NULL) -> TABLE(x text) [stable]\ncc_view(id text)\n42501 Denied"

    assert bool(broken(released, released.replace(was, now))) == breaks
