"""Timed transactions, and taking turns at them."""

import os
import random
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Protocol, TypeVar

from psycopg.pq import ExecStatus
from psycopg.pq.abc import PGresult

from bench.contenders import Contender
from bench.world import SEED
from throwaway import Server

Key = TypeVar("Key")

FEWEST_ROUNDS = 3


class Place(Protocol):
    """A database."""

    @property
    def server(self) -> Server: ...

    @property
    def name(self) -> str: ...


class Disagreement(Exception):
    """A contender returned the wrong rows, so its time means nothing."""


def expect(found: object, expected: object, what: str) -> None:
    if found != expected:
        raise Disagreement(f"{what}: got {found!r:.200}, expected {expected!r:.200}")


class Session:
    """A contender's connection. It calls libpq directly, as a driver's time would hide the differences."""

    def __init__(self, place: Place, contender: Contender, *, prepared: bool = False) -> None:
        self.contender = contender
        self._connection = place.server.connect(place.name, contender.role)
        self._libpq = self._connection.pgconn
        self._statements: dict[str, bytes] | None = {} if prepared else None
        self.pid = self._libpq.backend_pid

    def read(self, user: int | str, query: str, *parameters: object) -> tuple[float, list[int]]:
        """The seconds that a whole transaction took, and the first column of its query."""
        identity, values = [str(user).encode()], [str(value).encode() for value in parameters]
        start = time.perf_counter()
        results = (
            self._libpq.exec_(b"BEGIN"),
            self._send(self.contender.identify, identity),
            rows := self._send(query, values),
            self._libpq.exec_(b"COMMIT"),
        )
        seconds = time.perf_counter() - start
        for result in results:
            self._check(result)
        return seconds, [int(rows.get_value(row, 0) or 0) for row in range(rows.ntuples)]

    def close(self) -> None:
        self._connection.close()

    def _send(self, query: str, values: list[bytes]) -> PGresult:
        if self._statements is None:
            return self._libpq.exec_params(query.encode(), values)
        if (name := self._statements.get(query)) is None:
            name = self._statements[query] = b"s%d" % len(self._statements)
            self._check(self._libpq.prepare(name, query.encode()))
        return self._libpq.exec_prepared(name, values)

    def _check(self, result: PGresult) -> None:
        if result.status not in (ExecStatus.COMMAND_OK, ExecStatus.TUPLES_OK):
            raise RuntimeError(f"{self.contender.title}: {result.error_message.decode()}")


@contextmanager
def connected(
    place: Place, contenders: Sequence[Contender], *, prepared: bool = False
) -> Iterator[dict[Contender, Session]]:
    with ExitStack() as stack:
        yield {c: stack.enter_context(closing(Session(place, c, prepared=prepared))) for c in contenders}


@contextmanager
def on_one_core(server: Server) -> Iterator[None]:
    """Keeps this process, and the connections opened meanwhile, on one core.

    Waking another core can take longer than a short transaction does, and the scheduler does it to some
    connections and not to others.
    """
    before = {pid: os.sched_getaffinity(pid) for pid in (0, server.pid or 0)}
    for pid in before:
        os.sched_setaffinity(pid, {min(before[0])})
    try:
        yield
    finally:
        for pid, cores in before.items():
            os.sched_setaffinity(pid, cores)


def interleave(
    runners: Sequence[Key], run: Callable[[Key, int], float], rounds: int, patience: float = float("inf")
) -> Mapping[Key, list[float]]:
    """The seconds of each `run(runner, round)`. Each round is in a new order.

    A runner that has taken more than `patience` seconds in all stops early.
    """
    order, shuffler = list(runners), random.Random(SEED)
    times: dict[Key, list[float]] = {runner: [] for runner in runners}
    for number in range(rounds):
        shuffler.shuffle(order)
        for runner in order:
            if number < FEWEST_ROUNDS or sum(times[runner]) < patience:
                times[runner].append(run(runner, number))
    return times
