"""Partitions and inheriting tables are protected with their parent, whenever they join it."""

import pytest

from harness import Database, fails
from support.ddl import accept, anonymous, unwatched
from support.steps import bodies, bodies_seen, run, run_as


@pytest.fixture
def parts(collections: Database) -> Database:
    collections.owner.sql("""
        CREATE TABLE chunks (year int, collection_id text, body text) PARTITION BY LIST (year);
        CREATE TABLE first PARTITION OF chunks FOR VALUES IN (1);
        INSERT INTO chunks VALUES (1, 'wiki', 'open'), (1, 'vault', 'secret');
        SELECT cc_protect('chunks')
    """)
    return collections


def test_a_partition_queried_by_name_is_protected(parts: Database) -> None:
    assert bodies_seen(parts, "ana") == bodies_seen(parts, "ana", "first") == {"open"}
    assert bodies(anonymous(parts.owner), "first") == set()
    with fails("42501"):
        run(parts, "ana", "INSERT INTO first VALUES (1, 'vault', 'new')")
    with fails("42501"):
        parts.owner.sql("TRUNCATE first")


@pytest.mark.parametrize(
    "ddl",
    [
        "CREATE TABLE later PARTITION OF chunks FOR VALUES IN (2)",
        "DO $$ BEGIN CREATE TABLE later PARTITION OF chunks DEFAULT; END $$",
        """CREATE TABLE later (gone int, body text, collection_id text, year int);
           ALTER TABLE later DROP gone;
           ALTER TABLE chunks ATTACH PARTITION later FOR VALUES IN (2)""",
        """CREATE TABLE middle (LIKE chunks) PARTITION BY HASH (body);
           CREATE TABLE later PARTITION OF middle FOR VALUES WITH (MODULUS 1, REMAINDER 0);
           ALTER TABLE chunks ATTACH PARTITION middle FOR VALUES IN (2)""",
        """SAVEPOINT s; CREATE TABLE later PARTITION OF chunks FOR VALUES IN (2); RELEASE s""",
    ],
    ids=["created", "created in a block", "attached", "attached with its parent", "created in a savepoint"],
)
def test_a_partition_added_later_is_protected(parts: Database, ddl: str) -> None:
    with parts.owner.transaction():
        parts.owner.sql(ddl)
    parts.sql("INSERT INTO chunks VALUES (2, 'wiki', 'open 2'), (2, 'vault', 'secret 2')")
    assert bodies_seen(parts, "ana", "later") == {"open 2"}
    assert bodies_seen(parts, "ana") == {"open", "open 2"}
    assert run(parts, "ana", "UPDATE chunks SET body = 'x' WHERE year = 2") == 1
    with fails("42501"):
        run(parts, "admin", "UPDATE chunks SET collection_id = 'wiki' WHERE year = 2")


def test_an_owner_who_is_no_operator_adds_protected_partitions(parts: Database) -> None:
    parts.sql("GRANT CREATE ON SCHEMA public TO app; ALTER TABLE chunks OWNER TO app")
    parts.app.sql("CREATE TABLE later PARTITION OF chunks DEFAULT")
    parts.sql("INSERT INTO chunks VALUES (2, 'wiki', 'open 2'), (2, 'vault', 'secret 2')")
    assert bodies_seen(parts, "ana", "later") == {"open 2"}


def test_a_row_moves_between_partitions_only_with_its_facts(parts: Database) -> None:
    parts.owner.sql("CREATE TABLE later PARTITION OF chunks DEFAULT")
    with fails("42501"):
        run(parts, "admin", "UPDATE chunks SET year = 2, collection_id = 'wiki'")
    assert run(parts, "ana", "UPDATE chunks SET year = 2") == 1
    assert bodies(parts, "later") == {"open"}


def test_a_detached_partition_stays_protected_until_it_is_unprotected(parts: Database) -> None:
    with fails("22023"):
        parts.owner.sql("SELECT cc_unprotect('first')")
    parts.owner.sql("ALTER TABLE chunks DETACH PARTITION first")
    assert bodies_seen(parts, "ana", "first") == {"open"}
    parts.owner.sql("SELECT cc_unprotect('first')")
    assert bodies(parts.app, "first") == {"open", "secret"}


def test_a_new_binding_and_unprotecting_reach_the_partitions(parts: Database) -> None:
    parts.owner.sql("SELECT cc_protect('chunks', collection => $$'vault'$$)")
    assert bodies_seen(parts, "ana", "first") == set()
    parts.owner.sql("SELECT cc_unprotect('chunks')")
    assert bodies(parts.app, "first") == {"open", "secret"}


def test_purge_reaches_every_partition_and_only_its_own_rows(parts: Database) -> None:
    parts.owner.sql("CREATE TABLE later PARTITION OF chunks DEFAULT")
    parts.sql("INSERT INTO chunks VALUES (2, 'vault', 'secret 2'), (2, 'wiki', 'open 2')")
    run_as(parts, "ana", "SELECT cc_drop('collection:wiki', purge => true)")
    assert bodies(parts) == {"secret", "secret 2"}


def test_an_inheriting_table_is_protected_with_its_parent(kb: Database) -> None:
    kb.owner.sql("CREATE TABLE archive (reason text) INHERITS (chunks)")
    kb.sql("INSERT INTO archive VALUES (3, 'a', 'wiki', 'old'), (4, 'b', 'vault', 'old secret')")
    assert bodies_seen(kb, "ana", "archive") == {"old"}
    assert bodies_seen(kb, "ana") == {"open", "old"}


def test_a_child_that_no_event_trigger_saw_is_protected_when_it_is_granted(kb: Database) -> None:
    with unwatched(kb):
        kb.sql("CREATE TABLE archive () INHERITS (chunks); INSERT INTO archive SELECT * FROM ONLY chunks")
    kb.sql("GRANT SELECT ON archive TO app")
    assert bodies_seen(kb, "ana", "archive") == {"open"}
    with fails("28000"):
        bodies(kb.connect("app"), "archive")


def test_a_partition_alone_is_protected_only_if_its_open_parent_is_accepted(parts: Database) -> None:
    parts.owner.sql("SELECT cc_unprotect('chunks')")
    with fails("42501", "shows the rows of its child"):
        parts.owner.sql("SELECT cc_protect('first')")
    accept(parts.operator, "unprotected_parent", "public.chunks")
    parts.owner.sql("SELECT cc_protect('first')")
    assert bodies_seen(parts, "ana", "first") == {"open"}


def test_a_new_parent_takes_the_binding_of_its_only_partition(parts: Database) -> None:
    parts.owner.sql("""
        CREATE TABLE everything (LIKE chunks) PARTITION BY LIST (collection_id);
        ALTER TABLE everything ATTACH PARTITION chunks FOR VALUES IN ('wiki', 'vault')
    """)
    assert bodies_seen(parts, "ana", "everything") == bodies_seen(parts, "ana", "first") == {"open"}


@pytest.mark.parametrize(
    "link",
    [
        "CREATE TABLE up (LIKE chunks); ALTER TABLE chunks INHERIT up",
        """CREATE TABLE up (LIKE chunks) PARTITION BY LIST (id);
           CREATE TABLE other PARTITION OF up FOR VALUES IN (9);
           ALTER TABLE up ATTACH PARTITION chunks DEFAULT""",
        *(
            f"""CREATE TABLE up (LIKE chunks) PARTITION BY LIST (id); SELECT cc_protect('up', {binding});
                ALTER TABLE up ATTACH PARTITION chunks DEFAULT"""
            for binding in ("document => ''", "enforce => false")
        ),
    ],
    ids=["open parent", "open siblings", "fewer facts", "draft"],
)
def test_a_parent_that_would_show_more_is_refused(kb: Database, link: str) -> None:
    with fails("42501", "protected table"):
        kb.owner.sql(link)


def test_a_foreign_keys_action_cannot_move_a_row_to_another_collections_partition(
    collections: Database,
) -> None:
    db = collections
    db.owner.sql("""
        CREATE TABLE folders (id text PRIMARY KEY);
        CREATE TABLE chunks (collection_id text REFERENCES folders ON UPDATE CASCADE, body text)
            PARTITION BY LIST (collection_id);
        CREATE TABLE in_vault PARTITION OF chunks FOR VALUES IN ('vault');
        CREATE TABLE elsewhere PARTITION OF chunks DEFAULT;
        INSERT INTO folders VALUES ('vault');
        INSERT INTO chunks VALUES ('vault', 'secret');
        SELECT cc_accept_finding('cascade', 'chunks_collection_id_fkey ON public.chunks', 'renames');
        SELECT cc_protect('chunks')
    """)
    with fails("42501"):
        run(db, "ana", "UPDATE folders SET id = 'wiki'")
    assert (bodies_seen(db, "ana"), bodies_seen(db, "bob")) == (set(), {"secret"})


def test_the_where_clause_of_an_upsert_never_sees_a_hidden_row_of_a_partition(parts: Database) -> None:
    parts.owner.sql("""
        ALTER TABLE chunks ADD id serial, ADD UNIQUE (year, id);
        CREATE TABLE later (id int NOT NULL, body text, collection_id text, year int);
        INSERT INTO later VALUES (1, 'open', 'wiki', 2), (2, 'secret', 'vault', 2);
        ALTER TABLE chunks ATTACH PARTITION later DEFAULT
    """)
    upsert = """INSERT INTO chunks VALUES (2, 'wiki', '', {}) ON CONFLICT (year, id)
                DO UPDATE SET body = 'new' WHERE chunks.body = 'open'"""
    assert run(parts, "ana", upsert.format(1)) == 1
    with fails("42501"):
        run(parts, "ana", upsert.format(2))


def test_the_tables_own_trigger_cannot_move_a_row_to_another_collection(collections: Database) -> None:
    db = collections
    db.owner.sql("""
        CREATE TABLE chunks (collection_id text, path text, body text) PARTITION BY LIST (collection_id);
        CREATE TABLE in_vault PARTITION OF chunks FOR VALUES IN ('vault');
        CREATE TABLE elsewhere PARTITION OF chunks DEFAULT;
        INSERT INTO chunks VALUES ('vault', 'vault/a', 'secret');
        CREATE FUNCTION refile() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN NEW.collection_id := split_part(NEW.path, '/', 1); RETURN NEW; END $$;
        CREATE TRIGGER refile BEFORE UPDATE ON chunks FOR EACH ROW EXECUTE FUNCTION refile();
        SELECT cc_protect('chunks'), cc_allow('collection:wiki', 'user:bob', 'editor')
    """)
    assert run(db, "bob", "UPDATE chunks SET path = 'vault/b'") == 1
    with fails("42501"):
        run(db, "bob", "UPDATE chunks SET path = 'wiki/b'")
    assert bodies_seen(db, "ana") == set()
