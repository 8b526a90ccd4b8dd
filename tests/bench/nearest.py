"""The nearest 10 vectors, under HNSW."""

from dataclasses import replace
from functools import cache
from statistics import mean

import numpy as np
from numpy.typing import NDArray

from bench.contenders import CLEARANCE, EVERYONE, FLAT_ANY, NO_POLICY, Connection, Contender, guard
from bench.databases import Data, Place, Site, create_table
from bench.results import Section, milliseconds, percent
from bench.timing import connected, expect, interleave
from bench.world import SEED, Flags, Numbers, World

K = 10
QUERY = f"SELECT id FROM vectors ORDER BY embedding <=> $1 LIMIT {K}"
WALK = "SELECT id FROM vectors ORDER BY embedding <=> $1 OFFSET $2 LIMIT 1"
PASSED = "SELECT id FROM vectors ORDER BY embedding <=> $1 LIMIT $2"
WALKER = replace(
    NO_POLICY,
    title="No policy, as deep",
    identify=f"{NO_POLICY.identify}, set_config('hnsw.iterative_scan', 'relaxed_order', true),"
    " set_config('enable_seqscan', 'off', true)",
)
VECTORS_PER_TOPIC = 1000
# Embeddings fill few of their dimensions. Noise in all of them would leave no neighbour nearer than another.
LATENT_DIMENSIONS = 32


class Vectors:
    def __init__(self, world: World) -> None:
        size, random = world.size, np.random.default_rng(SEED)
        count, questions = size.vectors, size.rounds * 8
        centres = random.standard_normal((max(4, count // VECTORS_PER_TOPIC), LATENT_DIMENSIONS))
        topics = random.integers(len(centres), size=count + questions)
        latent = centres[topics] + 0.7 * random.standard_normal((len(topics), LATENT_DIMENSIONS))
        spread = random.standard_normal((LATENT_DIMENSIONS, size.dimensions), np.float32)
        points = latent.astype(np.float32) @ spread
        points += 0.5 * random.standard_normal(points.shape, np.float32)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        self.stored: NDArray[np.float32] = points[:count]
        self.questions = [str(question) for question in points[count:].tolist()]
        self._closeness = points[count:] @ self.stored.T

        evenly = np.arange(count) * size.documents // count
        correlated = np.empty(count, np.int64)
        correlated[np.argsort(topics[:count], kind="stable")] = _in_tree_order(world)[evenly]
        self.documents: dict[str, Numbers] = {"independent": evenly, "correlated": correlated}

    def best(self, question: int, visible: Flags) -> set[int]:
        ids = np.flatnonzero(visible)
        return set(ids[np.argpartition(-self._closeness[question, ids], min(K, len(ids) - 1))[:K]].tolist())

    def depth(self, question: int, visible: Flags) -> int:
        """How many vectors, hidden ones too, are nearer than the last of the best."""
        closeness = self._closeness[question]
        return int((closeness > closeness[list(self.best(question, visible))].min(initial=1)).sum())


def _in_tree_order(world: World) -> Numbers:
    """The documents, ordered so that those of any subtree lie together."""

    def path(resource: int) -> list[int]:
        return [] if resource < 0 else [*path(int(world.parent[resource])), resource]

    return np.array(sorted(range(world.size.documents), key=path))


_vectors = cache(Vectors)


def _add_vectors(admin: Connection, world: World) -> None:
    vectors = _vectors(world)
    admin.execute("CREATE EXTENSION vector")
    create_table(admin, "vectors", {"id": np.arange(world.size.vectors), **vectors.documents}, vectors.stored)
    admin.execute("ALTER TABLE vectors SET (parallel_workers = 2)")
    admin.execute("CREATE INDEX ON vectors USING hnsw (embedding vector_cosine_ops)")
    admin.execute("ALTER TABLE vectors RESET (parallel_workers)")
    for column in vectors.documents:
        admin.execute(f"CREATE INDEX ON vectors ({column})")


def _measure(section: Section, place: Place, column: str, share: float) -> None:
    size, reader, vectors = place.world.size, place.world.readers[share], _vectors(place.world)
    permitted = place.world.readable(reader)[vectors.documents[column]]
    answers: dict[Contender, list[list[int]]] = {contender: [] for contender in EVERYONE}

    depths = [vectors.depth(question, permitted) for question in range(len(vectors.questions))]
    runners = (*EVERYONE, WALKER)

    def run(contender: Contender, question: int) -> float:
        if contender is WALKER:
            return sessions[WALKER].read(reader, WALK, vectors.questions[question], depths[question])[0]
        seconds, found = sessions[contender].read(reader, QUERY, vectors.questions[question])
        answers[contender].append(found)
        return seconds

    with connected(place, runners) as sessions:
        # The first pass maps the pages into each connection.
        for patience in (size.patience_seconds / 2, size.patience_seconds * 2):
            for given in answers.values():
                given.clear()
            times = interleave(runners, run, len(vectors.questions), patience)
        for question in range(len(answers[CLEARANCE]), len(vectors.questions)):
            run(CLEARANCE, question)
        answers[WALKER] = []
        for question in range(len(times[WALKER])):
            _, passed = sessions[WALKER].read(
                reader, PASSED, vectors.questions[question], depths[question] + 1
            )
            answers[WALKER].append([id for id in passed if permitted[id]][:K])

    recall, full = {}, {}
    for contender, given in answers.items():
        visible = permitted | (contender is NO_POLICY)
        expect(
            [id for found in given for id in found if not visible[id]], [], f"{contender.title}, hidden rows"
        )
        pairs = [(set(found), vectors.best(question, visible)) for question, found in enumerate(given)]
        recall[contender.title] = mean(len(found & best) / len(best) if best else 1 for found, best in pairs)
        full[contender.title] = mean(len(found) == len(best) for found, best in pairs)
    case, ours = f"{column}, {percent(share)}", CLEARANCE.title
    ms = milliseconds(times)
    bare, bound = ms[NO_POLICY.title], min(ms[WALKER.title], ms[FLAT_ANY.title])
    section.record(case, ms)
    section.record(case, {c.title: mean(times[c]) * 1000 for c in (NO_POLICY, CLEARANCE)}, "Mean ms")
    section.record(case, recall, "Recall")
    section.record(case, full, "Share of full answers")
    section.at_least(1, case, f"share of answers with min({K}, visible) rows", full[ours])
    section.at_least(0.95, case, "recall", recall[ours])
    section.at_most(4, case, "time ÷ no policy", ms[ours] / bare, bound / bare)


def nearest(site: Site) -> Section:
    size = site.size
    section = Section(
        f"Nearest {K}",
        f"`{QUERY}` over {size.vectors:,} synthetic vectors of {size.dimensions} dimensions, in topics"
        f" of about {VECTORS_PER_TOPIC:,}, with pgvector's default HNSW index and a btree on the document."
        " Where permissions are correlated, each topic belongs to neighbouring collections."
        f" The {size.rounds * 8} questions come from all topics, whether or not the reader may see them."
        " Only the hand-written policies get a setting, `hnsw.iterative_scan = strict_order`."
        " The bound is the faster of the two ways to the answer: the exact `= ANY` policy, and the index with"
        f" no policy, told exactly how deep the {K}th visible row lies.",
    )
    with site.open(Data("vectors", _add_vectors)) as place:
        for column in _vectors(place.world).documents:
            guard(place.admin, "vectors", f"document => '{column}'", column)
            for share in place.world.readers:
                _measure(section, place, column, share)
    return section
