"""Short transactions that read one chunk by its key, as an application's pool does."""

import re
from collections import defaultdict
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from statistics import mean, median

import numpy as np

from bench.contenders import CLEARANCE, EVERYONE, NO_POLICY, SIMPLEST, SQL_SET, Contender, add_policy, guard
from bench.databases import Place, Site
from bench.results import Section, milliseconds
from bench.tables import BY_DOCUMENT, INHERITED, TENFOLD, WORLDS
from bench.timing import Session, connected, expect, interleave, on_one_core
from bench.world import CHUNKS_PER_DOCUMENT, SEED, World

QUERY = "SELECT id, body FROM chunks WHERE id = $1"
LAPS = 20
TURN = 100
FOLLOWING = 20
USUAL, LARGE = "usual world", "10 times the documents"
LOADER = replace(NO_POLICY, title="Library only", identify=f"{NO_POLICY.identify}, cc_cache_bytes()")


@dataclass(frozen=True)
class Lookup:
    user: int
    chunk: int
    is_visible: bool

    def run(self, session: Session) -> float:
        seconds, found = session.read(self.user, QUERY, self.chunk)
        is_found = self.is_visible or session.contender.role in (NO_POLICY.role, SIMPLEST.role)
        if found != [self.chunk] * is_found:
            expect(found, [self.chunk] * is_found, f"{session.contender.title}, user {self.user}")
        return seconds


@cache
def lookups(world: World, each: int = CHUNKS_PER_DOCUMENT) -> list[Lookup]:
    """Laps of the rotating users. Nine times in ten a user asks for a chunk that they may read."""
    random, size = np.random.default_rng(SEED), world.size
    by_user = []
    for user in range(size.rotating_users):
        readable = world.readable(user)
        documents = random.integers(size.documents, size=LAPS)
        if readable.any():
            permitted = random.choice(np.flatnonzero(readable), LAPS)
            documents = np.where(random.random(LAPS) < 0.9, permitted, documents)
        chunks = documents * each + random.integers(each, size=LAPS)
        by_user.append([Lookup(user, chunk, bool(readable[chunk // each])) for chunk in chunks.tolist()])
    return [lookup for lap in zip(*by_user, strict=True) for lookup in lap]


def _rotate(place: Place, *, prepared: bool) -> dict[str, float]:
    size, work = place.world.size, lookups(place.world)
    everyone = (*EVERYONE, SIMPLEST)
    warm_up, timed = work[: size.rotating_users], work[size.rotating_users :]

    def run(contender: Contender, turn: int) -> float:
        return mean(lookup.run(sessions[contender]) for lookup in timed[turn * TURN : (turn + 1) * TURN])

    with on_one_core(place.server), connected(place, everyone, prepared=prepared) as sessions:
        for session in sessions.values():
            for lookup in warm_up:
                lookup.run(session)
        return milliseconds(interleave(everyone, run, len(timed) // TURN, 2 * size.patience_seconds / TURN))


def by_key(site: Site) -> Section:
    section = Section(
        "Read by key",
        f"A different one of {site.size.rotating_users:,} users each time, after a lap to warm up."
        f" Each user asks for different chunks on each lap. Contenders take turns of {TURN} transactions,"
        " and the figure is the median of the turns' means. Client and server share one core, so that no"
        " time goes on waking another. The bounds are those of the simplest policy, and of no policy.",
    )
    for world, data in WORLDS.items():
        with site.open(data) as place:
            guard(place.admin, "chunks", BY_DOCUMENT, "document_id")
            add_policy(place.admin, "chunks", SIMPLEST, "document_id")
            for prepared in (True, False):
                case = f"{world}, {'prepared' if prepared else 'planned each time'}"
                ms = _rotate(place, prepared=prepared)
                ours, bare = ms[CLEARANCE.title], ms[NO_POLICY.title]
                section.record(case, ms)
                section.at_most(1.3, case, "time ÷ no policy", ours / bare, ms[SIMPLEST.title] / bare)
                theirs = ms[SQL_SET.title]
                section.at_least(10, case, f"times faster than {SQL_SET.title}", theirs / ours, theirs / bare)
    return section


def first_read(site: Site) -> Section:
    section = Section(
        "First read on a new connection",
        "The first transaction after connecting, which also loads the extension's library, and the median"
        f" of the next {FOLLOWING}, each for a new user."
        " Warm is the same reads on a connection that has served every user."
        " Client and server share one core. The bound is a first read with no policy that loads the library"
        " and decides nothing, against the same warm read.",
    )
    times: dict[tuple[str, Contender, str], list[float]] = defaultdict(list)
    with site.open(INHERITED) as usual, site.open(TENFOLD) as tenfold, ExitStack() as stack:
        stack.enter_context(on_one_core(site.server))
        places = {USUAL: usual, LARGE: tenfold}
        work = {USUAL: lookups(usual.world), LARGE: lookups(tenfold.world, 1)}
        users, warm = site.size.rotating_users, {}
        for case, place in places.items():
            guard(place.admin, "chunks", BY_DOCUMENT)
            sessions = stack.enter_context(connected(place, (NO_POLICY, LOADER, CLEARANCE)))
            for contender, session in sessions.items():
                warm[case, contender] = session
                for lookup in work[case][:users]:
                    lookup.run(session)

        def run(runner: tuple[str, Contender], number: int) -> float:
            case, contender = runner
            reads = work[case][users + number * (FOLLOWING + 1) :][: FOLLOWING + 1]
            # The warm connection goes first, and brings the pages into shared buffers.
            settled = median(lookup.run(warm[runner]) for lookup in reads)
            with closing(Session(places[case], contender)) as session:
                first, *following = (lookup.run(session) for lookup in reads)
            for when, seconds in (("first", first), ("next", median(following)), ("warm", settled)):
                times[case, contender, when].append(seconds)
            return first

        interleave(list(warm), run, site.size.rounds * 5)
    ms = {key: median(seconds) * 1000 for key, seconds in times.items()}
    for case, contender in warm:
        shown = ("first",) if contender is LOADER else ("first", "next", "warm")
        section.record(case, {f"{contender.title}, {when}": ms[case, contender, when] for when in shown})
    first, usual_read = ms[USUAL, CLEARANCE, "first"], ms[USUAL, CLEARANCE, "warm"]
    section.at_most(10, USUAL, "first ÷ warm", first / usual_read, ms[USUAL, LOADER, "first"] / usual_read)
    section.at_most(1.5, LARGE, f"first ÷ first in the {USUAL}", ms[LARGE, CLEARANCE, "first"] / first)
    return section


def private_bytes(pid: int) -> int:
    return int(re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) << 10


def memory(site: Site) -> Section:
    section = Section(
        "Memory",
        "One connection, with 10 times the documents and one chunk each, serves each reader's scan and then"
        " every read by key. `cc_cache_bytes()` and the growth of the process's private memory are read after"
        f" each scan and every {TURN} reads.",
    )
    with site.open(TENFOLD) as place:
        guard(place.admin, "chunks", BY_DOCUMENT)
        with closing(Session(place, CLEARANCE)) as session:
            setting = "SELECT pg_size_bytes(current_setting('cc.cache_size'))"
            limit, start = session.read(0, setting)[1][0], private_bytes(session.pid)
            samples = []

            def sample(user: int) -> None:
                held = session.read(user, "SELECT cc_cache_bytes()")[1][0]
                samples.append((held, private_bytes(session.pid) - start))

            for reader in place.world.readers.values():
                _, count = session.read(reader, "SELECT count(body) FROM chunks")
                expect(count, [place.world.readable(reader).sum()], f"a scan by user {reader}")
                sample(reader)
            for number, lookup in enumerate(lookups(place.world, 1)):
                lookup.run(session)
                if number % TURN == 0:
                    sample(lookup.user)
    held, growth = np.max(samples, axis=0).tolist()
    figures = {"`cc.cache_size`": limit, "`cc_cache_bytes()`": held, "Growth of the process": growth}
    section.record(LARGE, {name: value / 2**20 for name, value in figures.items()}, "Most MB")
    section.at_most(1, LARGE, "`cc_cache_bytes()` ÷ `cc.cache_size`", held / limit)
    return section
