"""Each index that the doctor asks for can be built and is used, and it asks for none where one serves."""

import pytest

from harness import Database

VIRTUAL = pytest.mark.min_version(18)

ROWS = """
    INSERT INTO t (meta, n, name) SELECT jsonb_build_object('folder', n::text), n, n
    FROM generate_series(1, 3000) n;
    ANALYZE t
"""


def fixes(db: Database, code: str = "no_index") -> list[str]:
    return db.operator.column("SELECT fix FROM cc_doctor() WHERE code = %s", code)


def is_narrowed(db: Database) -> bool:
    with db.acting("ana") as c:
        return "cc.candidates" in c.plan("SELECT * FROM t")


def virtual(definition: str, expression: str) -> str:
    return f", folder {definition} GENERATED ALWAYS AS ({expression}) VIRTUAL"


@pytest.mark.parametrize(
    ("columns", "fact", "own_index"),
    [
        pytest.param(virtual("text", "meta ->> 'folder'"), "folder", "(meta ->> 'folder')", marks=VIRTUAL),
        pytest.param(virtual("text", "name"), "folder", "name", marks=VIRTUAL),
        pytest.param(virtual("bigint", "n"), "folder", "(n::bigint)", marks=VIRTUAL),
        pytest.param(virtual("varchar(9)", "meta ->> 'folder'"), "folder", None, marks=VIRTUAL),
        pytest.param(virtual('text COLLATE "C"', "meta ->> 'folder'"), "lower(folder)", None, marks=VIRTUAL),
        ("", "name::text", "name text_pattern_ops, n"),
        ("", "meta ->> lower('FOLDER')", "(meta ->> 'folder') COLLATE \"C\" DESC"),
        ("", "folder_of(meta)", "(meta ->> 'folder')"),
    ],
)
def test_the_fix_and_any_other_index_that_serves_satisfy_it(
    db: Database, columns: str, fact: str, own_index: str | None
) -> None:
    db.operator.sql("SELECT cc_create_user('ana'), cc_create_collection('1', owner => 'ana')")
    db.owner.sql(f"""
        CREATE FUNCTION folder_of(jsonb) RETURNS text LANGUAGE sql IMMUTABLE RETURN $1 ->> 'folder';
        CREATE TABLE t (meta jsonb, n int, name varchar{columns}); {ROWS};
        CREATE INDEX ON t (n, name, (meta ->> 'folder')); CREATE INDEX ON t USING hash (name)
    """)
    db.owner.sql("SELECT cc_protect('t', collection => %s)", fact)
    (fix,) = fixes(db)
    assert not is_narrowed(db)

    for index in [fix, *[f"CREATE INDEX ON t ({own_index})"] * bool(own_index)]:
        db.owner.sql(index.replace("INDEX ON", "INDEX tried ON"))
        assert (fixes(db), is_narrowed(db)) == ([], True), index
        db.owner.sql("DROP INDEX tried")


def test_the_fix_covers_children_and_partitions_and_no_constant(db: Database) -> None:
    db.owner.sql("""
        CREATE TABLE t (collection_id text); CREATE TABLE child () INHERITS (t);
        CREATE TABLE p (collection_id text) PARTITION BY LIST (collection_id);
        CREATE TABLE part PARTITION OF p DEFAULT;
        SELECT cc_protect('t'), cc_protect('p', collection => 'collection_id', document => $$lower('A')$$)
    """)
    assert len(fixes(db)) == 2

    db.owner.sql("".join(fixes(db)))

    assert fixes(db) == []


def test_a_reference_needs_an_index_that_compares_as_its_parents_key_does(db: Database) -> None:
    db.owner.sql("""
        CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE t (id text COLLATE loose PRIMARY KEY, tenant_id text); SELECT cc_protect('t');
        CREATE TABLE notes (about text); CREATE INDEX ON notes (about);
        SELECT cc_protect_by('notes', 't', '{about}')
    """)
    (fix,) = fixes(db)
    assert "loose" in fix

    db.owner.sql(fix)

    assert fixes(db) == []


@VIRTUAL
@pytest.mark.slow
@pytest.mark.pgvector
def test_the_other_kinds_of_index_take_a_virtual_column_too(db: Database) -> None:
    db.owner.sql("""
        CREATE TABLE t (meta jsonb, embedding vector(2),
                        tenant_id text GENERATED ALWAYS AS (meta ->> 'tenant') VIRTUAL,
                        access_groups jsonb GENERATED ALWAYS AS (meta -> 'groups') VIRTUAL);
        INSERT INTO t SELECT '{"tenant": "default"}', ARRAY[n, 1] FROM generate_series(1, 10001) n;
        ANALYZE t; SELECT cc_protect('t')
    """)
    advice = fixes(db) + fixes(db, "no_vector_index")
    assert len(advice) == 3

    db.owner.sql("".join(advice))

    assert db.operator.sql("SELECT * FROM cc_doctor()") == []
