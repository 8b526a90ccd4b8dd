"""Graphs: edges need both ends, and writes need graph_edit and are audited."""

import pytest

from harness import Database, fails
from support.steps import ask, run, seen

WALK = """
    WITH RECURSIVE walk(id) AS (SELECT 1 UNION SELECT e.target FROM walk w JOIN edges e ON e.source = w.id)
    SELECT id FROM walk ORDER BY id
"""
EDITS = (
    "SELECT actor_user_id, db_role, resource_id FROM cc_audit_log WHERE action = 'graph.edited' ORDER BY id"
)


@pytest.fixture
def graph(library: Database) -> Database:
    """1 > 2 > 3 > 4 > 1, where only ana reads 3. All three viewers are managers of `wiki`."""
    library.owner.sql("""
        CREATE TABLE nodes (id int PRIMARY KEY, collection_id text, name text);
        CREATE TABLE edges (id int, source int, target int, name text);
        INSERT INTO nodes VALUES (1, 'wiki'), (2, 'wiki'), (3, 'hr'), (4, 'wiki');
        INSERT INTO edges VALUES (12, 1, 2), (23, 2, 3), (34, 3, 4), (41, 4, 1), (10, 1, NULL), (19, 1, 9);
        SELECT cc_protect('nodes', graph => true);
        SELECT cc_protect_by('edges', 'nodes', '{source, target}', graph => true);
        SELECT cc_allow('collection:wiki', 'tenant', 'manager');
        SELECT cc_create_user('curator'), cc_create_role('curators', '{graph_edit}');
        SELECT cc_add_member('role:curators', 'user:curator');
    """)
    return library


def test_an_edge_needs_both_ends(graph: Database) -> None:
    assert seen(graph, "ana", "edges") == [12, 23, 34, 41]
    assert seen(graph, "bob", "edges") == [12, 41]


def test_a_traversal_neither_returns_nor_passes_through_a_hidden_node(graph: Database) -> None:
    assert ask(graph, "ana", WALK) == [1, 2, 3, 4]
    assert ask(graph, "bob", WALK) == [1, 2]


def test_writes_need_graph_edit_in_place_of_ingest_and_manage(graph: Database) -> None:
    for insert in ("INSERT INTO nodes VALUES (5, 'wiki')", "INSERT INTO edges VALUES (15, 1, 5)"):
        with fails("42501"):
            run(graph, "bob", insert)
        assert run(graph, "curator", insert) == 1
    for table, key in (("edges", 15), ("nodes", 5)):
        for write in (f"UPDATE {table} SET name = 'x'", f"DELETE FROM {table}"):
            with fails("42501"):
                run(graph, "bob", write)
            assert run(graph, "curator", f"{write} WHERE id = {key}") == 1


def test_graph_edit_does_not_stand_in_for_the_acl(graph: Database) -> None:
    graph.operator.sql("SELECT cc_allow('collection:hr', 'user:curator', 'viewer')")
    for insert in ("nodes VALUES (5, 'hr')", "edges VALUES (13, 1, 3)", "edges VALUES (31, 3, 1)"):
        with fails("42501"):
            run(graph, "curator", f"INSERT INTO {insert}")
    with fails("42501"):
        run(graph, "curator", "DELETE FROM edges WHERE id = 23")
    assert run(graph, "curator", "DELETE FROM edges WHERE id IN (12, 41)") == 2


def test_edges_alone_can_be_the_graph(graph: Database) -> None:
    graph.owner.sql("SELECT cc_protect('nodes', graph => false)")
    with fails("42501"):
        run(graph, "bob", "INSERT INTO edges VALUES (14, 1, 4)")
    assert run(graph, "curator", "INSERT INTO edges VALUES (14, 1, 4)") == 1


def test_each_writing_statement_is_audited_once(graph: Database) -> None:
    with graph.acting("curator") as c:
        c.sql("INSERT INTO nodes VALUES (5, 'wiki'), (6, 'wiki')")
        c.sql("UPDATE edges SET name = 'x'")
        c.sql("SELECT * FROM edges")
        with c.transaction(rollback=True):
            c.sql("DELETE FROM edges")
        c.sql("DELETE FROM nodes WHERE id > 4")
    with graph.acting("admin") as c:
        assert c.sql(EDITS) == [("curator", "app", f"public.{name}") for name in ("nodes", "edges", "nodes")]


def test_a_write_straight_to_a_partition_is_audited(graph: Database) -> None:
    graph.owner.sql("""
        CREATE TABLE facts (id int, collection_id text) PARTITION BY RANGE (id);
        SELECT cc_protect('facts', graph => true);
        CREATE TABLE facts_all PARTITION OF facts DEFAULT;
    """)
    for table in ("facts", "facts_all"):
        run(graph, "curator", f"INSERT INTO {table} VALUES (1, 'wiki')")
    assert len(graph.operator.sql(EDITS)) == 2


def test_an_admin_sees_who_edited_their_graph_from_another_tenant(graph: Database) -> None:
    graph.operator.sql("SELECT cc_allow('collection:wiki', 'user:partner', 'editor', tenant => 'default')")
    run(graph, "partner", "INSERT INTO nodes VALUES (5, 'wiki')")
    with graph.acting("admin") as c:
        assert c.sql(EDITS) == [("partner", "app", "public.nodes")]
