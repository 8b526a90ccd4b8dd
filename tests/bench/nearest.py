"""The nearest 10 passages of a real corpus, through the cc_nearest index."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import mean

import numpy as np

from bench import corpus as corpora
from bench.contenders import CLEARANCE, NO_POLICY, Connection, Contender
from bench.corpus import COPIES, PEERS, SHARES, USERS_PER_SHARE, Corpus, Vectors, cpu_seconds, first_user
from bench.databases import Place, Site, say
from bench.results import Section, percent
from bench.timing import connected, expect, interleave
from bench.world import SEED, Flags, Size

K = 10
QUERY = f"SELECT id FROM chunks ORDER BY embedding <=> $1 LIMIT {K}"
INDEX = "USING cc_nearest (embedding cc_cosine_ops, document)"
TOPICS = ("any topic", "own topics")
WIDE = 1536

NEWCOMER = replace(CLEARANCE, title="A new user each time")
HNSW_ONLY = replace(CLEARANCE, title="HNSW only")


@dataclass(frozen=True)
class Case:
    """One reader's questions, with the true answers among their rows and among all."""

    name: str
    share: float
    visible: Flags
    questions: list[str]
    best: list[set[int]]
    best_of_all: list[set[int]]

    def recall(self, contender: Contender, answers: Sequence[list[int]]) -> float:
        is_bare = contender.role == NO_POLICY.role
        hidden = [id for found in answers for id in found if not (is_bare or self.visible[id])]
        expect(hidden, [], f"{contender.title}, hidden rows")
        pairs = list(zip(answers, self.best_of_all if is_bare else self.best, strict=False))
        if contender.role == CLEARANCE.role:
            expect([len(set(found)) for found, _ in pairs], [len(best) for _, best in pairs], "rows returned")
        return mean(len(best.intersection(found)) / len(best) for found, best in pairs)


def _best(closeness: Vectors, among: Flags | None = None) -> list[set[int]]:
    ids = np.arange(closeness.shape[1]) if among is None else np.flatnonzero(among)
    k, found = min(K, len(ids)), []
    for row in closeness:
        values = row if among is None else row[ids]
        # The best of a sample bound the best of all, which spares sorting most rows.
        near = np.flatnonzero(values >= np.sort(values[:: max(1, len(values) // 2000)])[-k])
        found.append(set(ids[near[np.argsort(-values[near])[:k]]].tolist()))
    return found


def _count(size: Size) -> int:
    return min(size.rounds * 7, USERS_PER_SHARE // 2)


def _cases(corpus: Corpus, label: str, count: int) -> Iterator[Case]:
    random, rows = np.random.default_rng(SEED), corpus.rows

    def ask(among: Flags) -> tuple[list[str], Vectors, list[set[int]]]:
        chosen = np.resize(random.permutation(np.flatnonzero(among if among.any() else ~among)), count)
        vectors = corpus.questions.vectors[chosen]
        closeness = vectors @ rows.vectors.T
        return [f"[{','.join(map(str, vector))}]" for vector in vectors], closeness, _best(closeness)

    anything = ask(np.ones(len(corpus.questions.folders), bool))
    for topics in TOPICS:
        for share in SHARES:
            folders = corpus.folders_of(share)
            visible = np.isin(rows.folders, folders)
            is_own = topics == TOPICS[1]
            questions, closeness, best = (
                ask(np.isin(corpus.questions.folders, folders)) if is_own else anything
            )
            name = f"{label}, {topics}, {percent(share)}"
            yield Case(name, share, visible, questions, _best(closeness, visible), best)


def _race(
    section: Section, place: Place, case: Case, runners: Sequence[Contender], patience: float = float("inf")
) -> dict[Contender, tuple[float, float, float]]:
    """Each runner's mean time, its 95th percentile and its recall."""
    answers: dict[Contender, list[list[int]]] = {runner: [] for runner in runners}
    newcomers = iter(range(1, USERS_PER_SHARE))

    def run(runner: Contender, question: int) -> float:
        user = first_user(case.share) + (next(newcomers) if runner is NEWCOMER else 0)
        seconds, found = sessions[runner].read(user, QUERY, case.questions[question])
        answers[runner].append(found)
        return seconds * 1000

    with connected(place, runners) as sessions:
        # The first pass maps the pages into each connection.
        for rounds in (1 if HNSW_ONLY in runners else len(case.questions), len(case.questions)):
            for given in answers.values():
                given.clear()
            times = interleave(runners, run, rounds, patience * 1000)
    results = {
        runner: (mean(ms), float(np.percentile(ms, 95)), case.recall(runner, answers[runner]))
        for runner, ms in times.items()
    }
    for runner, (ms, slow, recall) in results.items():
        section.record(case.name, {runner.title: ms}, "Mean ms")
        section.record(case.name, {runner.title: recall}, "Recall")
        if patience == float("inf"):
            section.record(case.name, {runner.title: slow}, "95th percentile, ms")
    return results


def _with_same_recall(section: Section, place: Place, case: Case) -> float:
    """How much longer no policy takes once HNSW is tuned to the target for recall, or as far as it goes."""
    for effort in (40, 80, 160, 320, 640, 1000):
        tuned = replace(
            NO_POLICY, identify=f"SELECT set_config('hnsw.ef_search', '{effort}', true), $1::text"
        )
        (bare, _, _), (ms, _, recall) = _race(Section("", ""), place, case, (NO_POLICY, tuned)).values()
        if recall >= 0.97:
            break
    section.record(case.name, {"`hnsw.ef_search`": effort, "Recall": recall}, "The bound's HNSW")
    return ms / bare


def _judge(section: Section, place: Place, case: Case, *, is_tenfold: bool) -> None:
    results = _race(section, place, case, (NO_POLICY, CLEARANCE))
    _race(section, place, case, [NEWCOMER], place.world.size.patience_seconds / 5)
    (bare, _, bare_recall), (ms, slow, recall) = results[NO_POLICY], results[CLEARANCE]
    is_widest = case.share == SHARES[-1] and not is_tenfold
    limit = 4 if is_tenfold else 1.3 if is_widest else 2
    bound = _with_same_recall(section, place, case) if ms / bare > limit else None
    section.at_most(limit, case.name, "mean ÷ no policy", ms / bare, bound)
    if not is_tenfold:
        section.at_most(4, case.name, "95th percentile ÷ no policy's mean", slow / bare)
    section.at_least(max(0.97, round(bare_recall, 3)) if is_widest else 0.97, case.name, "recall", recall)


def _build(section: Section, admin: Connection, label: str) -> None:
    seconds = cpu_seconds(admin, f"CREATE INDEX coded ON chunks {INDEX}")
    admin.execute("CHECKPOINT")
    query = """SELECT pg_relation_size('coded'), pg_relation_size('hnsw'),
                      obj_description('hnsw'::regclass, 'pg_class')::float8"""
    ((size, hnsw_size, hnsw_seconds),) = admin.execute(query)
    section.at_most(0.25, label, "index size ÷ HNSW's", size / hnsw_size)
    section.at_most(0.25, label, "build time ÷ HNSW's", seconds / hnsw_seconds)
    figures = {
        "MB": size / 2**20,
        "HNSW, MB": hnsw_size / 2**20,
        "Build, s": seconds,
        "HNSW, s": hnsw_seconds,
    }
    section.record(label, figures, "The index")


def _inserts(section: Section, place: Place, label: str) -> None:
    """Into small tables, where HNSW is at its quickest."""
    admin, rows = place.admin, place.world.size.vectors // 100
    tables = {
        "HNSW": ["hnsw"],
        "HNSW and the index": ["hnsw", "coded"],
        "Neither": [],
        "The index": ["coded"],
    }
    methods = {"hnsw": "USING hnsw (embedding vector_cosine_ops)", "coded": INDEX}
    admin.execute(f"CREATE TEMPORARY TABLE source AS SELECT * FROM chunks LIMIT {2 * rows}")
    admin.execute("CREATE INDEX ON source (id); ANALYZE source")
    for title, indexes in tables.items():
        admin.execute(f'DROP TABLE IF EXISTS "{title}"; CREATE TABLE "{title}" (LIKE chunks)')
        admin.execute(f'INSERT INTO "{title}" SELECT * FROM source ORDER BY id LIMIT {rows}')
        for index in ["(document)", *(methods[name] for name in indexes)]:
            admin.execute(f'CREATE INDEX ON "{title}" {index}')
    ids, batch = (
        [id for (id,) in admin.execute(f"SELECT id FROM source ORDER BY id OFFSET {rows}")],
        rows // 80 + 1,
    )

    def insert(title: str, turn: int) -> float:
        start = time.perf_counter()
        some = ids[turn * batch :][:batch]
        admin.execute(f'INSERT INTO "{title}" SELECT * FROM source WHERE id = ANY (%s)', [some])
        return (time.perf_counter() - start) / batch

    times = interleave(list(tables), insert, min(20, len(ids) // batch))
    micros = {title: mean(seconds) * 1e6 for title, seconds in times.items()}
    section.record(label, micros, "Insert, µs a row")
    section.at_most(1.2, label, "insert ÷ with HNSW alone", micros["HNSW and the index"] / micros["HNSW"])
    admin.execute("DROP TABLE source, " + ", ".join(f'"{title}"' for title in tables))


def _measure(section: Section, site: Site, corpus: Corpus, label: str, *, is_tenfold: bool) -> None:
    cases = list(_cases(corpus, label, _count(site.size)))
    with corpora.opened(site, corpus) as place:
        say(f"searching {label}")
        _build(section, place.admin, label)
        for case in cases:
            _judge(section, place, case, is_tenfold=is_tenfold)
        if not is_tenfold:
            _inserts(section, place, label)
            place.admin.execute("DROP INDEX coded")
            for case in cases:
                _race(section, place, case, (HNSW_ONLY, *PEERS), site.size.patience_seconds / 5)


def nearest(site: Site) -> Section:
    size, plain = site.size, corpora.load(site.size)
    rows = plain.rows
    section = Section(
        f"Nearest {K}",
        f"`{QUERY}` over {len(rows.vectors):,} passages of 50 words from Debian's manuals, in"
        f" {len(set(rows.documents.tolist())):,} files and {len(set(rows.folders.tolist()))} folders,"
        f" embedded by WordLlama in {rows.vectors.shape[1]} dimensions. For {WIDE:,} dimensions, half of"
        f" them are rotated into the larger space. For {COPIES} times the rows, each file has"
        f" {COPIES - 1} copies with noise added. Readers see whole folders. Each case has {_count(size)}"
        " questions, which are passages left out of the table, from anywhere or from the reader's folders."
        " The table has pgvector's default HNSW index, which is all that no policy uses, a B-tree on the"
        f" document, and an index `{INDEX}`. A new user has the same rights, and has not searched on that"
        f" connection before. {HNSW_ONLY.title} is chunk_clearance without that index. These two and the"
        f" flat policies stop after {size.patience_seconds / 5:g} s on a case, so their figures rest on fewer"
        " questions. Only the flat policies get a setting, `hnsw.iterative_scan = strict_order`."
        " A build is timed by the processor time of its one process. Where a mean is missed, the bound is"
        " that of no policy with `hnsw.ef_search` raised until its own recall is 0.97, or to the most.",
    )
    with corpora.site_for(site) as own:
        _measure(section, own, plain, f"{rows.vectors.shape[1]} d", is_tenfold=False)
        _measure(section, own, plain.widened(WIDE), f"{WIDE:,} d", is_tenfold=False)
        _measure(section, own, plain.multiplied(), f"{COPIES} times the rows", is_tenfold=True)
    return section
