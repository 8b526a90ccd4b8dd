"""Real embeddings, who may read them, and databases that hold them under HNSW."""

import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bench.contenders import CLEARANCE, FLAT_ANY, FLAT_IN, Connection, add_policy, guard
from bench.databases import SETTINGS, Place, Site, create_table, say
from bench.world import FULL, QUICK, SEED, Flags, Numbers, Size
from throwaway import Installation, Server

Vectors = NDArray[np.float32]

SHARES = (0.002, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.95)
PEERS = (FLAT_IN, FLAT_ANY)
# Each share is a group of this many users, with consecutive ids.
USERS_PER_SHARE = 201
HELD_OUT = 0.05
COPIES = 10
# The length of the noise that is added to a copy of a vector of length 1.
NOISE = 0.5


def _unit(vectors: Vectors) -> Vectors:
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors


@dataclass(frozen=True, eq=False)
class Passages:
    vectors: Vectors
    documents: Numbers
    folders: Numbers

    def only(self, which: Flags | slice) -> "Passages":
        return Passages(self.vectors[which], self.documents[which], self.folders[which])


@dataclass(frozen=True, eq=False)
class Corpus:
    name: str
    rows: Passages
    # Passages that are left out of the table.
    questions: Passages

    def widened(self, dimensions: int) -> "Corpus":
        """Half the rows, rotated into a larger space."""
        random = np.random.default_rng(SEED)
        basis = np.linalg.qr(random.standard_normal((dimensions, self.rows.vectors.shape[1]), np.float32))[
            0
        ].T
        halves = (self.rows.only(slice(None, None, 2)), self.questions)
        return Corpus("wide", *(replace(each, vectors=each.vectors @ basis) for each in halves))

    def multiplied(self) -> "Corpus":
        """Perturbed copies, each of which is in a document of its own, in the same folder."""
        rows, random = self.rows, np.random.default_rng(SEED)
        vectors = np.tile(rows.vectors, (COPIES, 1))
        for copy in np.split(vectors, COPIES)[1:]:
            copy += NOISE * _unit(random.standard_normal(copy.shape, np.float32))
            _unit(copy)
        documents = np.concatenate([rows.documents + n * (rows.documents.max() + 1) for n in range(COPIES)])
        return Corpus("tenfold", Passages(vectors, documents, np.tile(rows.folders, COPIES)), self.questions)

    def folders_of(self, share: float) -> Numbers:
        """Whole folders, taken at random while they fit in the share."""
        sizes, chosen, rows = np.bincount(self.rows.folders), [], 0
        for folder in np.random.default_rng([SEED, SHARES.index(share)]).permutation(np.flatnonzero(sizes)):
            if rows + sizes[folder] <= share * len(self.rows.folders):
                chosen.append(folder)
                rows += int(sizes[folder])
        return np.array(chosen or [self.rows.folders[0]])


def first_user(share: float) -> int:
    return SHARES.index(share) * USERS_PER_SHARE


@cache
def load(size: Size) -> Corpus:
    """A size that is only for testing the benchmark gets random vectors, which need no download."""
    random = np.random.default_rng(SEED)
    if size in (FULL, QUICK):
        subprocess.run([Path(__file__).parents[2] / "pgrx-config/setup-corpus"], check=True)
        with np.load(Path(os.environ["CC_HOME"], "corpus/passages.npz")) as saved:
            passages = Passages(saved["vectors"], saved["files"], saved["folders"])
        passages = passages.only(slice(None, None, FULL.vectors // size.vectors))
    else:
        numbers = np.arange(size.vectors)
        vectors = _unit(random.standard_normal((size.vectors, size.dimensions), np.float32))
        passages = Passages(vectors, numbers // 4, numbers // 20)
    is_question = random.random(len(passages.folders)) < HELD_OUT
    return Corpus("plain", passages.only(~is_question), passages.only(is_question))


def cpu_seconds(admin: Connection, statement: str) -> float:
    """What the server's process spends on a statement. Other work on the machine hardly changes it."""

    def used() -> float:
        return int(Path(f"/proc/{admin.info.backend_pid}/schedstat").read_text().split()[0]) / 1e9

    before = used()
    admin.execute(statement)
    return used() - before


@contextmanager
def site_for(site: Site) -> Iterator[Site]:
    """The full size has a server of its own, whose files are kept, since HNSW takes long to build."""
    if site.size != FULL:
        yield site
        return
    installation = Installation.of()
    name = f"corpus-{installation.major}"
    if (server := Server.find(name)) is None:
        server = Server.create(settings={**SETTINGS, "shared_buffers": "6GB"}, name=name, start=False)
    was_running = server.pid is not None
    if server.installation != installation:
        server.installation = installation
        server.stop()
    server.stay()
    if server.pid is None:
        server.start()
    try:
        yield Site(server, site.size)
    finally:
        if not was_running:
            server.stop()
        say(f"the corpus stays in {server.directory}")


def _fill(admin: Connection, corpus: Corpus) -> None:
    rows = corpus.rows
    admin.execute("CREATE EXTENSION vector")
    create_table(
        admin, "chunks", {"id": np.arange(len(rows.documents)), "document": rows.documents}, rows.vectors
    )
    admin.execute("CREATE INDEX ON chunks (document)")
    readable = [
        np.unique(rows.documents[np.isin(rows.folders, corpus.folders_of(share))]) for share in SHARES
    ]
    users = np.repeat([first_user(share) for share in SHARES], [len(some) for some in readable])
    admin.execute("CREATE SCHEMA rules")
    create_table(admin, "rules.grants", {"user_id": users, "document": np.concatenate(readable)})
    admin.execute("ALTER TABLE rules.grants ADD PRIMARY KEY (user_id, document)")
    admin.execute("VACUUM (FREEZE, ANALYZE)")
    # The whole graph fits, and one process builds it, as one builds the other index.
    admin.execute("SET maintenance_work_mem = '5GB'; SET max_parallel_maintenance_workers = 0")
    seconds = cpu_seconds(admin, "CREATE INDEX hnsw ON chunks USING hnsw (embedding vector_cosine_ops)")
    admin.execute(f"COMMENT ON INDEX hnsw IS '{seconds}'; RESET ALL")


def _manifest(corpus: Corpus) -> dict[str, object]:
    acls: dict[int, list[dict[str, str]]] = {folder: [] for folder in np.unique(corpus.rows.folders).tolist()}
    groups = []
    for share in SHARES:
        group = f"sees {share}"
        groups.append(
            {"id": group, "members": [f"user:{first_user(share) + n}" for n in range(USERS_PER_SHARE)]}
        )
        for folder in corpus.folders_of(share).tolist():
            acls[folder].append(
                {
                    "principal_type": "group",
                    "principal_id": group,
                    "ace_type": "allow",
                    "permissions": "viewer",
                }
            )
    homes = dict(zip(corpus.rows.documents.tolist(), corpus.rows.folders.tolist(), strict=True))
    return {
        "users": [{"id": str(user)} for user in range(len(SHARES) * USERS_PER_SHARE)],
        "groups": groups,
        "collections": [{"id": f"f{folder}", "acl": acl} for folder, acl in acls.items()],
        "documents": [
            {"id": str(document), "collection": f"f{folder}"} for document, folder in homes.items()
        ],
    }


@contextmanager
def opened(site: Site, corpus: Corpus) -> Iterator[Place]:
    """The table `chunks`, protected afresh. The database's comment says that it holds this corpus."""
    name, rows = f"{site.size.name}_{corpus.name}", corpus.rows
    stamp = f"{rows.vectors.shape} {rows.documents.sum()} {rows.vectors[-1, 0]:.3f} {SHARES}"
    with site.server.connect() as admin:
        comment = "SELECT shobj_description(oid, 'pg_database') FROM pg_database WHERE datname = %s"
        is_loaded = admin.execute(comment, [name]).fetchone() == (stamp,)
        if not is_loaded:
            admin.execute(f"DROP DATABASE IF EXISTS {name} (FORCE)")
            admin.execute(f"CREATE DATABASE {name}")
    with site.server.connect(name) as admin:
        if not is_loaded:
            say(f"loading {name}")
            _fill(admin, corpus)
            admin.execute(f"COMMENT ON DATABASE {name} IS '{stamp}'; CHECKPOINT")
        admin.execute("DROP EXTENSION IF EXISTS chunk_clearance CASCADE")
        admin.execute(f"CREATE EXTENSION chunk_clearance; GRANT cc_service TO {CLEARANCE.role}")
        admin.execute("SELECT FROM cc_apply(%s)", [json.dumps(_manifest(corpus))])
        guard(admin, "chunks", "document => 'document'")
        for peer in PEERS:
            add_policy(admin, "chunks", peer, "document")
        catalog = "SELECT string_agg('cc.' || tablename, ', ') FROM pg_tables WHERE schemaname = 'cc'"
        ((tables,),) = admin.execute(catalog)
        admin.execute(f"VACUUM (FREEZE, ANALYZE) {tables}")
        yield Place(site.server, name, site.world(), admin)
