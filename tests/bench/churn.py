"""Reads while permissions change and documents arrive."""

import itertools
import json
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from statistics import median

from bench.contenders import CLEARANCE, NO_POLICY, Connection, Contender, guard
from bench.databases import Place, Site, settle
from bench.keys import lookups
from bench.manifest import manifest
from bench.results import Section
from bench.tables import BY_DOCUMENT, add_chunks
from bench.timing import Session, connected, expect, interleave
from bench.world import BIGINT, CHUNKS_PER_DOCUMENT

CHANGES_A_SECOND = 10
DOCUMENTS_A_SECOND = 20


class Writers:
    """Changes only what the bystander may read, so that the measured answers can still be checked."""

    def __init__(self, place: Place, changer: Connection, ingester: Connection) -> None:
        self._world, self._changer, self._ingester = place.world, changer, ingester
        self.changes, self.documents, self.seconds = 0, 0, 0.0
        changer.execute("SELECT cc_create_collection('inbox'), cc_create_group('visitors')")
        changer.execute("SELECT cc_allow('collection:c0', 'group:visitors', 'viewer')")

    def _change(self) -> None:
        user, number = f"user:{self._world.bystander}", self.changes // 6 % self._world.size.collections
        steps = [
            f"cc_allow('collection:c{number}', '{user}', 'viewer')",
            f"cc_deny('document:{number}', '{user}', 'read')",
            f"cc_add_member('group:visitors', '{user}')",
            f"cc_revoke('collection:c{number}', '{user}')",
            f"cc_revoke('document:{number}', '{user}')",
            f"cc_remove_member('group:visitors', '{user}')",
        ]
        self._changer.execute(f"SELECT {steps[self.changes % 6]}")
        self.changes += 1

    def _ingest(self) -> None:
        document, each = self._world.size.documents + self.documents, CHUNKS_PER_DOCUMENT
        self._ingester.execute(f"""
            SELECT cc_create_document('{document}', 'inbox');
            INSERT INTO chunks SELECT id, {document}, repeat(md5(id::text), 3)
            FROM generate_series({document * each}, {document * each + each - 1}) id
        """)
        self.documents += 1

    @contextmanager
    def running(self) -> Iterator[None]:
        start, stop = time.monotonic(), threading.Event()

        def repeat(step: Callable[[], None], rate: int) -> None:
            for number in itertools.count():
                if stop.wait(max(0, start + (number + 0.5) / rate - time.monotonic())):
                    return
                step()

        with ThreadPoolExecutor(2) as pool:
            jobs = [
                pool.submit(repeat, self._change, CHANGES_A_SECOND),
                pool.submit(repeat, self._ingest, DOCUMENTS_A_SECOND),
            ]
            try:
                yield
            finally:
                stop.set()
        self.seconds += time.monotonic() - start
        for job in jobs:
            job.result()


def _throughput(
    place: Place, writers: Writers, read: Callable[[Session], object], contenders: tuple[Contender, ...]
) -> dict[tuple[Contender, bool], float]:
    size = place.world.size

    def seconds_each(session: Session) -> float:
        start, count = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < size.window_seconds:
            read(session)
            count += 1
        return elapsed / count

    def run(runner: tuple[Contender, bool], _: int) -> float:
        contender, is_busy = runner
        if is_busy:
            with writers.running():
                return seconds_each(sessions[contender])
        if contender is CLEARANCE:
            # Fills the caches again after the last busy window.
            seconds_each(sessions[contender])
        return seconds_each(sessions[contender])

    with connected(place, contenders, prepared=True) as sessions:
        times = interleave(list(itertools.product(contenders, (False, True))), run, max(1, size.rounds // 3))
    return {runner: 1 / median(seconds) for runner, seconds in times.items()}


def churn(site: Site) -> Section:
    section = Section(
        "Reads beside changes",
        f"One connection reads without pause, in quiet and busy windows of {site.size.window_seconds:g} s."
        f" In a busy one, others make {CHANGES_A_SECOND} permission changes a second (entries on collections"
        f" and documents, and memberships) and register {DOCUMENTS_A_SECOND} documents a second with their"
        " chunks. The changes concern a user who is not reading.",
    )
    with site.scratch() as place, place.server.connect(place.name) as ingester:
        world = place.world
        add_chunks(place.admin, world)
        place.admin.execute("SELECT FROM cc_apply(%s)", [json.dumps(manifest(world, BIGINT))])
        guard(place.admin, "chunks", BY_DOCUMENT)
        settle(place.admin)
        writers, work = Writers(place, place.admin, ingester), itertools.cycle(lookups(world))

        def scan(share: float) -> Callable[[Session], None]:
            reader = world.readers[share]
            count = [int(world.readable(reader).sum()) * CHUNKS_PER_DOCUMENT]
            query = "SELECT count(body) FROM chunks"
            return lambda session: expect(session.read(reader, query)[1], count, "a scan beside changes")

        cases: list[tuple[str, Callable[[Session], object], tuple[Contender, ...]]] = [
            ("read by key", lambda session: next(work).run(session), (NO_POLICY, CLEARANCE)),
            ("scan at 1%", scan(0.01), (CLEARANCE,)),
            ("scan at 50%", scan(0.5), (CLEARANCE,)),
        ]
        for case, read, contenders in cases:
            rates = _throughput(place, writers, read, contenders)
            named = {f"{c.title}, {'busy' if busy else 'quiet'}": rate for (c, busy), rate in rates.items()}
            section.record(case, named, "Transactions a second")
            section.at_least(
                0.8, case, "busy ÷ quiet throughput", rates[CLEARANCE, True] / rates[CLEARANCE, False]
            )
    done = {"Permission changes": writers.changes, "Documents": writers.documents}
    section.record("busy", {name: count / writers.seconds for name, count in done.items()}, "Writes a second")
    return section
