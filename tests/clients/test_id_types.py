"""Integers and uuids stand for ids, and every call that text made still resolves as it did."""

import asyncio
import random
from itertools import product
from uuid import UUID

import asyncpg
import psycopg
import pytest

from harness import Database, fails
from support.steps import bodies

USER = UUID("a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11")

# Every public function with the arguments that are ids, which are found here without the extension's help.
FUNCTIONS = """
    SELECT proname, proargnames[:pronargs], string_to_array(oidvectortypes(proargtypes), ', '),
           pronargs - pronargdefaults
    FROM pg_proc WHERE pronamespace = 'public'::regnamespace AND proname ^@ 'cc_' AND prosrc <> 'cc_ids'
      AND proname !~ '^cc_(protect|declare)' AND pronargs > 0 AND proargnames IS NOT NULL
    ORDER BY 1, 3
"""
IDS = {"id", "new_id", "user_id", "owner", "new_owner", "on_behalf_of", "external_user", "tenant", "partner"}
IDS |= {"parent", "collection", "integration", "document"}

# SQL for a value, by its kind. Each holds the argument's position, so that a mix-up shows.
STRINGS = {"literal": "'70{}'", "untyped": "%s", "text": "'70{}'::text", "varchar": "'70{}'::varchar"}
OTHERS = {"int2": "70{}::int2", "int4": "70{}", "int8": "70{}::int8", "uuid": "'{:0>29}70{}'::uuid"}


def calls(name, names, types, required):
    """Seeded calls, by position and by name, each with its kinds of id and its values in order."""
    ids = [
        n for n, of in enumerate(types) if of == "text" and names[n] in IDS and (name, n) != ("cc_apply", 0)
    ]
    choices = [[*STRINGS, *OTHERS] + ([] if n < required else [None]) for n in ids]
    mixes = list(product(*choices)) if ids else []
    for mix in random.Random(1).sample(mixes, min(len(mixes), 12 * len(ids) ** 2)):
        kinds = {n: kind for n, kind in zip(ids, mix, strict=True) if kind}
        given = {n: f"""{"'[]'" if names[n] == "pages" else "NULL"}::{types[n]}""" for n in range(required)}
        for n, kind in kinds.items():
            given[n] = (STRINGS | OTHERS)[kind].format(*([0, n] if kind == "uuid" else [n]))
        for by_position in {0, required, len(names)}:
            leading = next(n for n in range(by_position + 1) if n == by_position or n not in given)
            if name == "cc_list" and leading and kinds.get(0) in ("int2", "int4"):
                continue  # That is the permissions.
            listed = [sql if n < leading else f'"{names[n]}" => {sql}' for n, sql in sorted(given.items())]
            yield (
                f"{name}({', '.join(listed)})",
                {names[n]: kind for n, kind in kinds.items()},
                [f"70{n}" for n in kinds],
            )


@pytest.mark.newest_only
def test_any_mix_of_ids_reaches_the_function_that_takes_text(db: Database) -> None:
    wrong, tried = [], 0
    for name, *signature in db.sql(FUNCTIONS):
        for call, kinds, values in calls(name, *signature):
            untyped = [value for value, kind in zip(values, kinds.values(), strict=True) if kind == "untyped"]
            try:
                plan = "".join(db.column(f"EXPLAIN VERBOSE SELECT {call}", *untyped))
            except psycopg.Error as error:
                wrong.append((call, error.diag.message_primary))
                continue
            tried += 1
            places = [
                plan.find(f"{value}'") if f"{value}'" in plan else plan.find(f"({value})") for value in values
            ]
            # A converter has run by the time that there is a plan.
            if (-1 in places or places != sorted(places)) and not name.startswith("cc_from_"):
                wrong.append((call, plan))
    assert not wrong, "\n".join(
        map(str, {call.partition("(")[0] + problem[:12]: (call, problem) for call, problem in wrong}.values())
    )
    assert tried > 2000


@pytest.mark.newest_only
def test_every_call_that_resolves_without_the_overloads_resolves_alike_with_them(cluster, db):
    without = cluster.database()
    without.sql("UPDATE pg_proc SET proname = 'hidden_' || oid WHERE prosrc = 'cc_ids'")

    def plan(client, call):
        try:
            return client.column(f"EXPLAIN VERBOSE SELECT {call}", *[None] * call.count("%s"))
        except psycopg.Error as error:
            return error.sqlstate

    rng, resolved, wrong = random.Random(1), 0, []
    also = {"text": ["varchar", "name"], "integer": ["smallint"], "bigint": ["integer"]}
    for name, names, types, required in db.sql(FUNCTIONS):
        for _ in range(1000 if name == "cc_list" else (30 if types[0] == "regclass" else 10) * len(names)):
            untyped, leading = rng.choice([0, 0.5, 1]), rng.randint(0, len(names))
            listed = [
                ("" if n < leading else f'"{names[n]}" => ')
                + ("%s" if rng.random() < untyped else f"NULL::{rng.choice([of, of, *also.get(of, [])])}")
                for n, of in enumerate(types)
                if n < max(required, leading) or rng.random() < 0.3
            ]
            call = f"{name}({', '.join(listed)})"
            if isinstance(expected := plan(without, call), list):
                found = plan(db, call)
                # These may reach the function that takes text by another route.
                is_rerouted = name == "cc_list" or types[0] == "regclass"
                if not (isinstance(found, list) if is_rerouted else found == expected):
                    wrong.append(call)
                resolved += 1
    assert not wrong, "\n".join(wrong[:20])
    assert resolved > 2000


def test_a_drivers_own_types_name_the_same_things_as_text(db: Database) -> None:
    c = db.owner
    c.sql("SELECT cc_create_tenant(%s), cc_create_user(%s, tenant => %s)", 1, 2**40, 1)
    c.sql("SELECT cc_create_user(%s, 'tenant_viewer', %s), cc_create_group(%s, %s)", USER, "1", 3, 1)
    c.sql(
        "SELECT cc_create_collection(%s, tenant => %s), cc_create_collection(%s, %s, tenant => %s)",
        5,
        1,
        "six",
        5,
        "1",
    )
    c.sql("SELECT cc_create_document(%s, %s, %s, tenant => %s)", 70000, "six", USER, 1)
    c.sql("SELECT cc_allow(%s, %s, %s, tenant => %s)", "document:70000", f"user:{USER}", 1, 1)
    c.sql("SELECT cc_sync_external_user(%s, %s, %s, %s)", 5, USER, ["1", "2"], 1)
    c.sql("CREATE TABLE chunks AS SELECT 1 AS tenant_id, 70000 AS document_id, 'mine' AS body")
    c.sql("SELECT cc_protect('chunks')")
    assert c.sql("SELECT id, parent, owner FROM cc_resources ORDER BY id") == [
        ("5", None, None),
        ("70000", "six", str(USER)),
        ("six", "5", None),
    ]
    assert c.row(
        "SELECT cc_can(%s, %s, %s), cc_can(%s, 'read', %s)",
        "document:70000",
        1,
        USER,
        "document:70000",
        2**40,
    ) == (True, False)
    assert c.column("SELECT resource FROM cc_readable(%s)", USER) == ["document:70000"]
    assert c.column("SELECT resource FROM cc_list(collection => %s, tenant => %s)", 5, 1) == [
        "collection:six"
    ]
    assert c.sql("SELECT user_id, visible_rows FROM cc_preview('chunks', %s)", [USER]) == [(str(USER), 1)]
    for user, expected in (USER, {"mine"}), (2**40, set()):
        with db.app.transaction():
            db.app.sql("SELECT cc_act_as(%s)", user)
            assert bodies(db.app) == expected

    async def with_asyncpg():
        connection = await asyncpg.connect(db.url("owner"))
        found = await connection.fetchval("SELECT cc_can($1, $2, $3::uuid)", "document:70000", "read", USER)
        await connection.close()
        return found

    assert asyncio.run(with_asyncpg())


def test_checks_and_warnings_hold_whatever_the_type(db: Database) -> None:
    db.sql("SELECT cc_create_user(n) FROM generate_series(1, 2) n")
    db.app.sql("SELECT cc_act_as(1)")
    assert ["ends with this statement" in warning.message for warning in db.app.warnings] == [True]
    with fails("42501"):
        db.plain.sql("SELECT cc_act_as(1)")
    with fails("22004"):
        db.app.sql("SELECT cc_act_as(NULL::int)")
    for wrong in "1.0", "true", "now()", "ARRAY[1]":
        with fails("42883"):
            db.sql(f"SELECT cc_permissions('document:x', {wrong})")
    db.sql("DO $$ DECLARE n int := 1; BEGIN ASSERT NOT cc_can('document:x', 'read', n); END $$")
    db.sql("REVOKE EXECUTE ON FUNCTION cc_create_group(text, text) FROM PUBLIC")
    with fails("42501", "permission denied for function"):
        db.operator.sql("SELECT cc_create_group(1)")


def test_a_number_alone_is_still_the_permissions_of_cc_list(kb: Database) -> None:
    with kb.acting("ana") as c:
        for number in "1::int2", "1":
            assert c.column(f"SELECT resource FROM cc_list({number})") == ["collection:wiki"]


def test_no_cast_leads_unasked_to_a_type_that_is_not_the_extensions(db: Database) -> None:
    targets = db.column("""
        SELECT DISTINCT casttarget::regtype::text FROM pg_cast c JOIN pg_depend d ON d.objid = c.oid
        JOIN pg_extension e ON e.oid = refobjid
        WHERE classid = 'pg_cast'::regclass AND extname = 'chunk_clearance' AND castcontext <> 'e'
    """)
    assert {"cc.any_id"} <= set(targets) and all(target.startswith("cc.") for target in targets)


@pytest.mark.parametrize(
    "ids", [[7, 8], [7, 2**40], [USER], ["7", "8"]], ids=["int2", "int8", "uuid", "text"]
)
def test_arrays_of_ids_need_no_cast(db: Database, ids: list[object]) -> None:
    c, texts = db.owner, sorted(map(str, ids))
    c.sql("SELECT cc_create_user(id::text) FROM unnest(%s::text[]) id", ["1", *texts])
    c.sql("""
        SELECT cc_create_connection('wiki'), cc_create_tenant(5);
        CREATE TABLE notes (id serial PRIMARY KEY, owner_id text, access_control jsonb);
        INSERT INTO notes VALUES (DEFAULT, 1);
        SELECT cc_protect('notes')
    """)
    c.sql("SELECT cc_sync_external_user(%s, %s, %s)", "wiki", "x", ids)
    assert sorted(c.value("SELECT groups FROM cc_external_users")) == texts
    for table in "'notes'", "'notes'::regclass", "'notes'::text", "'notes'::varchar":
        assert sorted(c.column(f"SELECT user_id FROM cc_preview({table}, %s)", ids)) == texts
    assert c.sql("SELECT FROM cc_preview(%s, tenant => %s)", "notes", 5) == []
    assert c.column("SELECT resource FROM cc_readable(%s, access_groups => %s)", "1", ids) == [
        "collection:wiki"
    ]
    with c.transaction():
        c.sql("SELECT cc_act_as(%s, %s)", 1, ids)
        assert sorted(c.value("SELECT access_groups FROM cc_whoami()")) == texts
        assert sorted(c.column("SELECT recipient FROM cc_share_copy(%s, %s, %s)", "notes", 1, ids)) == texts

    async def with_asyncpg():
        """It takes each parameter's type from the query, where an untyped one is still text."""
        connection = await asyncpg.connect(db.url("owner"))
        cast = {int: "::bigint[]", UUID: "::uuid[]", str: ""}[type(ids[0])]
        rows = await connection.fetch(
            f"SELECT user_id FROM cc_preview($1, $2{cast}, $3)", "notes", ids, "default"
        )
        await connection.execute("SELECT cc_act_as($1::int, $2, tenant => $3)", 1, texts, "default")
        await connection.close()
        return sorted(row[0] for row in rows)

    assert asyncio.run(with_asyncpg()) == texts


def test_a_tables_name_is_still_bound_when_a_view_is_made(kb: Database) -> None:
    kb.sql(
        "CREATE VIEW seen AS SELECT * FROM cc_preview('chunks', '{ana}'); ALTER TABLE chunks RENAME TO pages"
    )
    assert kb.column("SELECT visible_rows FROM seen") == [1]


def test_a_service_may_sign_up_plain_users_once_that_is_allowed(db: Database) -> None:
    with fails("42501"):
        db.app.sql("SELECT cc_create_user(%s)", 1)
    db.operator.sql("SELECT cc_set_option('allow_sign_up', true), cc_create_tenant('acme')")
    db.app.sql("SELECT cc_create_user(%s), cc_create_user(%s, 'tenant_user', 'acme')", 1, USER)
    assert db.sql("SELECT role, tenant FROM cc_users ORDER BY id") == [
        ("tenant_viewer", "default"),
        ("tenant_user", "acme"),
    ]
    for refused in (
        *(f"cc_create_user(2, '{role}')" for role in ("tenant_admin", "partner_admin", "super_admin")),
        "cc_alter_user(1, 'tenant_admin')",
        "cc_act_as(1), cc_create_user(2)",
    ):
        with fails("42501"):
            db.app.sql(f"SELECT {refused}")
    with fails("42501"):
        db.plain.sql("SELECT cc_create_user(2)")
    with fails("42710"):
        db.app.sql("SELECT cc_create_user(1)")
