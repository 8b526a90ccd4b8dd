"""Lists what programs may rely on. After a deliberate change, rewrite interface.txt with:

pgrx-config/run python -m releases.interface
"""

import re
from pathlib import Path

import psycopg.errors

from harness import Client, Cluster
from releases.trees import CHECKOUT

LISTING = Path(__file__).with_name("interface.txt")
HEADER = "# The public interface. Written by: pgrx-config/run python -m releases.interface"

FUNCTIONS = """
    SELECT format('%s(%s) -> %s [%s]', proname, pg_get_function_arguments(oid), pg_get_function_result(oid),
        concat_ws(', ',
            CASE provolatile WHEN 'i' THEN 'immutable' WHEN 's' THEN 'stable' ELSE 'volatile' END,
            CASE WHEN proisstrict THEN 'strict' END, CASE WHEN proparallel = 's' THEN 'parallel safe' END,
            CASE WHEN proleakproof THEN 'leakproof' END))
    FROM pg_proc WHERE pronamespace = 'public'::regnamespace
"""
VIEWS = """
    SELECT format('%s(%s)', relname,
        string_agg(attname || ' ' || format_type(atttypid, atttypmod), ', ' ORDER BY attnum))
    FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
    WHERE relnamespace = 'public'::regnamespace GROUP BY relname
"""
SETTINGS = """
    SELECT format('%s %s = %s [%s]', name, vartype, concat_ws(' ', boot_val, unit), context)
    FROM pg_settings WHERE starts_with(name, 'cc.')
"""
ROLES = "SELECT rolname FROM pg_roles WHERE starts_with(rolname, 'cc_')"


def sqlstates() -> list[str]:
    """Those that the sources raise by code or by name."""
    sql = "".join(file.read_text() for file in CHECKOUT.glob("sql/**/*.sql"))
    rust = "".join(file.read_text() for file in CHECKOUT.glob("src/**/*.rs"))
    raised = re.findall(r"(?:cc\.\w+\(\s*|ERRCODE = )'(\d[0-9A-Z]{4})'", sql)
    raised += re.findall(r"RAISE ([a-z_]+) USING", sql)
    raised += re.findall(r"Code::ERRCODE_(?:T_R_)?(?!WARNING)(\w+)", rust)
    return [f"{error.sqlstate} {error.__name__}" for error in {_error(name) for name in raised}]


def _error(name: str) -> type[psycopg.Error]:
    # PostgreSQL gives this name to both 22004 and 39004.
    return psycopg.errors.lookup("22004" if name == "NULL_VALUE_NOT_ALLOWED" else name)


def listing(empty: Client) -> str:
    """Creates the extension in an empty database, and lists it."""
    empty.sql("CREATE EXTENSION chunk_clearance; LOAD 'chunk_clearance'")
    sections = {
        "Functions": [
            re.sub(r" DEFAULT (NULL::[^,)]+)", " = NULL", line) for line in empty.column(FUNCTIONS)
        ],
        "Views": empty.column(VIEWS),
        "Settings": empty.column(SETTINGS),
        "Roles": empty.column(ROLES),
        "SQLSTATEs": sqlstates(),
    }
    parts = ["\n".join([f"## {title}", *sorted(lines)]) for title, lines in sections.items()]
    return "\n\n".join([HEADER, *parts]).replace(" DEFAULT ", " = ") + "\n"


if __name__ == "__main__":
    with Cluster() as cluster:
        LISTING.write_text(listing(cluster.database(extension=False)))
