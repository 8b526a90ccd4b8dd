"""Checks the extension's routines on PostgreSQL $PG: PL/pgSQL by plpgsql_check, and SQL by the server.

PostgreSQL looks up the names in a statement only when it runs, so a mistake on a rare path would stay hidden.
"""

import re
import sys
from pathlib import Path
from typing import Any

import psycopg

from throwaway import Server

# These use the tables and functions of Citus, which is not here. `make test-citus` runs them.
FOR_CITUS = [
    name
    for file in Path(__file__).parents[1].glob("sql/citus/*.sql")
    for name in re.findall(r"^CREATE (?:FUNCTION|PROCEDURE) cc\.(\w+)", file.read_text(), re.M)
]

SET_UP = """
    CREATE SCHEMA lint;
    CREATE EXTENSION plpgsql_check SCHEMA lint;

    -- Trigger functions are checked on this table.
    CREATE TABLE lint.chunks (id integer PRIMARY KEY, document_id text, collection_id text);
    SELECT cc_protect('lint.chunks');

    -- What sql/timescale.sql reads of TimescaleDB's catalog.
    CREATE SCHEMA _timescaledb_catalog
        CREATE TABLE hypertable (id integer, schema_name name, table_name name)
        CREATE TABLE continuous_agg (mat_hypertable_id integer, user_view_schema name, user_view_name name,
                                     partial_view_schema name, partial_view_name name);

    -- The steps of an update exist only once one has begun, which drops the extension's event triggers.
    DO $$
    DECLARE
        name name;
    BEGIN
        FOR name IN SELECT evtname FROM pg_event_trigger LOOP
            EXECUTE format('ALTER EXTENSION chunk_clearance DROP EVENT TRIGGER %I', name);
            EXECUTE format('DROP EVENT TRIGGER %I', name);
        END LOOP;
    END $$;
    CREATE FUNCTION lint.begin_update() RETURNS void
    AS '$libdir/chunk_clearance', 'begin_update_wrapper' LANGUAGE c;
    SET search_path = pg_catalog, pg_temp;
    SELECT lint.begin_update();
"""

ROUTINES = """
    SELECT p.oid, p.oid::regprocedure::text, l.lanname,
           CASE p.prorettype WHEN 'trigger'::regtype THEN coalesce(g.tgrelid, 'lint.chunks'::regclass)
                             ELSE 0 END,
           g.tgoldtable, g.tgnewtable
    FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang LEFT JOIN pg_trigger g ON g.tgfoid = p.oid
    WHERE l.lanname IN ('plpgsql', 'sql') AND p.prosqlbody IS NULL AND p.proname <> ALL (%s)
      AND p.pronamespace::regnamespace::text IN ('cc', 'cc_update', 'public')
    ORDER BY 2
"""

# It takes an untyped literal, as in `ids bigint[] := '{}'`, for text that is cast.
CHECK = """
    SELECT concat_ws(' ', 'line ' || lineno || ':', level, message, '(' || detail || ')')
    FROM lint.plpgsql_check_function_tb(%s::oid::regprocedure, %s::oid::regclass, oldtable => %s::name,
                                        newtable => %s::name, fatal_errors => false, extra_warnings => false)
    WHERE (sqlstate = '42804' AND level = 'warning' AND detail ^@ 'cast "text" value') IS NOT TRUE
"""


def findings(connection: psycopg.Connection[Any]) -> list[str]:
    """Of a database that has the extension, and that is of no use afterwards."""
    connection.execute(SET_UP)
    found = []
    for oid, name, language, *trigger in connection.execute(ROUTINES, [FOR_CITUS]).fetchall():
        if language == "plpgsql":
            found += [f"{name}, {finding}" for (finding,) in connection.execute(CHECK, (oid, *trigger))]
            continue
        try:
            # An extension's script runs with check_function_bodies off.
            connection.execute("SELECT fmgr_sql_validator(%s::oid)", [oid])
        except psycopg.Error as error:
            found.append(f"{name}: {error.diag.message_primary}")
    return list(dict.fromkeys(found))


def main() -> None:
    with Server.create(settings={"fsync": False}) as server, server.connect() as connection:
        connection.execute("CREATE EXTENSION chunk_clearance")
        found = findings(connection)
    sys.exit("\n".join(found) or None)


if __name__ == "__main__":
    main()
