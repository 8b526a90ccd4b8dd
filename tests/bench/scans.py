"""Scans of every chunk that a reader may see."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from bench import tables
from bench.contenders import CLEARANCE, EVERYONE, FLAT_ANY, FLAT_IN, NO_POLICY, Contender, guard
from bench.databases import Place, Site
from bench.results import Section, milliseconds, percent
from bench.tables import BY_DOCUMENT, WORLDS
from bench.timing import Session, connected, expect, interleave
from bench.world import CHUNKS_PER_DOCUMENT, Flags

COLD = replace(CLEARANCE, title="chunk_clearance, cold")
COMPARISON = replace(NO_POLICY, title="One comparison")
OURS, BARE = CLEARANCE.title, NO_POLICY.title


def _measure(
    place: Place,
    table: str,
    share: float,
    contenders: Sequence[Contender],
    readable: Flags | None = None,
    conditions: Mapping[Contender, str] | None = None,
    patience: float = 1,
) -> dict[str, float]:
    size, reader = place.world.size, place.world.readers[share]
    visible = np.repeat(place.world.readable(reader) if readable is None else readable, CHUNKS_PER_DOCUMENT)
    ids = {c: np.flatnonzero(visible | (c is NO_POLICY)) for c in (*contenders, COLD)}

    def source(contender: Contender) -> str:
        return f"{table} WHERE {(conditions or {}).get(contender, 'true')}"

    if COMPARISON in contenders:
        ids[COMPARISON] = np.array(
            [id for (id,) in place.admin.execute(f"SELECT id FROM {source(COMPARISON)}")]
        )

    def run(contender: Contender, _: int) -> float:
        query = f"SELECT count(body) FROM {source(contender)}"
        if contender is COLD:
            with closing(Session(place, COLD)) as session:
                seconds, count = session.read(reader, query)
        else:
            seconds, count = sessions[contender].read(reader, query)
        expect(count, [len(ids[contender])], f"{contender.title} on {table}")
        return seconds

    with connected(place, contenders) as sessions:
        # This also warms each connection.
        for contender, session in sessions.items():
            _, checksum = session.read(reader, f"SELECT sum(id * id) FROM {source(contender)}")
            expect(checksum, [int(np.square(ids[contender]).sum())], f"{contender.title} on {table}")
        times = interleave([*contenders, COLD], run, size.rounds * 3, size.patience_seconds * patience)
    return milliseconds(times)


def indexed(site: Site) -> Section:
    section = Section(
        "Scan",
        "`SELECT count(body) FROM chunks`, with a btree on `document_id`."
        " The cold column is the first statement of a new connection.",
    )
    for world, data in WORLDS.items():
        with site.open(data) as place:
            guard(place.admin, "chunks", BY_DOCUMENT, "document_id")
            for share, reader in place.world.readers.items():
                case, ms = f"{world}, {percent(share)}", _measure(place, "chunks", share, EVERYONE)
                section.record(case, {"% visible": place.world.readable(reader).mean() * 100, **ms})
                flat = min(ms[FLAT_IN.title], ms[FLAT_ANY.title])
                section.at_most(1.25, case, "time ÷ the better flat policy", ms[OURS] / flat)
    return section


def unindexed(site: Site) -> Section:
    section = Section("Scan with no index", "The same scan with no index, so that every row is checked.")
    for world, data in WORLDS.items():
        with site.open(data) as place:
            guard(place.admin, "unindexed", BY_DOCUMENT, "document_id")
            for share in place.world.readers:
                case = f"{world}, {percent(share)}"
                ms = _measure(place, "unindexed", share, (NO_POLICY, CLEARANCE, FLAT_IN))
                section.record(case, ms)
                section.at_most(2, case, "time ÷ no policy", ms[OURS] / ms[BARE])
    return section


def bindings(site: Site) -> Section:
    section = Section(
        "Full scan at 50%, by binding",
        "No index. Text ids are 42 bytes. For the JSON expression, the query with no policy extracts it too."
        " In the shuffled table a document's chunks do not lie together."
        " The bound has no policy, and keeps half the rows by one built-in `<` on the bound column.",
    )
    half = f"document_id < {site.size.documents // 2}"
    label = "compartment => 'compartment', sensitivity => 'sensitivity'"
    cases = [
        ("bigint ids", 1.25, tables.INHERITED, "unindexed", BY_DOCUMENT, half),
        ("bigint ids, all own ACLs", 1.25, tables.OWN, "unindexed", BY_DOCUMENT, half),
        ("bigint ids, shuffled", 1.25, tables.VARIANTS, "shuffled", BY_DOCUMENT, half),
        ("uuid ids", 1.5, tables.UUIDS, "unindexed", BY_DOCUMENT, f"document_id < '{'8':0<32}'"),
        ("text ids", 1.5, tables.TEXTS, "unindexed", BY_DOCUMENT, "document_id ~<~ 'files/8'"),
        ("label", 1.5, tables.VARIANTS, "labelled", label, "sensitivity ~<~ 'p'"),
        ("JSON expression", 1.5, tables.VARIANTS, "described", "document => $$metadata->>'source'$$", ""),
    ]
    for case, limit, data, table, binding, comparison in cases:
        with site.open(data) as place:
            guard(place.admin, table, binding)
            readable = np.arange(site.size.documents) % 2 == 0 if table == "labelled" else None
            conditions = (
                {COMPARISON: comparison} if comparison else {NO_POLICY: "metadata->>'source' IS NOT NULL"}
            )
            contenders = list(dict.fromkeys([NO_POLICY, *conditions, CLEARANCE]))
            ms = _measure(place, table, 0.5, contenders, readable, conditions, patience=3)
        section.record(case, ms)
        bound = ms[COMPARISON.title] / ms[BARE] if comparison else None
        section.at_most(limit, case, "time ÷ no policy", ms[OURS] / ms[BARE], bound)
    return section
