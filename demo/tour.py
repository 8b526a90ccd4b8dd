"""The story that the demo tells. Every result on the screen comes from the statement shown above it."""

import re
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

from psycopg import Connection
from psycopg.errors import InvalidAuthorizationSpecification
from psycopg.sql import quote

from demo import screen
from demo.screen import BOLD, DIM, GREEN, RED, YELLOW, count, paint
from demo.server import Loaded


class Hit(NamedTuple):
    document: str
    title: str
    body: str


def search_sql(question: str) -> list[str]:
    return [
        "SELECT document_id, title, body FROM chunks",
        f"ORDER BY embedding <=> embed({quote(question)}) LIMIT 3;",
    ]


def tell(connection: Connection[Any], loaded: Loaded, report: Path) -> None:
    screen.heading("1. One protected table, and three people")
    screen.sql("SELECT cc_protect('chunks');")
    print(
        f"  It holds {count(loaded.chunks, 'chunk')} of {count(loaded.documents, 'document')}"
        f" in {count(loaded.collections, 'collection')}. Who may read what:\n"
    )
    for person, share in loaded.cast.items():
        print(f"  {paint(f'{person:6}', YELLOW)}{screen.fit(share, 8)}")

    screen.heading("2. The same search for each of them, with no filter")
    screen.sql(
        "BEGIN;", "SELECT cc_act_as('ana');  -- then ben, then cleo", *search_sql(loaded.question), "COMMIT;"
    )
    answers = {person: _search(connection, person, loaded) for person in loaded.cast}
    try:
        found = count(connection.execute(" ".join(search_sql(loaded.question))).rowcount, "row")
    except InvalidAuthorizationSpecification as error:
        found = f"an error: {error.diag.message_primary}"
    print(f"  With no cc_act_as, it gives {found}.")

    person, hit = [(person, hits[0]) for person, hits in answers.items() if hits][-1]
    resource = quote(f"document:{hit.document}")
    screen.heading(f"3. Deny {person} the first of those documents, and search again")
    deny = f"SELECT cc_deny({resource}, 'user:{person}', 'read');"
    screen.sql(deny)
    connection.execute(deny)
    _search(connection, person, loaded)
    print("  It is gone at the next statement, and no chunk was rewritten.")

    screen.heading("4. Ask why")
    explain = f"SELECT gate, passed, reason FROM cc_explain({resource}, 'read', '{person}');"
    screen.sql(explain)
    for gate, passed, reason in connection.execute(explain):
        verdict = paint("pass", GREEN) if passed else paint("FAIL", RED)
        lines = textwrap.wrap(screen.safe(reason), screen.width() - 23)
        print(f"  {verdict}  {gate:15}" + f"\n{'':23}".join(lines))

    screen.heading("5. See who reads what, in a browser")
    review = "SELECT cc_report();"
    screen.sql(review)
    [(page,)] = connection.execute(review)
    report.write_text(page)
    print(f"  The page is {paint(report.absolute().as_uri(), BOLD)}")

    screen.heading("Your turn")
    print(f"  {paint('make psql', BOLD)}   connects to this database, and suggests what to try")
    print(f"  {paint('make stop', BOLD)}   stops the server and deletes its data\n")


def suggest(loaded: Loaded) -> None:
    """What to try in psql."""
    print("Outside cc_act_as you manage permissions, and reading chunks is an error. To search as someone:\n")
    screen.sql("BEGIN;", "SELECT cc_act_as('ben');", *search_sql(loaded.question), "COMMIT;")
    print("To look around:\n")
    screen.sql(
        "SELECT * FROM cc_preview('chunks');",
        "SELECT * FROM cc_readable('ana');",
        "SELECT action, resource_id FROM cc_audit_log ORDER BY id DESC LIMIT 5;",
    )


def _search(connection: Connection[Any], person: str, loaded: Loaded) -> list[Hit]:
    with connection.transaction():
        connection.execute("SELECT cc_act_as(%s)", [person])
        [(readable,)] = connection.execute("SELECT count(*) FROM chunks")
        hits = [Hit(*row) for row in connection.execute(" ".join(search_sql(loaded.question)))]
    print(f"  {paint(person, YELLOW)} reads {readable:,} of {count(loaded.chunks, 'chunk')}")
    for rank, hit in enumerate(hits, 1):
        print(f"    {rank}. {screen.fit(f'{hit.title} [{hit.document}]', 7)}")
        print(f"       {paint(screen.fit(_excerpt(hit.body, loaded.question), 7), DIM)}")
    print()
    return hits


def _excerpt(body: str, question: str) -> str:
    """From the sentence that has most of the question's words on."""
    stems = [word[:6] for word in re.findall(r"\w{4,}", question.lower())]
    sentences = re.split(r"(?<=[.!?]) ", body)
    best = max(sentences, key=lambda sentence: sum(stem in sentence.lower() for stem in stems))
    return " ".join(sentences[sentences.index(best) :])
