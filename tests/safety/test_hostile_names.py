"""Quotes, newlines and SQL in ids, table names and column names stay text."""

import json
from collections.abc import Iterator

import pytest
from psycopg.sql import SQL, Identifier, Literal

from harness import Client, Database, fails
from support.ddl import unwatched

NAMES = {
    "sql": "x'); DROP TABLE canary; --\"; DROP TABLE canary; --",
    "escapes": 'a\\\'\n"{b,NULL}" %s %1$I $1 $$ /* :é😀\\',
    "keywords": "t ON DELETE CASCADE AND (true) OR",
}


def quoted(*parts: str) -> str:
    return Identifier(*parts).as_string()


def call(client: Client, function: str, *arguments: object, **named: object) -> list[tuple[object, ...]]:
    slots = ["%s"] * len(arguments) + [f"{name} => %s" for name in named]
    return client.sql(f"SELECT * FROM {function}({', '.join(slots)})", *arguments, *named.values())


@pytest.fixture(params=NAMES.values(), ids=NAMES)
def name(request: pytest.FixtureRequest, db: Database) -> Iterator[str]:
    db.owner.sql("CREATE TABLE canary ()")
    db.sql(f"CREATE SCHEMA {quoted(request.param)} AUTHORIZATION owner")
    db.sql(f"GRANT USAGE ON SCHEMA {quoted(request.param)} TO app")
    yield request.param
    assert db.value("SELECT to_regclass('canary') IS NOT NULL")


def test_as_ids_of_every_kind(db: Database, name: str) -> None:
    o = db.owner
    o.sql("CREATE TABLE t (tenant_id text, collection_id text, document_id text, access_groups text[])")
    o.sql("INSERT INTO t VALUES (%s, %s, %s, %s), (%s, 'other', 'x', NULL)", name, name, name, [name], name)
    call(o, "cc_create_tenant", name, name)
    for kind in "user", "group", "unit", "compartment":
        call(o, f"cc_create_{kind}", name, tenant=name)
    call(o, "cc_create_scope", name, [name], "public", tenant=name)
    call(o, "cc_create_collection", name, compartment=name, sensitivity="public", tenant=name)
    call(o, "cc_create_collection", "twin", compartment=name, sensitivity="public", tenant=name)
    for container in "group", "scope", "unit":
        call(o, "cc_add_member", f"{container}:{name}", f"user:{name}")
    call(o, "cc_allow", f"collection:{name}", f"group:{name}", "viewer", tenant=name)
    assert call(o, "cc_register_rows", "t") == [(1, 2)]
    o.sql("SELECT cc_protect('t'); SELECT cc_set_option('log_reads', true)")

    mark = db.server.log_position()
    with db.acting(name, access_groups=[name]) as c:
        assert c.column("SELECT document_id FROM t") == [name]
        assert c.column("SELECT resource_id FROM cc_list(%s)", name) == [name]
    (line,) = [line for line in db.server.log(mark).splitlines() if "cc.read" in line]
    assert json.loads(line[line.index("{") :])["user_id"] == name

    assert o.sql("SELECT * FROM cc_apply(cc_export())") == []
    for home in "twin", name:
        call(o, "cc_move", f"document:{name}", home, tenant=name)
        assert db.column("SELECT collection_id FROM t WHERE document_id = %s", name) == [home]
    call(o, "cc_drop", f"collection:{name}", purge=True, tenant=name)
    assert db.column("SELECT document_id FROM t") == ["x"]
    call(o, "cc_drop", f"tenant:{name}", purge=True)
    assert db.sql("TABLE t") == []
    assert o.column("SELECT resource_id FROM cc_audit_log WHERE action = 'user.dropped'") == [name]


def test_as_schemas_tables_and_columns(db: Database, name: str) -> None:
    o, parent, child = db.owner, quoted(name, name), quoted(name, name + "2")
    key, doc, coll, owner, sharing = columns = [name + suffix for suffix in "kdcos"]
    o.sql(f"""
        CREATE TABLE {parent} ({" text, ".join(map(quoted, columns))} jsonb, PRIMARY KEY ({quoted(key)}));
        CREATE TABLE {child} ({quoted(key)} text);
        INSERT INTO {parent} VALUES ({Literal(name).as_string()}, 'page', 'wiki', 'admin', '{{}}');
        INSERT INTO {child} VALUES ({Literal(name).as_string()});
        SELECT cc_create_user('admin', 'tenant_admin'), cc_create_collection('other')
    """)
    call(o, "cc_create_user", name)
    call(o, "cc_protect", parent, doc, coll, owner=owner, access_control=sharing, enforce=False)
    assert call(o, "cc_register_rows", parent, default_access="tenant") == [(1, 1)]
    assert call(o, "cc_preview", parent, ["admin"]) == [("admin", 1, 1)]
    call(o, "cc_enforce", parent)
    call(o, "cc_protect_by", child, parent, [key])

    with db.acting("admin") as c:
        assert c.value(f"SELECT cc_can_write(r) FROM {child} r")
        assert c.affected(f"INSERT INTO {parent} VALUES ('new', 'page', 'wiki', 'admin', '{{}}')") == 1
        ((_, copy),) = call(c, "cc_share_copy", parent, name, [name])
    with db.acting(name) as c:
        assert c.column(f"SELECT {quoted(key)} FROM {parent}") == [copy]
        assert c.sql(f"TABLE {child}") == []
    with fails("42501", "cannot be changed"), db.acting("admin") as c:
        c.sql(f"UPDATE {parent} SET {quoted(doc)} = 'another'")
    call(o, "cc_move", "document:page", "other")
    assert set(db.column(f"SELECT {quoted(coll)} FROM {parent}")) == {"other"}
    call(o, "cc_drop", "collection:other", purge=True)
    call(o, "cc_unprotect", child)
    call(o, "cc_unprotect", parent)
    assert o.sql(f"TABLE {parent}") == o.sql(f"TABLE {child}") == []


def test_in_the_fixes_of_the_doctor(db: Database, name: str) -> None:
    table, folders, bare = quoted(name, name), quoted(name, name + "f"), quoted(name)
    cascade = f"""ALTER TABLE {table} ADD CONSTRAINT {bare}
                  FOREIGN KEY ({bare}) REFERENCES {folders} ON DELETE CASCADE"""
    db.sql(f"""
        CREATE TABLE {folders} (id text PRIMARY KEY); INSERT INTO {folders} VALUES ('wiki');
        CREATE TABLE {table} ({bare} text); INSERT INTO {table} VALUES ('wiki');
        {cascade}; CREATE VIEW {bare} AS TABLE {table}
    """)
    call(db, "cc_protect", table, collection=name)
    assert set(db.column("SELECT code FROM cc_doctor()")) == {"no_index", "unresolved_rows"}
    with unwatched(db):
        db.sql(f"""
            ALTER TABLE {table} DROP CONSTRAINT {bare}; {cascade};
            CREATE OR REPLACE VIEW {bare} AS TABLE {table};
            CREATE MATERIALIZED VIEW {quoted(name + "m")} AS TABLE {table};
            CREATE RULE {bare} AS ON INSERT TO {folders} DO ALSO DELETE FROM {table};
            CREATE FUNCTION {bare}() RETURNS bigint SECURITY DEFINER RETURN (SELECT count(*) FROM {table});
            CREATE ROLE {bare} BYPASSRLS IN ROLE pg_read_all_data; CREATE ROLE {quoted(name + "r")}
        """)
    db.sql(SQL("SELECT cc_create_user('ana'), cc_map_role({}, 'ana')").format(Literal(name + "r")))
    db.sql(f"DROP OWNED BY {quoted(name + 'r')}; DROP ROLE {quoted(name + 'r')}")

    findings = db.sql("SELECT code, fix FROM cc_doctor()")
    assert {code for code, _ in findings} == {
        *("bypassing_role", "cascade", "definer_function", "materialized_view", "rule", "view"),
        *("no_index", "stale_mapping", "unresolved_rows"),
    }
    for _, fix in findings:
        db.sql(fix)
    assert db.sql("SELECT * FROM cc_doctor()") == []


def test_with_standard_conforming_strings_off(db: Database, name: str) -> None:
    o = db.connect("owner", options="-c standard_conforming_strings=off")
    o.sql("CREATE TABLE t (meta jsonb, n int)")
    o.sql("INSERT INTO t VALUES (%s, 1), (%s, 2)", {name: name}, {name: "other"})
    call(o, "cc_define_kind", name)
    call(o, "cc_create_user", "ana")
    call(o, "cc_create_connection", name)
    fact = "meta ->> " + Literal(name).as_string()
    call(o, "cc_protect", "t", collection=fact, access_control="NULL::jsonb", kind=name)
    with o.acting("ana"):
        assert o.sql("SELECT n, cc_can_read(t) FROM t") == [(1, True)]
    call(o, "cc_drop", f"collection:{name}", purge=True)
    assert db.column("SELECT n FROM t") == [2]


@pytest.mark.parametrize("word", ["r", "g", "child", "parent", "cc parent", "rows", "document", "gone", "c"])
@pytest.mark.newest_only
def test_names_that_the_extension_uses_as_aliases(db: Database, word: str) -> None:
    t = column = quoted(word)
    db.owner.sql(f"""
        CREATE TABLE {t} ({column} text PRIMARY KEY, collection_id text, owner_id text, access_control jsonb);
        CREATE TABLE follower ({column} text);
        INSERT INTO {t} VALUES ('k', 'wiki', 'admin', NULL); INSERT INTO follower VALUES ('k'), ('dangling');
        SELECT cc_create_user('admin', 'tenant_admin'), cc_create_collection('wiki'), cc_protect('{t}');
        SELECT cc_protect_by('follower', '{t}', ARRAY['{word}'])
    """)
    with db.acting("admin") as c:
        assert c.column("TABLE follower") == ["k"]
        assert len(call(c, "cc_share_copy", t, "k", ["admin"])) == 1
    assert call(db.owner, "cc_preview", t) == [("admin", 2, 2)]
    db.owner.sql("SELECT cc_drop('collection:wiki', purge => true)")
    assert db.column("TABLE follower") == ["dangling"]
