"""A company's drive at several sizes, with a different user at each query and changes going on."""

import itertools
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from statistics import mean, median

import numpy as np
from psycopg.errors import QueryCanceled

from bench import drive
from bench.contenders import CLEARANCE, NO_POLICY, SIMPLEST, Contender, add_policy
from bench.databases import Site, say
from bench.drive import CHUNKS_EACH, NAME, USERS, WORDS, Company
from bench.keys import TURN, Lookup, private_bytes
from bench.results import Section
from bench.timing import connected, expect, interleave, on_one_core
from bench.world import SEED

FLAT = replace(NO_POLICY, title="Flattened table")
HANDED = replace(NO_POLICY, title="Handed the ids")
PROBING = replace(NO_POLICY, title="One lookup")
SEARCH = "SELECT id FROM {} words @@ $1::tsquery ORDER BY ts_rank(words, $1::tsquery) DESC, id LIMIT 10"
MATCHES = "SELECT count(body) FROM {} words @@ $1::tsquery"
COUNT = "SELECT count(body) FROM {} true"
FLAT_BY_KEY = (
    "SELECT id, body FROM chunks JOIN flat USING (document_id) WHERE id = $1 AND principals && $2::int[]"
)
PROBING_BY_KEY = """
    SELECT c.id, body FROM chunks c JOIN cc.resource r ON r.name = document_id COLLATE "C"
    WHERE c.id = $1 AND r.tenant = 0 AND r.kind = 'document'
"""
CONNECTIONS = 32
# The ids of so many documents alone would take all the memory that a connection may have.
TOO_MANY_TO_CACHE = 1_000_000
Times = dict[Contender, list[float]]

# Twenty documents and ten changes of permissions a second, which concern a user who is not reading.
WRITER = f"""
DO $$
DECLARE
    start timestamptz := clock_timestamp();
    chunk bigint := (SELECT max(id) FROM chunks);
    target text;
BEGIN
    PERFORM cc_apply('{{"collections": [{{"id": "inbox"}}], "groups": [{{"id": "visitors"}}]}}');
    FOR tick IN 1 .. 20 * 1800 LOOP
        COMMIT;
        PERFORM pg_sleep_until(start + tick * interval '50 ms');
        PERFORM cc_create_document('new' || chunk + tick, 'inbox');
        INSERT INTO chunks VALUES (chunk + tick, 'new' || chunk + tick, 'new', '');
        COMMIT;
        target := CASE tick % 6 WHEN 0 THEN 'collection:c' || tick / 12 % 8
                                ELSE 'document:' || {NAME.format("(tick / 12 % 400)")} END;
        IF tick % 12 IN (0, 2) THEN
            PERFORM cc_allow(target, 'user:bystander', 'viewer');
        ELSIF tick % 12 IN (6, 8) THEN
            PERFORM cc_revoke(target, 'user:bystander');
        ELSIF tick % 12 = 4 THEN
            PERFORM cc_add_member('group:visitors', 'user:bystander');
        ELSIF tick % 12 = 10 THEN
            PERFORM cc_remove_member('group:visitors', 'user:bystander');
        END IF;
    END LOOP;
END $$
"""


@contextmanager
def _changes_going_on(company: Company) -> Iterator[None]:
    with company.server.connect(company.name) as writer, ThreadPoolExecutor(1) as pool:
        job = pool.submit(writer.execute, WRITER)
        time.sleep(0.2)
        try:
            yield
        finally:
            while not job.done():
                writer.cancel_safe()
                time.sleep(0.05)
        with suppress(QueryCanceled):
            job.result()


def _scans(company: Company, query: str, rounds: int) -> Times:
    """Each round is a new user, and a new word. The first tenth only warms up."""
    drive.warm(company)
    world, warm_up, words = company.drive, rounds // 10, query != COUNT
    random = np.random.default_rng([SEED, len(query)])
    asked = list(zip(random.permutation(USERS).tolist(), itertools.cycle(random.permutation(WORDS).tolist())))

    def run(contender: Contender, number: int) -> float:
        user, word = asked[number]
        # Each contender has its own word, so that none finds the pages that another has just read.
        word = (word + WORDS // 3 * list(sessions).index(contender)) % WORDS
        parameters, source = [f"w{word}"] * words, "chunks WHERE"
        if contender is FLAT:
            parameters.append(world.principals(user))
            source = f"chunks JOIN flat USING (document_id) WHERE principals && ${len(parameters)}::int[] AND"
        elif contender is HANDED:
            parameters.append(world.readable(user))
            source = "chunks WHERE document_id = ANY ((SELECT $1::text[])::text[]) AND"
        seconds, found = sessions[contender].read(user, query.format(source), *parameters)
        if contender is not NO_POLICY:
            chunks = np.arange(
                word if words else 0, world.documents * CHUNKS_EACH, WORDS if words else CHUNKS_EACH
            )
            visible = chunks[world.may_read(user, chunks // CHUNKS_EACH)]
            expected = (
                visible[:10].tolist() if query == SEARCH else [len(visible) * (1 if words else CHUNKS_EACH)]
            )
            expect(found, expected, f"{contender.title}, user {user}")
        return seconds

    with connected(company, [NO_POLICY, FLAT, CLEARANCE] + [HANDED] * (not words)) as sessions:
        return {
            who: seconds[warm_up:]
            for who, seconds in interleave(list(sessions), run, warm_up + rounds).items()
        }


def _lookups(company: Company, count: int, seed: int) -> list[Lookup]:
    """Any chunk. Nine times in ten, it is asked for by someone who may read it."""
    world, random, lookups = company.drive, np.random.default_rng([SEED, seed]), []
    for chunk in random.integers(world.documents * CHUNKS_EACH, size=count).tolist():
        document = chunk // CHUNKS_EACH
        groups, user = world.groups_above[world.folder[document]], int(random.integers(USERS))
        if random.random() < 0.9:
            user = int(random.choice(world.members[random.choice(groups)])) if groups else document % USERS
        is_named = user == document % USERS or user in world.named[document]
        lookups.append(Lookup(user, chunk, is_named or not set(groups).isdisjoint(world.groups_of[user])))
    return lookups


def _by_key(company: Company, turns: int, *, prepared: bool) -> Times:
    """As many reads again warm up first."""
    drive.warm(company)
    contenders = [NO_POLICY, FLAT, CLEARANCE, SIMPLEST] + [PROBING] * prepared
    work = {who: iter(_lookups(company, 2 * turns * TURN, seed)) for seed, who in enumerate(contenders)}
    times: Times = {who: [] for who in contenders}

    def read(contender: Contender, lookup: Lookup) -> float:
        if contender is PROBING:
            seconds, found = sessions[PROBING].read(lookup.user, PROBING_BY_KEY, lookup.chunk)
            expect(found, [lookup.chunk], PROBING.title)
            return seconds
        if contender is not FLAT:
            return lookup.run(sessions[contender])
        principals = company.drive.principals(lookup.user)
        seconds, found = sessions[FLAT].read(lookup.user, FLAT_BY_KEY, lookup.chunk, principals)
        expect(found, [lookup.chunk] * lookup.is_visible, f"{FLAT.title}, user {lookup.user}")
        return seconds

    def run(contender: Contender, _: int) -> float:
        times[contender] += [read(contender, lookup) for lookup in itertools.islice(work[contender], TURN)]
        return 0

    with on_one_core(company.server), connected(company, contenders, prepared=prepared) as sessions:
        interleave(contenders, run, 2 * turns)
    return {who: seconds[turns * TURN :] for who, seconds in times.items()}


def _pgbench(company: Company, contender: Contender, weights: tuple[int, int, int], seconds: int) -> float:
    """Transactions a second in the last quarter. `weights` are of reads by key, searches and counts."""
    queries = (
        "SELECT id, body FROM chunks WHERE id = :chunk \\gset",
        SEARCH.format("chunks WHERE").replace("$1::tsquery", f"('w' || :chunk::bigint % {WORDS})::tsquery")
        + ";",
        COUNT.format("chunks WHERE") + ";",
    )
    scripts = []
    for number, (query, weight) in enumerate(zip(queries, weights, strict=True)):
        script = company.server.directory / f"pgbench{number}.sql"
        script.write_text(f"""
            \\set chunk random(0, {company.drive.documents * CHUNKS_EACH - 1})
            \\set user :chunk / {CHUNKS_EACH} % {USERS}
            BEGIN;
            {contender.identify.replace("$1", ":user")};
            {query}
            COMMIT;
        """)
        scripts += [f"--file={script}@{weight}"] * (weight > 0)
    options = ["--no-vacuum", "--protocol=prepared", f"--client={CONNECTIONS}", f"--time={seconds}"]
    ran = company.server.run(
        "pgbench", *options, "--progress=1", *scripts, database=company.name, user=contender.role
    )
    rates = [float(rate) for rate in re.findall(r"([\d.]+) tps", ran.stderr)]
    return mean(rates[len(rates) * 3 // 4 :])


def _most_private_bytes(company: Company, work: Callable[[], object]) -> int:
    """The most that any of the readers' processes has, looked at ten times a second."""
    most, done = 0, threading.Event()
    with company.server.connect() as admin, ThreadPoolExecutor(1) as pool:
        job = pool.submit(work)
        job.add_done_callback(lambda _: done.set())
        while not done.wait(0.1):
            for (pid,) in admin.execute(
                "SELECT pid FROM pg_stat_activity WHERE usename = %s", [CLEARANCE.role]
            ):
                with suppress(OSError, IndexError):
                    most = max(most, private_bytes(pid))
        job.result()
    return most


def _crowd(section: Section, company: Company, case: str, seconds: int) -> None:
    drive.warm(company)
    turns = ((NO_POLICY, seconds), (CLEARANCE, 8 * seconds), (NO_POLICY, seconds))
    before, ours, after = (_pgbench(company, who, (1, 0, 0), length) for who, length in turns)
    bare = (before + after) / 2
    section.record(case, {NO_POLICY.title: bare, CLEARANCE.title: ours}, "Transactions a second")
    ratio = ours / bare
    section.at_least(0.7, case, f"{CONNECTIONS} connections: throughput ÷ no policy", ratio)
    most = _most_private_bytes(company, lambda: _pgbench(company, CLEARANCE, (980, 19, 1), 4 * seconds))
    section.at_most(32, case, f"{CONNECTIONS} connections: most private MB", most / 2**20)


def _measure(section: Section, company: Company, site: Site) -> dict[str, tuple[float, float]]:
    """Returns, for each kind of work, our mean and that of the same work with no permissions to decide."""
    case, rounds = f"{company.drive.documents:,}", site.size.rounds
    say(f"measuring {company.name}")
    with company.server.connect(company.name) as admin:
        add_policy(admin, "chunks", SIMPLEST, "document_id")
    with _changes_going_on(company):
        works = {
            "keyword search": _scans(company, MATCHES, 10 * rounds),
            "keyword search, best 10": _scans(company, SEARCH, 10 * rounds),
            "count": _scans(
                company, COUNT, max(3, min(7 * rounds, rounds * 3_000_000 // company.drive.documents))
            ),
            "read by key, prepared": _by_key(company, 10 * rounds, prepared=True),
            "read by key, planned each time": _by_key(company, 10 * rounds, prepared=False),
        }
        prepared = works["read by key, prepared"]
        is_cached = company.drive.documents < TOO_MANY_TO_CACHE
        lookup = 0 if is_cached else mean(prepared[PROBING]) - mean(prepared[NO_POLICY])
        for work, times in works.items():
            ms = {who.title: np.array(seconds) * 1000 for who, seconds in times.items()}
            section.record(f"{case}, {work}", {who: each.mean() for who, each in ms.items()}, "Mean ms")
            slowest = {who: float(np.percentile(each, 99)) for who, each in ms.items()}
            section.record(f"{case}, {work}", slowest, "99th percentile, ms")
            ours = mean(times[CLEARANCE])
            if not work.startswith("read"):
                peer = mean(times[FLAT])
                least = works["keyword search"][FLAT] if "best" in work else times.get(HANDED)
                bound = mean(least) / peer if least else None
                section.at_most(1.25, case, f"{work}: mean ÷ flattened table", ours / peer, bound)
            else:
                bare = mean(times[NO_POLICY])
                least_time = mean(times[SIMPLEST]) + lookup
                section.at_most(1.3, case, f"{work}: mean ÷ no policy", ours / bare, least_time / bare)
                tail, bound = (slowest[who.title] / median(ms[who.title]) for who in (CLEARANCE, NO_POLICY))
                section.at_most(3, case, f"{work}: 99th percentile ÷ median", tail, bound)
        _crowd(section, company, case, max(2, round(2 * site.size.window_seconds)))
    return {
        work: (mean(times[CLEARANCE]), mean(times.get(HANDED, times[NO_POLICY])))
        for work, times in works.items()
    }


def _at(site: Site, title: str, method: str, sizes: Sequence[int]) -> Section:
    section = Section(title, method)
    with site.second_server(drive.DEFAULTS) as server:
        means = [_measure(section, drive.load(server, size, site.release), site) for size in sizes]
    for smaller, larger in itertools.pairwise(means):
        for work, seconds in larger.items():
            limit = 1.5 if work.startswith("read") else 12
            growth, bound = (now / before for now, before in zip(seconds, smaller[work], strict=True))
            section.at_most(limit, "10 times the documents", f"{work}: growth of the mean", growth, bound)
    return section


def company(site: Site) -> Section:
    method = Path(__file__).with_name("company.md").read_text().strip()
    return _at(site, "A company's drive", method, [site.size.documents, 10 * site.size.documents])


def largest(site: Site) -> Section:
    method = "The same drive, larger. `make bench` leaves it as it is: run it with `--only largest`."
    return _at(site, "The largest drive", method, [50 * site.size.documents])
