"""What the fuzz tests share."""

from collections.abc import Callable, Iterable
from typing import Any

import psycopg

REFUSALS = {"22004", "22023", "2BP01", "42501", "42704", "42710", "42P19", "54000"}


def survive(attempt: Callable[[Any], object], inputs: Iterable[Any], allowed: set[str] = REFUSALS) -> None:
    """Some inputs must work and some be refused, or they are too tame or too wild to show anything."""
    outcomes, faults = set(), {}
    for given in inputs:
        try:
            attempt(given)
            outcomes.add("worked")
        except psycopg.Error as error:
            outcomes.add("refused")
            if error.sqlstate not in allowed or len(error.diag.message_primary or "") > 1000:
                faults[error.sqlstate, str(error)[:60]] = repr(given)[:1500]
    assert not faults, "\n".join(f"{fault}: {given}" for fault, given in faults.items())
    assert outcomes == {"worked", "refused"}, outcomes
