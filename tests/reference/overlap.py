"""Runs transactions that overlap, one statement at a time, in a given order as far as their locks allow."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any

import psycopg

from harness import Client, Database


def connect_as(db: Database, role: str) -> Client:
    if role != "cc_loader":
        return db.connect(role)
    loader = db.connect()
    loader.sql("SET SESSION AUTHORIZATION cc_loader")
    return loader


@dataclass
class Party:
    """One connection, and the statements of one transaction. The first error rolls it back."""

    client: Client
    statements: list[str]
    results: list[list[tuple[Any, ...]]] = field(default_factory=list)
    error: psycopg.Error | None = None
    has_waited: bool = False
    running: Future[None] | None = None

    @property
    def is_done(self) -> bool:
        return bool(self.error) or len(self.results) == len(self.statements)

    def advance(self) -> None:
        try:
            self.results.append(self.client.sql(self.statements[len(self.results)]))
        except psycopg.Error as error:
            self.client.sql("ROLLBACK")
            self.error = error


def interleave(observer: Client, parties: Sequence[Party], turns: Sequence[int]) -> list[tuple[int, str]]:
    """Each turn starts a party's next statement, once every other has ended or waits for a lock.

    The turn of one that is waiting is put off until it can go on. Returns what was sent, in order.
    """
    sent, left = [], list(turns)
    with ThreadPoolExecutor(len(parties)) as threads:
        while True:
            _settle(observer, parties)
            running = [party.running for party in parties if party.running]
            left = [number for number in left if not parties[number].is_done]
            number = next((number for number in left if not parties[number].running), None)
            if number is not None:
                left.remove(number)
                party = parties[number]
                sent.append((number, party.statements[len(party.results)]))
                party.running = threads.submit(party.advance)
            elif running:
                wait(running, return_when="FIRST_COMPLETED")
            else:
                return sent


def _settle(observer: Client, parties: Sequence[Party]) -> None:
    """Until all that are running wait at one moment: whoever ends may let another go on."""
    while running := [party for party in parties if party.running]:
        wait([party.running for party in running if party.running], 0.005, "FIRST_COMPLETED")
        ended = [party for party in running if party.running and party.running.done()]
        for party in ended:
            assert party.running
            party.running.result()
            party.running = None
        pids = [party.client.pid for party in running]
        if not ended and observer.value(
            "SELECT bool_and(pg_blocking_pids(p) <> '{}') FROM unnest(%s::int[]) p", pids
        ):
            for party in running:
                party.has_waited = True
            return
