"""An error of the moment fails its statement, and closes nothing."""

import pytest

from harness import fails
from source_tables.application import AT_FIRST, findings, readers

PASSING = ["53100", "53200", "53400", "54001", "57014", "57P03", "58030", "55P03", "08006", "XX001"]
FAILING = """
    IF current_setting('test.error', true) <> '' THEN
        RAISE USING ERRCODE = current_setting('test.error');
    END IF;
"""


def test_running_out_of_temporary_space(app):
    with fails("53400"), app.transaction():
        app.sql("SET LOCAL temp_file_limit = '64kB'; SET LOCAL work_mem = '64kB'")
        app.sql("INSERT INTO people SELECT n FROM generate_series(1, 1500) n")

    assert readers(app) == AT_FIRST
    assert findings(app) == []


@pytest.mark.slow
def test_in_an_expression_a_migration_the_catalog_or_the_doctor(app):
    app.sql(f"""
        CREATE FUNCTION checked(boolean) RETURNS boolean LANGUAGE plpgsql IMMUTABLE
        AS $$ BEGIN {FAILING} RETURN $1; END $$;
        CREATE FUNCTION failing() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {FAILING} RETURN NULL; END $$;
        CREATE TRIGGER failing BEFORE DELETE ON cc.ace EXECUTE FUNCTION failing();
        SELECT cc_declare_users('people', 'id', enabled => 'public.checked(active)', name => 'people');
    """)
    for code in PASSING:
        for statement in (
            "INSERT INTO people VALUES ('dan')",
            "DELETE FROM grants",
            "ALTER TABLE people ALTER id TYPE varchar",
            *(["SELECT cc_doctor()"] if code == PASSING[0] else []),
        ):
            with fails(code), app.transaction():
                app.sql(f"SET LOCAL test.error = '{code}'; {statement}")

    assert readers(app) == AT_FIRST
    assert findings(app) == []

    app.sql("SET test.error = '38000'; INSERT INTO people VALUES ('dan')")
    assert readers(app) == AT_FIRST
    assert app.value("SELECT problem FROM cc_declarations WHERE name = 'people'") is None
