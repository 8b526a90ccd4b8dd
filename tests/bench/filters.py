"""Filters that are not leakproof, each under its index."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

from bench.contenders import CLEARANCE, NO_POLICY, Connection, Contender, guard
from bench.databases import Data, Place, Site
from bench.results import Section, milliseconds
from bench.tables import BY_DOCUMENT
from bench.timing import connected, expect, interleave, on_one_core
from bench.world import World

CONTENDERS = (NO_POLICY, CLEARANCE)
WIDE = 0.5
EACH = 2
CHUNKS_PER_FILE = 40


@dataclass(frozen=True)
class Filter:
    condition: str
    # The parameter that finds the chunks of one file.
    value: Callable[[int], str]
    rest: str = ""


def _word(file: int) -> str:
    return hashlib.md5(str(file).encode(), usedforsecurity=False).hexdigest()[:16]


CONTAINS = Filter("meta @> $1::jsonb", lambda file: f'{{"file": "f{file}"}}')
FILTERS = {
    "`->>` on an expression index": Filter("meta ->> 'file' = $1", lambda file: f"f{file}"),
    "`jsonb` `@>`": CONTAINS,
    "`jsonb` `@>`, with `LIMIT 50`": Filter(CONTAINS.condition, CONTAINS.value, "LIMIT 50"),
    "array `@>`": Filter("tags @> $1::text[]", lambda file: f"{{t{file}}}"),
    "`LIKE`": Filter("body LIKE $1", lambda file: f"%{_word(file)}%"),
    "`ILIKE`": Filter("body ILIKE $1", lambda file: f"%{_word(file).upper()}%"),
    "trigram `%`": Filter("body % $1", _word),
    "trigram `<%`": Filter("$1 <% body", _word),
    "`jsonb` `@>`, nearest 10": Filter(
        CONTAINS.condition, CONTAINS.value, "ORDER BY embedding <-> '[0, 0]' LIMIT 10"
    ),
}


def _files(world: World) -> int:
    return world.size.documents * EACH // CHUNKS_PER_FILE


def _add_pages(admin: Connection, world: World) -> None:
    admin.execute(f"""
        CREATE EXTENSION pg_trgm;
        CREATE EXTENSION vector;
        CREATE TABLE pages AS SELECT id, id / {EACH} AS document_id,
            jsonb_build_object('file', 'f' || file, 'page', id % 10) AS meta, ARRAY['t' || file] AS tags,
            'Notes on ' || left(md5(file::text), 16) AS body, ARRAY[id::int, 0]::vector(2) AS embedding
        FROM generate_series(0::bigint, {world.size.documents * EACH - 1}) id, mod(id, {_files(world)}) file;
        CREATE INDEX ON pages (document_id);
        CREATE INDEX ON pages ((meta ->> 'file'));
        CREATE INDEX ON pages USING gin (meta jsonb_path_ops);
        CREATE INDEX ON pages USING gin (tags);
        CREATE INDEX ON pages USING gin (body gin_trgm_ops);
        CREATE INDEX ON pages USING hnsw (embedding vector_l2_ops) WITH (m = 4, ef_construction = 8)
    """)


def _measure(place: Place, search: Filter, *, prepared: bool) -> dict[str, float]:
    size, reader, files = place.world.size, place.world.readers[WIDE], _files(place.world)
    readable, query = (
        place.world.readable(reader),
        f"SELECT id FROM pages WHERE {search.condition} {search.rest}",
    )

    def run(contender: Contender, number: int) -> float:
        file = number % files
        seconds, found = sessions[contender].read(reader, query, search.value(file))
        ids = range(file, size.documents * EACH, files)
        rows = [id for id in ids if contender is NO_POLICY or readable[id // EACH]]
        if "ORDER" in search.rest:
            # With no policy the planner now and then takes the vector index, and finds fewer.
            rows = rows[: len(found) if contender is NO_POLICY else 10]
        expect(sorted(found), rows, f"{contender.title}, {query}")
        return seconds

    with on_one_core(place.server), connected(place, CONTENDERS, prepared=prepared) as sessions:
        interleave(CONTENDERS, run, size.rounds * 8, size.patience_seconds / 2)
        return milliseconds(interleave(CONTENDERS, run, size.rounds * 8, size.patience_seconds / 2))


def filters(site: Site) -> Section:
    section = Section(
        "Filters",
        f"Each finds the {CHUNKS_PER_FILE} scattered chunks of one file through its own index,"
        f" in a table with {EACH} chunks for each document. The reader sees half of them.",
    )
    with site.open(Data("filters", _add_pages, has_rivals=False)) as place:
        guard(place.admin, "pages", BY_DOCUMENT)
        for name, search in FILTERS.items():
            for how, prepared in (("planned each time", False), ("prepared", True)):
                ms = _measure(place, search, prepared=prepared)
                section.record(name, ms, f"Median ms, {how}")
                section.at_most(
                    2, f"{name}, {how}", "time ÷ no policy", ms[CLEARANCE.title] / ms[NO_POLICY.title]
                )
    return section
