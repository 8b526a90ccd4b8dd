"""The cost of changing permissions."""

import json
import time
from functools import cache
from statistics import median

from bench.contenders import Connection
from bench.databases import Site, settle
from bench.manifest import drive_manifests
from bench.results import Section
from bench.timing import expect, interleave

# What "the same time" and "linear" allow for noise.
TOLERANCE = 1.25

INSERT = """
    INSERT INTO documents (name, collection)
    SELECT id, collection FROM jsonb_to_recordset(%s::jsonb->'documents') AS given (id text, collection text)
"""

DRIVE_TABLES = """
    CREATE TABLE documents (
        id bigserial PRIMARY KEY, name text COLLATE "C" UNIQUE, collection text, owner text);
    CREATE INDEX ON documents (collection);
    CREATE INDEX ON documents (owner);
    CREATE TABLE entries (
        document bigint, principal text COLLATE "C", type text, permissions text,
        PRIMARY KEY (document, principal));
    CREATE INDEX ON entries (principal)
"""
INSERT_DRIVE = """
    WITH given AS MATERIALIZED (
        SELECT nextval('documents_id_seq') AS number, *
        FROM jsonb_to_recordset(%s::jsonb->'documents')
            AS given (id text, collection text, owner text, acl jsonb)
    ), stored AS (INSERT INTO documents SELECT number, id, collection, owner FROM given)
    INSERT INTO entries SELECT number, entry->>'principal_id', entry->>'ace_type', entry->>'permissions'
    FROM given, jsonb_array_elements(acl) entry
"""
MIRROR = "SELECT count(*) FROM cc_apply(%s, mirror => true)"
SIZES = """
    SELECT sum(pg_total_relation_size(oid)) FILTER (WHERE relname ^@ 'audit')::float,
           sum(pg_total_relation_size(oid)) FILTER (WHERE NOT relname ^@ 'audit')::float
    FROM pg_class WHERE relnamespace = 'cc'::regnamespace AND relkind = 'r'
"""


def _timed(admin: Connection, statement: str, parameter: str) -> float:
    start = time.perf_counter()
    admin.execute(statement, [parameter])
    return time.perf_counter() - start


def revoke(site: Site) -> Section:
    section = Section(
        "Revoke", f"`cc_revoke` of a group on a collection. The same time means within {TOLERANCE} times."
    )
    counts = (100, site.size.documents)
    with site.scratch() as place:
        admin = place.admin
        manifest = {
            "users": [{"id": "reader"}],
            "groups": [{"id": "team", "members": ["user:reader"]}],
            "collections": [{"id": f"of{count}"} for count in counts],
            "documents": [{"id": f"{c}-{n}", "collection": f"of{c}"} for c in counts for n in range(c)],
        }
        admin.execute("SELECT FROM cc_apply(%s)", [json.dumps(manifest)])
        settle(admin)

        def run(count: int, _: int) -> float:
            can_read = f"SELECT cc_can('document:{count}-0', 'read', 'reader')"
            admin.execute("SELECT cc_allow(%s, 'group:team', 'viewer')", [f"collection:of{count}"])
            expect(admin.execute(can_read).fetchone(), (True,), "before the revoke")
            seconds = _timed(admin, "SELECT cc_revoke(%s, 'group:team')", f"collection:of{count}")
            expect(admin.execute(can_read).fetchone(), (False,), "after the revoke")
            return seconds

        times = interleave(counts, run, site.size.rounds * 10)
    few, many = (median(times[count]) for count in counts)
    section.record("revoke", {f"{count:,} documents": median(times[count]) * 1000 for count in counts})
    section.at_most(TOLERANCE, f"{counts[1]:,} documents", "time ÷ that at 100", many / few)
    return section


def _mirror(site: Site, section: Section, documents: int) -> None:
    directory, *parts = drive_manifests(documents, 10)
    seconds = {"INSERT": 0.0, "`cc_apply`": 0.0, "Again": 0.0}
    with site.scratch() as place:
        admin = place.admin
        admin.execute(MIRROR, [directory])
        admin.execute(DRIVE_TABLES)
        for part in parts:
            seconds["INSERT"] += _timed(admin, INSERT_DRIVE, part)
            seconds["`cc_apply`"] += _timed(admin, MIRROR, part)
        expect(
            admin.execute("SELECT count(*) FROM cc_audit_log WHERE resource_type = 'document'").fetchone(),
            admin.execute("SELECT (SELECT count(*) FROM documents) + count(*) FROM entries").fetchone(),
            "documents and entries after the mirror",
        )
        log, catalog = admin.execute(SIZES).fetchall()[0]
        for part in parts:
            start = time.perf_counter()
            expect(admin.execute(MIRROR, [part]).fetchone(), (0,), "changes by a second mirror")
            seconds["Again"] += time.perf_counter() - start
    case = f"Mirror of {documents:,} with entries"
    section.record(case, seconds, "Seconds")
    section.record(case, {"Catalog": catalog / 2**20, "Audit log": log / 2**20}, "MB on disk")
    section.at_most(5, case, "time ÷ plain INSERT", seconds["`cc_apply`"] / seconds["INSERT"])
    section.at_most(1, case, "time if nothing changed ÷ the first", seconds["Again"] / seconds["`cc_apply`"])
    section.at_most(1, case, "audit log ÷ catalog", log / catalog)


def apply(site: Site) -> Section:
    section = Section(
        "`cc_apply`",
        "New documents with no ACL, into a fresh database. The plain INSERT reads the same JSON into a"
        " table with a primary key, a unique name and an index on the collection."
        f" Linear means within {TOLERANCE} times for each document."
        " The mirror is of a drive with 5,000 users and a folder for every 50 documents, each of which has an"
        " owner and one to three entries. It comes in ten parts, which the plain INSERT reads in turn into"
        " two tables with six indexes, and then all of it comes again.",
    )
    size = site.size
    small, large = size.documents, size.documents * 10
    collections = json.dumps({"collections": [{"id": f"c{n}"} for n in range(size.collections)]})

    @cache
    def documents(count: int) -> str:
        listed = [{"id": str(n), "collection": f"c{n % size.collections}"} for n in range(count)]
        return json.dumps({"documents": listed})

    def run(runner: tuple[str, int], _: int) -> float:
        way, count = runner
        with site.scratch() as place:
            admin = place.admin
            admin.execute("SELECT FROM cc_apply(%s)", [collections])
            admin.execute("""
                CREATE TABLE documents (
                    id bigserial PRIMARY KEY, name text COLLATE "C" UNIQUE, collection text);
                CREATE INDEX ON documents (collection)
            """)
            settle(admin)
            if way == "INSERT":
                return _timed(admin, INSERT, documents(count))
            seconds = _timed(admin, "SELECT count(*) FROM cc_apply(%s)", documents(count))
            registered = admin.execute("SELECT count(*) FROM cc_resources").fetchone()
            expect(registered, (count + size.collections,), "resources after cc_apply")
            return seconds

    runners = [(way, count) for way in ("INSERT", "`cc_apply`") for count in (small, large)]
    times = {
        runner: median(all) for runner, all in interleave(runners, run, max(1, size.rounds // 5)).items()
    }
    for (way, count), seconds in times.items():
        section.record(f"{count:,} documents", {way: seconds}, "Median seconds")
    case, ours = f"{large:,} documents", times["`cc_apply`", large]
    section.at_most(5, case, "time ÷ plain INSERT", ours / times["INSERT", large])
    section.at_most(
        TOLERANCE, case, f"time for each ÷ that at {small:,}", ours / 10 / times["`cc_apply`", small]
    )
    _mirror(site, section, large)
    return section
