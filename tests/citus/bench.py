"""Measures what protection costs on a coordinator and two workers, beside the same tables with no policy."""

from collections.abc import Callable
from statistics import mean
from types import SimpleNamespace
from typing import cast

import numpy as np

from bench import report
from bench.contenders import CLEARANCE, NO_POLICY, Contender
from bench.databases import Place, say
from bench.results import Section, milliseconds, percent
from bench.timing import connected, expect, interleave
from citus.nodes import Nodes
from harness import Database

TENANTS, CHUNKS, COLLECTIONS, DIMENSIONS, ROUNDS = 4, 10_000, 100, 128, 300
# The share of their tenant's collections that a reader may read.
SHARES = (1.0, 0.5, 0.1)
CONTENDERS = (NO_POLICY, CLEARANCE)
SETTINGS = {"shared_buffers": "512MB", "maintenance_work_mem": "256MB", "jit": False, "random_page_cost": 1.1}

NEAREST = "SELECT id FROM chunks WHERE tenant_id = $1 ORDER BY embedding <-> $2::vector LIMIT 10"
KEYWORD = (
    "SELECT id FROM chunks WHERE tenant_id = $1 AND words @@ $2::tsquery"
    " ORDER BY ts_rank(words, $2::tsquery) DESC, id LIMIT 10"
)
BY_KEY = "SELECT id FROM chunks WHERE tenant_id = $1 AND id = $2"
COUNT = "SELECT count(*) FROM chunks WHERE tenant_id = $1"
EVERY_SHARD = "SELECT id FROM chunks WHERE $1 <> '' ORDER BY embedding <-> $2::vector LIMIT 10"


def _reader(tenant: int, share: float) -> int:
    return tenant * 1000 + round(share * 100)


class World:
    """Chunk n is in tenant n // CHUNKS and in collection n % COLLECTIONS."""

    def __init__(self) -> None:
        rng = np.random.default_rng(1)
        count = TENANTS * CHUNKS + ROUNDS
        points = rng.normal(size=(count, 8)) @ rng.normal(size=(8, DIMENSIONS))
        points = (points + rng.normal(scale=0.3, size=points.shape)).round(3)
        self.vectors, self.questions = points[:-ROUNDS], points[-ROUNDS:]
        self.words = rng.integers(0, 1000, size=(TENANTS * CHUNKS, 12))
        self.ids = np.arange(TENANTS * CHUNKS)

    def load(self, db: Database) -> None:
        db.sql(f"CREATE ROLE {NO_POLICY.role} LOGIN BYPASSRLS")
        db.sql(f"CREATE ROLE {CLEARANCE.role} LOGIN IN ROLE cc_service")
        db.sql(f"""
            CREATE TABLE chunks (tenant_id text, id int, collection_id int, words tsvector,
                                 embedding vector({DIMENSIONS}), PRIMARY KEY (tenant_id, id))
        """)
        db.sql("SELECT create_distributed_table('chunks', 'tenant_id', shard_count => 8)")
        with db.connection.cursor().copy("COPY chunks FROM STDIN") as copy:
            for n, (vector, words) in enumerate(zip(self.vectors.tolist(), self.words.tolist(), strict=True)):
                copy.write_row(
                    (f"t{n // CHUNKS}", n, n % COLLECTIONS, " ".join(f"w{w}" for w in words), str(vector))
                )
        for index in (
            "(collection_id)",
            "USING gin (words)",
            "USING hnsw (embedding vector_l2_ops)",
            "USING cc_nearest (embedding cc_l2_ops, tenant_id, collection_id)",
        ):
            db.sql(f"CREATE INDEX ON chunks {index}")
        db.sql("VACUUM ANALYZE chunks")
        for number in range(TENANTS):
            tenant, each = f"t{number}", "FROM generate_series(0, %s - 1) n"
            db.sql("SELECT cc_create_tenant(%s)", tenant)
            db.sql(f"SELECT cc_create_collection(n::text, tenant => %s) {each}", tenant, COLLECTIONS)
            for share in SHARES:
                user = str(_reader(number, share))
                db.sql("SELECT cc_create_user(%s, tenant => %s)", user, tenant)
                allow = f"SELECT cc_allow('collection:' || n, %s, 'viewer', tenant => %s) {each}"
                db.sql(allow, f"user:{user}", tenant, round(share * COLLECTIONS))
        db.sql("SELECT cc_protect('chunks')")
        db.sql("SELECT cc_accept_finding('bypassing_role', %s, 'It is the baseline.')", NO_POLICY.role)
        db.sql(f"GRANT SELECT ON chunks TO {NO_POLICY.role}, {CLEARANCE.role}")


def _measure(
    place: Place, world: World, query: str, share: float
) -> tuple[dict[str, float], dict[str, float]]:
    """The times, and for a nearest-neighbour search the recall."""
    recalls: dict[Contender, list[float]] = {contender: [] for contender in CONTENDERS}
    answers: list[tuple[Contender, int, list[int]]] = []
    parameters: dict[str, Callable[[int], tuple[object, ...]]] = {
        KEYWORD: lambda number: (f"w{number}",),
        BY_KEY: lambda number: (number % TENANTS * CHUNKS + number,),
        COUNT: lambda _: (),
    }

    def run(contender: Contender, number: int) -> float:
        tenant = number % TENANTS
        rest = parameters.get(query, lambda _: (world.questions[number].tolist(),))(number)
        seconds, found = sessions[contender].read(_reader(tenant, share), query, f"t{tenant}", *rest)
        answers.append((contender, number, found))
        return seconds

    with connected(place, CONTENDERS) as sessions:
        interleave(CONTENDERS, run, 20)
        answers.clear()
        times = milliseconds(interleave(CONTENDERS, run, ROUNDS))
    for contender, number, found in answers:
        is_bound = contender is CLEARANCE
        in_tenant = (world.ids // CHUNKS == number % TENANTS) | (query == EVERY_SHARD and not is_bound)
        ids = world.ids[in_tenant & (world.ids % COLLECTIONS < (share if is_bound else 1) * COLLECTIONS)]
        if query == KEYWORD:
            expected = ids[(world.words[ids] == number).any(axis=1)][:10].tolist()
        elif query == BY_KEY:
            expected = ids[ids % CHUNKS == number].tolist()
        elif query == COUNT:
            expected = [len(ids)]
        else:
            expected = [n for n in found if n in ids]
            if is_bound:
                expect(len(found), 10, "the number of neighbours")
            if number < 50:
                distances = ((world.vectors[ids] - world.questions[number]) ** 2).sum(axis=1)
                recalls[contender].append(len(set(found) & set(ids[distances.argsort()[:10]].tolist())) / 10)
        expect(found, expected, contender.title)
    return times, {contender.title: mean(recall) for contender, recall in recalls.items() if recall}


def main() -> None:
    section = Section(
        "Citus",
        f"{TENANTS} tenants of {CHUNKS:,} chunks, distributed by tenant over two workers."
        f" Vectors have {DIMENSIONS} dimensions, under HNSW and cc_nearest."
        " A time is that of a whole transaction,"
        " and the reader sees the given share of their tenant."
        " No policy is a role that bypasses row security on the same table.",
    )
    cases = {"Nearest 10": NEAREST, "Keyword": KEYWORD, "One row by key": BY_KEY, "Count": COUNT}
    world = World()
    with Nodes(settings=SETTINGS) as nodes:
        say("loading")
        world.load(db := nodes.database())
        place = cast(Place, SimpleNamespace(server=db.server, name=db.name))
        for title, query in (cases | {"Nearest 10, asking every shard": EVERY_SHARD}).items():
            say(f"measuring {title.lower()}")
            for share in SHARES if query in (NEAREST, KEYWORD) else SHARES[1:2]:
                case, (ms, recall) = f"{title}, {percent(share)}", _measure(place, world, query, share)
                ratio = ms[CLEARANCE.title] / ms[NO_POLICY.title]
                section.record(case, ms | {"Ratio": ratio})
                if recall:
                    section.record(case, recall, "Recall")
                if query in (NEAREST, KEYWORD):
                    section.at_most(1.3, case, "time ÷ no policy", ratio)
    print(report.section_text(section))


if __name__ == "__main__":
    main()
