"""Leaving an argument out of cc_protect, or a column out of a binding, never widens access."""

from harness import Database, fails
from support.ddl import accept, unwatched
from support.steps import bodies_seen

BINDING = "SELECT to_jsonb(t) FROM cc_protected_tables t WHERE relation = %s::regclass"


def test_a_conventional_column_is_bound_or_waived(collections: Database) -> None:
    c = collections.owner
    c.sql("""CREATE TABLE chunks AS SELECT 'wiki' AS folder, 'other' AS tenant_id,
                                           '{staff}'::text[] AS access_groups, 'open' AS body""")
    for arguments, column in ((", access_groups => ''", "tenant_id"), (", tenant => ''", "access_groups")):
        with fails("22023", column):
            c.sql(f"SELECT cc_protect('chunks', collection => 'folder'{arguments})")
    c.sql(
        "SELECT cc_protect('chunks', collection => 'folder', tenant => '', access_groups => 'access_groups')"
    )
    c.sql("SELECT cc_protect('chunks')")
    assert bodies_seen(collections, "ana") == set()
    assert bodies_seen(collections, "ana", access_groups=["staff"]) == {"open"}


def test_a_further_call_changes_only_what_it_names(kb: Database) -> None:
    kb.owner.sql("""
        CREATE TABLE notes (id int PRIMARY KEY, meta jsonb, who text, sharing jsonb);
        SELECT cc_protect('notes', document => $$meta ->> 'source'$$, owner => 'who',
                          access_control => 'sharing', kind => 'prompts', require_registered => true,
                          select_needs => 'list', graph => true)
    """)
    expected = kb.value(BINDING, "notes")
    for arguments, changes in (
        ("", {}),
        (", collection => 'id'", {"collection": "id"}),
        (", graph => false, kind => ''", {"graph": False, "kind": None}),
        (", document => '', require_registered => false", {"document": None, "require_registered": False}),
    ):
        kb.owner.sql(f"SELECT cc_protect('notes'{arguments})")
        expected |= changes
        assert kb.value(BINDING, "notes") == expected, arguments
    with fails("22023", "no fact"):
        kb.owner.sql("SELECT cc_protect('chunks', document => '', collection => '')")


def test_a_follower_keeps_its_parent_and_its_options(kb: Database) -> None:
    kb.owner.sql("""
        CREATE TABLE notes (chunk int, other int, "by whom" text, tenant_id text);
        CREATE TABLE rival (id int PRIMARY KEY, collection_id text); SELECT cc_protect('rival');
        SELECT cc_protect_by('notes', 'chunks', '{chunk}', readers_insert => true, author => 'by whom');
        SELECT cc_protect_by('notes', 'chunks', '{chunk, other}')
    """)
    assert kb.row("SELECT b.author, 'readers_insert' = ANY (b.flags) FROM cc.binding_of('notes') b") == (
        '"by whom"',
        True,
    )
    for call in (
        "cc_protect('notes')",
        "cc_protect_by('notes', 'rival', '{other}')",
        "cc_protect_by('rival', 'chunks', '{id}')",
    ):
        with fails("22023", "would no longer"):
            kb.owner.sql(f"SELECT {call}")
    with fails("22023", "access_groups"):
        kb.owner.sql("ALTER TABLE notes ADD access_groups text[]")


def test_a_column_gets_a_conventional_name_only_once_its_fact_is_waived_or_bound(kb: Database) -> None:
    for statement in "ADD access_groups text[]", "RENAME body TO tenant_id", "ADD sensitivity text":
        with fails("22023", "is not bound"):
            kb.sql(f"ALTER TABLE chunks {statement}")
    kb.sql("""
        SELECT cc_protect('chunks', access_groups => '');
        ALTER TABLE chunks ADD access_groups text[] DEFAULT '{staff}'
    """)
    assert bodies_seen(kb, "ana") == {"open"}
    kb.sql("SELECT cc_protect('chunks', access_groups => 'access_groups')")
    assert bodies_seen(kb, "ana") == set()


def test_a_column_that_an_earlier_release_left_unbound_is_reported_and_blocks_nothing(kb: Database) -> None:
    with unwatched(kb):
        kb.sql("ALTER TABLE chunks ADD tenant_id text")
    kb.sql("ALTER TABLE chunks ADD x int; SELECT cc_enforce('chunks')")
    kb.sql(kb.value("SELECT fix FROM cc_doctor() WHERE code = 'unbound_column'"))
    assert bodies_seen(kb, "ana") == set()


def test_a_binding_by_collection_alone_is_refused_while_a_document_has_rules(wiki: Database) -> None:
    wiki.owner.sql("SELECT cc_create_document('pay', 'wiki'), cc_deny('document:pay', 'user:ana', 'read')")
    with fails("22023", '"pay"'):
        wiki.owner.sql("SELECT cc_protect('chunks')")
    wiki.owner.sql("SELECT cc_protect('chunks', document => '')")
    assert bodies_seen(wiki, "ana") == {"open"}


def test_a_binding_that_can_fail_on_a_row_is_refused(db: Database) -> None:
    db.owner.sql("""
        CREATE TABLE t (m jsonb, s text, n int); CREATE DOMAIN short AS text CHECK (length(VALUE) < 9);
        CREATE FUNCTION number(text) RETURNS int LANGUAGE sql IMMUTABLE RETURN $1::int
    """)
    protect = "SELECT cc_protect('t', collection => %s)"
    for fact in (
        *("(m ->> 'f')::int", "(m -> 'f')::int", "s::uuid", "s::jsonb ->> 'f'", "s::short", "number(s)"),
        *("100 / n", "split_part(s, '/', n)", "regexp_replace('a', s, '')", "jsonb_array_length(m)"),
        "jsonb_path_query_first(m, 'strict $.f') #>> '{}'",
    ):
        with fails("22023", "can fail"):
            db.owner.sql(protect, fact)
    for fact in (
        *("m #>> '{a, b}'", "m['f'] ->> 0", "n::text", "n % 8", "'kb-' || lower(btrim(s))", "s::varchar(9)"),
        *(
            "substring(s FROM '^[a-z]+')",
            "CASE WHEN s LIKE 'a%' OR n IN (1, 2) THEN md5(s) ELSE nullif(s, '') END",
        ),
    ):
        db.owner.sql(protect, fact)
    db.owner.sql("CREATE INDEX ON t (((m ->> 'f')::int))")
    db.owner.sql(protect, "(m ->> 'f')::int")
    accept(db, "fallible_binding", "public.t")
    db.owner.sql(protect, "s::uuid")
