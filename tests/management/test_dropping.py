"""cc_drop, purge and tombstones, and that neither dropping nor registering launders rows."""

import pytest

from harness import Database, fails
from support.steps import apply, bodies, bodies_seen, mask, run, run_as

PURGE_WIKI = "SELECT cc_drop('collection:wiki', purge => true)"


def test_a_resource_with_children_or_rows_is_refused_without_purge(kb: Database) -> None:
    kb.sql("""SELECT cc_create_document('guide', 'wiki'), cc_create_collection('top'),
                     cc_create_document('empty', 'top')""")
    for reference in ("document:guide", "collection:vault", "collection:top"):
        with fails("2BP01", "purge"):
            kb.operator.sql("SELECT cc_drop(%s)", reference)
    kb.operator.sql("SELECT cc_drop('document:empty'), cc_drop('collection:top')")
    assert (mask(kb, "admin", "collection:top"), mask(kb, "admin", "collection:vault")) == (0, 255)


def test_purge_deletes_the_subtrees_rows_from_every_protected_table_and_no_other(kb: Database) -> None:
    kb.owner.sql("""
        SELECT cc_create_collection('folder', 'wiki'), cc_create_document('deep', 'folder');
        CREATE TABLE documents (document_id text PRIMARY KEY, body text);
        CREATE TABLE pages (document_id text REFERENCES documents, body text);
        INSERT INTO documents VALUES ('deep', 'gone'), ('folder', 'kept');
        INSERT INTO pages TABLE documents;
        CREATE TABLE unprotected AS TABLE pages;
        SELECT cc_protect('documents'), cc_protect('pages')
    """)
    kb.sql("INSERT INTO chunks VALUES (3, NULL, 'folder', 'gone'), (4, 'deep', NULL, 'gone')")
    run_as(kb, "ana", PURGE_WIKI)
    assert [bodies(kb, table) for table in ("chunks", "documents", "pages", "unprotected")] == [
        {"secret"},
        {"kept"},
        {"kept"},
        {"gone", "kept"},
    ]
    assert mask(kb, "admin", "document:deep") == 0


def test_a_purge_that_a_foreign_key_blocks_changes_nothing_and_quotes_no_row(kb: Database) -> None:
    kb.sql("INSERT INTO chunks VALUES (4711, NULL, 'wiki', 'cited')")
    kb.owner.sql("CREATE TABLE citations (chunk int REFERENCES chunks); INSERT INTO citations VALUES (4711)")
    with fails("2BP01") as e:
        run_as(kb, "ana", PURGE_WIKI)
    assert "4711" not in e.text
    assert bodies_seen(kb, "ana") == {"open", "cited"}


def test_dropping_needs_delete_on_everything_removed(kb: Database) -> None:
    kb.sql(
        "SELECT cc_create_document('classified', 'wiki'), cc_set_inheritance('document:classified', false)"
    )
    with fails("42501") as e:
        run_as(kb, "ana", PURGE_WIKI)
    assert "classified" not in e.text
    kb.sql("SELECT cc_allow('document:classified', 'user:ana', 'delete')")
    run_as(kb, "ana", PURGE_WIKI)
    assert bodies(kb) == {"secret"}


def test_purge_does_not_let_an_end_user_delete_rows_above_their_clearance(collections: Database) -> None:
    db = collections
    db.owner.sql("""
        SELECT cc_create_compartment('legal'), cc_create_scope('Legal', '{legal}', 'internal'),
               cc_add_member('scope:Legal', 'user:ana');
        CREATE TABLE chunks (collection_id text, compartment text, sensitivity text, body text);
        INSERT INTO chunks VALUES ('wiki', 'legal', 'public', 'low'), ('wiki', 'legal', 'restricted', 'high');
        SELECT cc_protect('chunks')
    """)
    with fails("42501"):
        run_as(db, "ana", PURGE_WIKI)
    db.sql("SELECT cc_alter_scope('Legal', max_sensitivity => 'restricted')")
    run_as(db, "ana", PURGE_WIKI)
    assert bodies(db) == set()


def test_purge_under_an_old_snapshot_removes_rows_that_came_later(kb: Database) -> None:
    with kb.acting("ana", isolation="repeatable read") as c:
        kb.sql("INSERT INTO chunks VALUES (3, NULL, 'wiki', 'late')")
        with fails("2BP01"), c.transaction():
            c.sql("DELETE FROM chunks; SELECT cc_drop('collection:wiki')")
        c.sql(PURGE_WIKI)
    assert bodies(kb) == {"secret"}


def test_rows_that_carry_a_dropped_id_are_hidden_until_an_admin_uses_it_again(kb: Database) -> None:
    run_as(kb, "ana", "SELECT cc_create_document('old', 'wiki'), cc_drop('document:old')")
    with fails("42501"):
        run(kb, "ana", "INSERT INTO chunks VALUES (3, 'old', 'wiki', 'stale')")
    with fails("42501"):
        run_as(kb, "ana", "SELECT cc_create_document('old', 'wiki')")
    kb.sql("INSERT INTO chunks VALUES (3, 'old', 'wiki', 'stale')")
    assert bodies_seen(kb, "admin") == {"open", "secret"}
    run_as(kb, "admin", "SELECT cc_create_document('old', 'wiki')")
    assert bodies_seen(kb, "ana") == {"open", "stale"}


def test_a_recreated_name_has_nothing_of_the_old_one(kb: Database) -> None:
    kb.operator.sql("""
        SELECT cc_create_group('team'), cc_add_member('group:team', 'user:bob'),
               cc_allow('collection:wiki', 'group:team', 'read'), cc_take_ownership('collection:vault', 'ana')
    """)
    assert bodies_seen(kb, "ana") == bodies_seen(kb, "bob") == {"open", "secret"}
    kb.operator.sql("""SELECT cc_drop('user:ana'), cc_create_user('ana'), cc_drop('group:team'),
                              cc_create_group('team'), cc_add_member('group:team', 'user:bob')""")
    assert (bodies_seen(kb, "ana"), bodies_seen(kb, "bob")) == (set(), {"secret"})
    kb.operator.sql("SELECT cc_drop('collection:vault', true), cc_create_collection('vault')")
    assert mask(kb, "bob", "collection:vault") == 0


def test_a_dropped_compartment_or_scope_opens_nothing(staff: Database) -> None:
    staff.owner.sql("""
        SELECT cc_create_compartment('legal'), cc_create_scope('Legal', '{legal}', 'public'),
               cc_add_member('scope:Legal', 'user:ana'), cc_create_connection('law', 'legal', 'public');
        CREATE TABLE chunks AS SELECT 'legal' AS compartment, 'public' AS sensitivity, 'row' AS body;
        SELECT cc_protect('chunks')
    """)
    with fails("2BP01"):
        staff.operator.sql("SELECT cc_drop('compartment:legal', purge => true)")
    staff.operator.sql("SELECT cc_drop('collection:law'), cc_drop('compartment:legal')")
    assert bodies_seen(staff, "ana") == set()
    staff.operator.sql("SELECT cc_create_compartment('legal')")
    assert bodies_seen(staff, "ana") == set()
    staff.operator.sql("SELECT cc_alter_scope('Legal', '{legal}')")
    assert bodies_seen(staff, "ana") == {"row"}
    staff.operator.sql("SELECT cc_drop('scope:Legal')")
    assert bodies_seen(staff, "ana") == set()


@pytest.mark.parametrize("group", ["outer", "middle", "inner"])
def test_a_group_through_which_a_deny_reaches_anyone_needs_purge(kb: Database, group: str) -> None:
    kb.sql("""
        SELECT cc_create_group(g) FROM unnest('{outer, middle, inner, empty}'::text[]) g;
        SELECT cc_add_member('group:outer', 'group:middle'), cc_add_member('group:middle', 'group:inner'),
               cc_add_member('group:outer', 'group:empty'), cc_add_member('group:inner', 'user:ana'),
               cc_deny('collection:wiki', 'group:outer', 'read')
    """)
    kb.operator.sql("SELECT cc_drop('group:empty')")
    with fails("2BP01", "purge"):
        kb.operator.sql("SELECT cc_drop(%s)", f"group:{group}")
    assert bodies_seen(kb, "ana") == set()
    kb.operator.sql("SELECT cc_drop(%s, purge => true)", f"group:{group}")
    assert bodies_seen(kb, "ana") == {"open"}


def test_registering_an_id_that_rows_carry_needs_change_permissions_over_them(kb: Database) -> None:
    kb.sql("""SELECT cc_allow('collection:vault', 'user:ana', 'ingest');
              INSERT INTO chunks VALUES (3, 'stray', NULL, 'stray'), (4, NULL, 'unmade', 'unmade')""")
    for call in (
        "cc_create_document('plan', 'wiki')",
        "cc_create_document('plan', 'vault')",
        "cc_create_document('stray', 'wiki')",
        "cc_create_collection('unmade', 'wiki')",
        "cc_create_connection('unmade')",
    ):
        with fails("42501") as e:
            run_as(kb, "ana", f"SELECT {call}")
        assert "vault" not in e.text
    run_as(kb, "ana", "SELECT cc_create_document('guide', 'wiki')")
    assert (bodies_seen(kb, "ana"), bodies_seen(kb, "bob")) == ({"open"}, {"secret"})


def test_registering_an_id_never_lifts_the_label_of_its_rows(kb: Database) -> None:
    kb.sql("""
        SELECT cc_create_compartment('legal'), cc_create_scope('Legal', '{legal}', 'public'),
               cc_create_connection('law', 'legal', 'public');
        INSERT INTO chunks VALUES (3, 'brief', 'law', 'brief')
    """)
    with fails("42501"):
        run_as(kb, "admin", "SELECT cc_create_document('brief', 'wiki')")
    run_as(kb, "admin", "SELECT cc_create_document('brief', 'law')")
    assert bodies_seen(kb, "admin") == {"open", "secret"}


def test_a_purge_is_refused_if_the_tables_trigger_keeps_the_rows(kb: Database) -> None:
    kb.owner.sql("""
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
        CREATE TRIGGER keep BEFORE DELETE ON chunks FOR EACH ROW EXECUTE FUNCTION keep()
    """)
    with fails("2BP01"):
        kb.operator.sql(PURGE_WIKI)
    assert bodies_seen(kb, "ana") == {"open"}


def test_an_old_snapshot_cannot_refer_to_what_was_dropped_since(collections: Database) -> None:
    db = collections
    db.sql("SELECT cc_create_group('team'), cc_create_compartment('legal'), cc_create_tenant('acme')")
    for dropped, call in {
        "collection:vault": "cc_create_document('new', 'vault')",
        "user:bob": "cc_take_ownership('collection:wiki', 'bob')",
        "group:team": "cc_deny('collection:wiki', 'group:team', 'read')",
        "compartment:legal": "cc_create_connection('new', 'legal', 'public')",
        "tenant:acme": "cc_create_user('new', tenant => 'acme')",
    }.items():
        with fails("40001"), db.operator.transaction("repeatable read") as c:
            c.sql("SELECT")
            db.sql("SELECT cc_drop(%s)", dropped)
            c.sql(f"SELECT {call}")


def test_the_rows_of_what_was_pruned_below_count_as_a_collections(kb: Database) -> None:
    kb.owner.sql("""
        CREATE TABLE pages (document_id text, body text); SELECT cc_protect('pages');
        SELECT cc_create_collection(c, owner => 'ana') FROM unnest('{top, bare}'::text[]) c;
        SELECT cc_create_collection('sub', 'top'), cc_create_document('empty', 'bare');
        SELECT cc_create_document(d, 'sub') FROM unnest('{deep, moved}'::text[]) d;
    """)
    kb.sql("INSERT INTO pages VALUES ('deep', 'gone'), ('moved', 'kept')")
    pruned = ("document:deep", "document:moved", "document:empty", "collection:sub")
    apply(kb, {"removed": [{"reference": reference} for reference in pruned]})
    apply(kb, {"documents": [{"id": "moved", "collection": "wiki"}]})
    with fails("2BP01", "purge"):
        kb.operator.sql("SELECT cc_drop('collection:top')")
    with fails("42501", "every row"):
        run_as(kb, "ana", "SELECT cc_drop('collection:top', purge => true)")
    run_as(kb, "ana", "SELECT cc_drop('collection:bare', purge => true)")
    run_as(kb, "admin", "SELECT cc_drop('collection:top', purge => true)")
    assert bodies(kb, "pages") == {"kept"}
