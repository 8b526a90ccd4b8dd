"""The demo's server. It keeps what was loaded in a template database, which a second run only copies."""

import hashlib
import json
import re
import secrets
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from psycopg import Connection, OperationalError
from psycopg.sql import SQL, Literal

from demo import screen
from demo.folder import Folder
from demo.library import DemoError, Library
from demo.manual import Manual
from throwaway import Installation, Server, ServerError
from throwaway.pgvector import try_pgvector

DATABASE = "demo"
ROLE = "demo"
TEMPLATE = "demo_as_loaded"

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Loaded:
    """What a server holds."""

    fingerprint: str
    question: str
    cast: dict[str, str]
    collections: int
    documents: int
    chunks: int


def prepare(name: str, source: Manual | Folder) -> tuple[Server, Loaded]:
    """A running server, whose database is as it was just after `source` was loaded."""
    installation = Installation.of()
    if not installation.has_extension("vector"):
        raise DemoError(f"PostgreSQL {installation.major} has no pgvector here", 'Run "make demo PG=18".')
    fingerprint = _fingerprint(installation, source)
    server = Server.find(name)
    if server and (loaded := _loaded(server)).fingerprint == fingerprint:
        screen.progress("Nothing has changed: resetting the demo's database")
        _wake(server)
    else:
        screen.progress(f"Reading {screen.count(len(source.files), 'file')} in {source.root}")
        library = source.read()
        if server:
            server.destroy()
        screen.progress(f"Starting a throw-away PostgreSQL {installation.major}")
        server = Server.create(
            installation, settings={"fsync": False}, name=name, password=secrets.token_hex()
        )
        with watching(server):
            try_pgvector(server)
            loaded = _load(server, library, fingerprint)
        _record_of(server).write_text(json.dumps(asdict(loaded)))
        server.stay()
    with watching(server), server.connect() as admin:
        admin.execute(f"DROP DATABASE IF EXISTS {DATABASE} (FORCE)")
        admin.execute(f"CREATE DATABASE {DATABASE} TEMPLATE {TEMPLATE}")
    return server, loaded


def find(name: str) -> tuple[Server, Loaded]:
    """The server that `prepare` left, started again if the machine has been restarted."""
    server = Server.find(name)
    if server is None:
        raise DemoError("the demo is not running", 'Start it with "make demo".')
    _wake(server)
    return server, _loaded(server)


@contextmanager
def watching(server: Server) -> Iterator[None]:
    """Adds the end of the log to the error, if the server dies."""
    try:
        yield
    except OperationalError as error:
        raise ServerError(f"{error}\n{server.obituary(error)}") from None


def _wake(server: Server) -> None:
    if server.pid is None:
        server.start()


def _record_of(server: Server) -> Path:
    return server.directory / "loaded.json"


def _loaded(server: Server) -> Loaded:
    return Loaded(**json.loads(_record_of(server).read_text()))


def _fingerprint(installation: Installation, source: Manual | Folder) -> str:
    """Changes with the text, the demo or the extension."""
    digest = hashlib.sha256(bytes(installation.bindir))
    for file in source.files:
        status = file.stat()
        digest.update(repr((file, source.root, status.st_size, status.st_ctime_ns)).encode())
    for file in (
        *sorted(HERE.glob("*.*")),
        *sorted(Path(installation.config("sharedir"), "extension").glob("chunk_clearance*")),
        *Path(installation.config("pkglibdir")).glob("chunk_clearance*"),
    ):
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _load(server: Server, library: Library, fingerprint: str) -> Loaded:
    chunks = [(d.collection, d.id, d.title, passage) for d in library.documents for passage in d.passages]
    screen.progress(f"Embedding {screen.count(len(chunks), 'chunk')}")
    with server.connect() as admin:
        admin.execute(f"CREATE DATABASE {TEMPLATE}")
    with server.connect(TEMPLATE) as admin:
        admin.execute("CREATE EXTENSION vector; CREATE EXTENSION chunk_clearance")
        # Both the application and its operator. A superuser would see every row outside cc_act_as.
        create_role = SQL(f"CREATE ROLE {ROLE} LOGIN PASSWORD {{}} IN ROLE cc_service, cc_operator")
        admin.execute(create_role.format(Literal(server.password)))
        admin.execute(f"GRANT CREATE ON SCHEMA public TO {ROLE}")
    with server.connect(TEMPLATE, ROLE) as connection:
        connection.execute((HERE / "schema.sql").read_text())
        with connection.cursor().copy(
            "COPY chunks (collection_id, document_id, title, body) FROM STDIN"
        ) as copy:
            for chunk in chunks:
                copy.write_row(chunk)
        connection.execute("ANALYZE chunks")
        connection.execute("SELECT cc_apply(%s)", [json.dumps(library.permissions)])
        connection.execute("SELECT cc_protect('chunks')")
        question = library.question or _common_words(connection, library)
    collections = len(library.permissions["collections"])
    return Loaded(fingerprint, question, library.cast, collections, len(library.documents), len(chunks))


def _common_words(connection: Connection[Any], library: Library) -> str:
    """The two words that the most documents share, leaving out those that `embed` ignores."""
    counts: Counter[str] = Counter()
    for document in library.documents:
        words = re.findall(r"\b[^\W\d_]{5,20}\b", " ".join(document.passages).lower())
        counts.update(sorted(set(words)))
    meaningful = connection.execute(
        "SELECT word FROM unnest(%s::text[]) WITH ORDINALITY words (word, rank)"
        " WHERE to_tsvector('english', word) <> '' ORDER BY rank LIMIT 2",
        [[word for word, _ in counts.most_common(100)]],
    )
    return " ".join(word for (word,) in meaningful) or library.documents[0].passages[0][:40]
