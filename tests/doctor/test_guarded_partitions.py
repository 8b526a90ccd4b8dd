"""The check on DDL looks at the partitions that a command concerns, and at what readers name."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Database, fails, wait_until

OPEN = "this would open a protected table"


@pytest.fixture
def parts(db: Database) -> Database:
    db.sql("""
        CREATE TABLE owners (id int PRIMARY KEY);
        CREATE TABLE parts (id int, collection_id text) PARTITION BY LIST (id);
        CREATE TABLE old PARTITION OF parts FOR VALUES IN (0);
        SELECT cc_protect('parts');
        CREATE TABLE outside (LIKE parts) PARTITION BY LIST (id);
        CREATE TABLE below PARTITION OF outside DEFAULT
    """)
    return db


def definer(body: str) -> str:
    return (
        f"CREATE FUNCTION peek() RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS $f$ BEGIN {body}; END $f$"
    )


def test_it_looks_below_a_table_that_is_attached_and_at_one_that_is_created(parts: Database) -> None:
    attach = "ALTER TABLE parts ATTACH PARTITION outside FOR VALUES IN (1)"
    create = "CREATE TABLE coming PARTITION OF parts FOR VALUES IN (2)"
    parts.sql("CREATE MATERIALIZED VIEW kept AS TABLE below;" + definer("PERFORM FROM coming"))

    for command in attach, create, "ALTER TABLE old ADD FOREIGN KEY (id) REFERENCES owners ON DELETE CASCADE":
        with fails("42501", OPEN):
            parts.sql(command)

    parts.sql(f"DROP MATERIALIZED VIEW kept; DROP FUNCTION peek; {attach}; {create}")
    assert parts.value("SELECT count(*) FROM cc_protected_tables WHERE enforced") == 5


def test_it_looks_at_a_table_that_took_the_name_while_the_command_waited(parts: Database) -> None:
    other = parts.connect(parts.value("SELECT current_user"))
    waits = "SELECT EXISTS (SELECT FROM pg_locks WHERE pid = %s AND NOT granted)"

    with ThreadPoolExecutor() as pool:
        with parts.transaction():
            parts.sql("LOCK ONLY parts IN SHARE UPDATE EXCLUSIVE MODE")
            attaching = pool.submit(other.sql, "ALTER TABLE parts ATTACH PARTITION late FOR VALUES IN (1)")
            wait_until(lambda: parts.value(waits, other.pid), "the command to wait")
            parts.sql("CREATE TABLE late (LIKE parts); CREATE MATERIALIZED VIEW kept AS TABLE late")
        with fails("42501", OPEN):
            attaching.result()


def test_it_looks_below_a_table_that_gains_a_parent(db: Database) -> None:
    db.sql("""
        CREATE TABLE top (collection_id text); SELECT cc_protect('top');
        CREATE TABLE middle (collection_id text); CREATE TABLE bottom (tenant_id text) INHERITS (middle)
    """)

    with fails("22023", "tenant_id"):
        db.sql("ALTER TABLE middle INHERIT top")


def test_a_body_is_searched_for_names_of_every_form(parts: Database) -> None:
    bodies = {
        "plain": "PERFORM FROM PUBLIC.PLAIN",
        '"Mixed"': "EXECUTE format('TABLE %I', 'Mixed')",
        '"two words"': """RAISE NOTICE '"'; PERFORM FROM "two words" """,
        '"a-b"': "EXECUTE format('TABLE %I', 'a-b')",
        '"a""b"': """RAISE NOTICE '"'; PERFORM FROM "a""b" """,
        '"it\'s"': 'PERFORM FROM "it\'s"',
        '"my table"': "EXECUTE format('TABLE %I', $n$my table$n$)",
        '"a-b.c"': "EXECUTE format('TABLE %I', $$a-b.c$$)",
        '"in a-list"': "EXECUTE format('TABLE %I', ('{other, in a-list}'::text[])[2])",
        "cost$1": "PERFORM FROM COST$1",
        "cafÉ": "PERFORM FROM CAFÉ",
        "in€": "PERFORM FROM in€",
    }
    for name, body in bodies.items():
        parts.sql(f"ALTER TABLE old RENAME TO {name}")
        with fails("42501", OPEN):
            parts.sql(definer(body))
        parts.sql(f"ALTER TABLE {name} RENAME TO old")

    parts.sql(definer("RAISE NOTICE 'an old message'; PERFORM FROM owners, coming"))
    with fails("42501", OPEN):
        parts.sql("ALTER TABLE old RENAME TO coming")


def test_a_finding_that_stems_from_a_child_stays_accepted_when_the_root_is_renamed(db: Database) -> None:
    db.sql("""
        CREATE TABLE top (collection_id text); SELECT cc_protect('top');
        SELECT cc_accept_finding('unbound_column', 'tenant_id ON public.top', 'a note');
        CREATE TABLE child (tenant_id text) INHERITS (top)
    """)

    db.sql("ALTER TABLE top RENAME TO summit")

    assert db.column("SELECT object FROM cc.accepted_finding") == ["tenant_id ON public.summit"]
