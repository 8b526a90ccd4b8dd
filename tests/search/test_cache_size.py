"""Answers are the same at any `cc.cache_size`, and a connection keeps within it."""

import pytest

from harness import Database

DOCUMENTS = 6000
USERS = {"most": 2, "some": 20, "few": 500}

# What the library holds with nothing cached, such as the identity.
FIXED_BYTES = 16 << 10


@pytest.fixture(autouse=True)
def documents(db: Database) -> None:
    def acl(number: int) -> list[dict[str, str]]:
        entry = {"principal_type": "user", "ace_type": "allow", "permissions": "viewer"}
        readers = [user for user, step in USERS.items() if number % step == 0]
        return [{**entry, "principal_id": user} for user in [*readers, f"u{number % 97}"]]

    manifest = {
        "users": [{"id": user} for user in [*USERS, *(f"u{n}" for n in range(97))]],
        "collections": [{"id": f"c{n}"} for n in range(50)],
        "documents": [
            {"id": f"doc-{n}", "collection": f"c{n % 50}", "acl": acl(n)} for n in range(DOCUMENTS)
        ],
    }
    db.operator.sql("SELECT cc_apply(%s)", manifest)
    db.owner.sql(f"""
        CREATE TABLE chunks AS SELECT id, 'doc-' || id AS document_id
        FROM generate_series(0, {DOCUMENTS - 1}) id;
        CREATE INDEX ON chunks (document_id); ANALYZE chunks; SELECT cc_protect('chunks')
    """)


@pytest.mark.parametrize("kilobytes", [0, 64, 512, 32768])
def test_answers_and_memory_at_each_size(db: Database, kilobytes: int) -> None:
    db.sql(f"ALTER DATABASE {db.name} SET cc.cache_size = {kilobytes}")
    for user, step in [*USERS.items(), ("most", 2)]:
        with db.acting(user) as c:
            assert c.column("SELECT id FROM chunks ORDER BY id") == list(range(0, DOCUMENTS, step))
            assert c.value("SELECT cc_cache_bytes()") <= max(kilobytes << 10, FIXED_BYTES)
    db.operator.sql("SELECT cc_revoke('document:doc-500', 'user:few')")
    with db.acting("few") as c:
        assert c.column("SELECT id FROM chunks WHERE id <= 1000 ORDER BY id") == [0, 1000]


def test_many_users_on_one_connection_keep_within_the_size(db: Database) -> None:
    db.sql(f"ALTER DATABASE {db.name} SET cc.cache_size = '128kB'")
    for number in range(97):
        with db.acting(f"u{number}") as c:
            assert c.column("SELECT id FROM chunks ORDER BY id") == list(range(number, DOCUMENTS, 97))
            assert c.value("SELECT cc_cache_bytes()") <= 128 << 10


def test_lowering_the_size_frees_memory(db: Database) -> None:
    c = db.connect()
    for size, within in [("32MB", False), ("64kB", True)]:
        c.sql(f"RESET ROLE; SET cc.cache_size = '{size}'; SET ROLE app")
        with c.acting("most"):
            assert c.value("SELECT count(*) FROM chunks") == DOCUMENTS // 2
            assert (c.value("SELECT cc_cache_bytes()") <= 64 << 10) == within


def test_a_read_by_key_does_not_load_the_catalog(db: Database) -> None:
    with db.acting("most") as c:
        assert c.column("SELECT id FROM chunks WHERE document_id IN ('doc-2', 'doc-3')") == [2]
        after_one = c.value("SELECT cc_cache_bytes()")
        assert c.value("SELECT count(*) FROM chunks") == DOCUMENTS // 2
        assert after_one * 5 < c.value("SELECT cc_cache_bytes()")


def test_sharing_that_differs_on_every_row_does_not_evict_the_catalog(db: Database) -> None:
    db.sql(f"ALTER DATABASE {db.name} SET cc.cache_size = '2MB'")
    db.owner.sql("""
        CREATE TABLE notes AS SELECT id, jsonb_build_object('read', jsonb_build_object(
            'user_ids', ARRAY[repeat(md5(id::text), 4), CASE id % 2 WHEN 0 THEN 'most' ELSE 'few' END]
        )) AS access_control FROM generate_series(1, 30000) id;
        SELECT cc_protect('notes')
    """)
    with db.acting("most") as c:
        assert c.value("SELECT count(*) FROM chunks") == DOCUMENTS // 2
        catalog = c.value("SELECT cc_cache_bytes()")
        assert c.row("SELECT count(*), max(id % 2) FROM notes") == (15000, 0)
        assert c.value("SELECT cc_cache_bytes()") >= catalog
