"""A check remembers its answers, and never gives one to a row, a reader or a question that it was not for."""

import hashlib
import itertools
import random
import uuid
from collections.abc import Iterable
from contextlib import suppress

import psycopg
import pytest

from harness import Database, fails

SCAN = "SELECT position FROM chunks ORDER BY position"


def register(db: Database, readable: Iterable[object], hidden: Iterable[object]) -> None:
    """Ana reads the first documents, and Ben the second."""

    def documents(names: Iterable[object], user: str) -> list[dict[str, object]]:
        entry = {"principal_type": "user", "principal_id": user, "ace_type": "allow", "permissions": "viewer"}
        return [{"id": str(name), "collection": "all", "acl": [entry]} for name in names]

    manifest = {
        "users": [{"id": "ana"}, {"id": "ben"}],
        "collections": [{"id": "all"}],
        "documents": documents(readable, "ana") + documents(hidden, "ben"),
    }
    db.operator.sql("SELECT cc_apply(%s)", manifest)


def add_chunks(db: Database, columns: str, rows: list[tuple[object, ...]]) -> None:
    db.owner.sql(f"CREATE TABLE chunks (position int, {columns})")
    with db.owner.connection.cursor().copy("COPY chunks FROM STDIN") as copy:
        for position, row in enumerate(rows):
            copy.write_row((position, *row))
    db.owner.sql("SELECT cc_protect('chunks')")


def assert_scans(db: Database, names: list[object], **readable: set[object]) -> None:
    for user in [*readable, *readable]:
        with db.acting(user) as c:
            assert c.column(SCAN) == [place for place, name in enumerate(names) if name in readable[user]]


def digest(number: int) -> str:
    return hashlib.sha256(str(number).encode()).hexdigest()


IDS = {
    "smallint": [*range(-70, 70), -(2**15), 2**15 - 1],
    "int": [*range(-700, 700), -(2**31), 2**31 - 1],
    "bigint": [*range(-700, 700), *range(2**32 - 40, 2**32 + 40), -(2**63), -(2**63) + 1, 2**63 - 1],
    "uuid": [uuid.UUID(int=number << shift) for number in range(1, 400, 2) for shift in (0, 64)],
    "text": [*("a" * length for length in range(1, 300)), *(f"{'b' * 1500}{n}" for n in range(50))],
}


@pytest.mark.parametrize("order", ["rising", "falling", "shuffled"])
@pytest.mark.parametrize("of", IDS)
def test_ids_in_any_order_get_their_own_answers(db: Database, of: str, order: str) -> None:
    chance = random.Random(1)
    # A third are never registered.
    fates = {name: chance.randrange(3) for name in IDS[of]}
    ana, ben = ({name for name, fate in fates.items() if fate == wanted} for wanted in (0, 1))
    register(db, [name for name in fates if name in ana], [name for name in fates if name in ben])
    names = [name for name in fates for _ in range(3)]
    if order == "falling":
        names.reverse()
    for _ in range(30):
        names.insert(chance.randrange(len(names)), None)
    if order == "shuffled":
        chance.shuffle(names)
    add_chunks(db, f"document_id {of}", [(name,) for name in names])
    assert_scans(db, names, ana=ana, ben=ben)


@pytest.mark.parametrize("start", [-(2**63), 2**63 - 200])
def test_ids_at_the_ends_of_bigint(db: Database, start: int) -> None:
    names = list(range(start, start + 200))
    register(db, names[::3], names[1::3])
    add_chunks(db, "document_id bigint", [(name,) for name in [*names, *reversed(names)]])
    assert_scans(db, [*names, *reversed(names)], ana=set(names[::3]), ben=set(names[1::3]))


def test_any_row_after_any_other_is_judged_by_all_its_facts(db: Database) -> None:
    register(db, [1], [2])
    # In line, compressed, and out of line.
    paddings = ["x", ",".join(["x"] * 2000), ",".join(map(digest, range(200)))]
    groups = {None: True, "{}": True, "{NULL}": False}
    groups |= {f"{{{padding},{last}}}": last == "red" for padding in paddings for last in ("red", "rex")}
    kinds = list(itertools.product([1, 2, None], groups))
    rows = [row for pair in itertools.product(kinds, repeat=2) for row in pair]
    add_chunks(db, "document_id int, access_groups text[]", rows)
    with db.acting("ana", access_groups=["red"]) as c:
        assert c.column(SCAN) == [place for place, (id, tags) in enumerate(rows) if id == 1 and groups[tags]]


def test_an_answer_is_kept_apart_from_those_to_other_questions(db: Database) -> None:
    register(db, [1], [2])
    add_chunks(db, "document_id int", [(1,), (2,)])
    db.owner.sql("CREATE TABLE folders AS SELECT 1 AS collection_id; SELECT cc_protect('folders')")
    with db.acting("ana") as c:
        assert c.column(SCAN) == [0]
        assert c.column("SELECT collection_id FROM folders") == []
        with fails("42501"), c.transaction():
            c.sql("DELETE FROM chunks")
        assert c.column(SCAN) == [0]


@pytest.mark.parametrize("of", ["bigint", "text"])
def test_a_revoke_reaches_the_next_statement_and_not_an_open_cursor(db: Database, of: str) -> None:
    register(db, [1], [2])
    add_chunks(db, f"document_id {of}", [(1,), (1,), (1,), (2,)])
    with db.acting("ana") as c:
        c.sql("DECLARE earlier CURSOR FOR SELECT position FROM chunks")
        assert c.column("FETCH earlier") == [0]
        db.operator.sql("SELECT cc_revoke('document:1', 'user:ana')")
        assert c.column(SCAN) == []
        assert c.column("FETCH ALL earlier") == [1, 2]
        assert c.column(SCAN) == []


@pytest.mark.parametrize("of", ["bigint", "text"])
def test_a_check_that_outlives_its_statement_follows_each_change(db: Database, of: str) -> None:
    register(db, [1], [2])
    add_chunks(db, f"document_id {of}", [(1,)])
    # PL/pgSQL keeps a simple expression's state, and so the check, for the whole transaction.
    db.owner.sql(f"""
        CREATE FUNCTION reads(document {of}) RETURNS boolean LANGUAGE plpgsql
        AS 'BEGIN RETURN cc_can_read(ROW(0, document)::chunks); END'
    """)
    with db.acting("ana") as c:
        assert c.row("SELECT reads('2'), reads('1'), reads('1')") == (False, True, True)
        db.operator.sql("SELECT cc_revoke('document:1', 'user:ana')")
        assert c.row("SELECT reads('1'), reads('1')") == (False, False)
        db.operator.sql("SELECT cc_allow('document:1', 'user:ana', 'viewer')")
        assert c.row("SELECT reads('1'), reads('2')") == (True, False)


CHANGES = [
    "cc_allow('document:{document}', '{who}', 'viewer')",
    "cc_deny('document:{document}', '{who}', 'read')",
    "cc_revoke('document:{document}', '{who}')",
    "cc_move('document:{document}', 'c{folder}')",
    "cc_create_document('{document}', 'c{folder}')",
    "cc_create_document('{document}', 'c{folder}', owner => 'ben')",
    "cc_drop('document:{document}')",
    "cc_rename('document:{document}', '{other}')",
    "cc_link('document:{document}', 'collection:c{folder}')",
    "cc_allow('collection:c{folder}', '{who}', 'viewer')",
    "cc_deny('collection:c{folder}', '{who}', 'read')",
    "cc_revoke('collection:c{folder}', '{who}')",
    "cc_move('collection:c{folder}', 'c{parent}')",
    "cc_create_collection('c{folder}', parent => 'c{parent}')",
    "cc_add_member('group:staff', '{who}')",
    "cc_remove_member('group:staff', '{who}')",
]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "columns", ["document_id int", "document_id text", "document_id int, collection_id text"]
)
def test_answers_that_outlast_changes_are_those_of_a_new_connection(
    db: Database, columns: str, seed: int
) -> None:
    rng, done = random.Random(seed), set()
    manifest = {
        "users": [{"id": "ana"}, {"id": "ben"}, {"id": "cy"}],
        "groups": [{"id": "staff", "members": ["user:ana"]}],
        "collections": [{"id": f"c{n}"} for n in range(5)],
        "documents": [{"id": str(n), "collection": f"c{n % 5}"} for n in range(30)],
    }
    db.operator.sql("SELECT cc_apply(%s)", manifest)
    db.operator.sql(
        "SELECT cc_allow('collection:c0', 'group:staff', 1), cc_allow('collection:c1', 'user:ben', 1)"
    )
    rows = [(n, f"c{n % 8}") if "collection" in columns else (n,) for n in range(200)]
    add_chunks(db, columns, rows)
    db.owner.sql("CREATE INDEX ON chunks (document_id)")
    db.app.sql(f"SET enable_seqscan = {seed % 2}")
    # It keeps nothing, and so decides each row afresh.
    fresh = db.connect(options="-c cc.cache_size=0")
    fresh.sql("SET ROLE app")

    for _ in range(150):
        change = rng.choice(CHANGES[: 9 if rng.random() < 0.5 else None])
        if "cc_link" in change and seed == 0:
            continue
        numbers = {"document": rng.randrange(40), "other": rng.randrange(40)}
        folders = {"folder": rng.randrange(8), "parent": rng.randrange(8)}
        who = rng.choice(["user:ana", "user:ben", "user:cy", "user:cy", "group:staff"])
        with suppress(psycopg.Error):
            db.operator.sql("SELECT " + change.format(**numbers, **folders, who=who))
            done.add(change)
        for user in rng.sample(["ana", "ben"], rng.randrange(3)):
            with db.acting(user) as warm, fresh.acting(user):
                assert warm.column(SCAN) == fresh.column(SCAN), change
    assert len(done) > 10
