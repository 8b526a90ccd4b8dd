"""A small database in which a missing deny or a mixed catalog shows, and ways to restore a part of it."""

import re
from pathlib import Path

from harness import Database, fails
from operations.world import ids_for

SET_UP = """
    CREATE TABLE chunks (id text, collection_id text);
    CREATE INDEX ON chunks (collection_id);
    SELECT cc_protect('chunks');
"""
PERMISSIONS = """
    SELECT cc_create_user('ana'), cc_create_user('bo'), cc_create_connection('lobby'),
           cc_create_connection('inquiry'), cc_deny('collection:inquiry', 'user:ana', 'viewer');
"""
ROWS = "INSERT INTO chunks VALUES ('menu', 'lobby'), ('complaint', 'inquiry')"


def fill(db: Database) -> None:
    db.owner.sql(SET_UP + PERMISSIONS)
    db.sql(ROWS)


def assert_open(db: Database) -> None:
    assert ids_for(db, "ana") == ["menu"]
    assert ids_for(db, "bo") == ["complaint", "menu"]
    assert db.operator.sql("SELECT FROM cc_doctor() WHERE code = 'catalog_incomplete'") == []


def assert_shut(db: Database, why: str) -> None:
    with fails("55000", why):
        ids_for(db, "ana")
    assert why in db.operator.value("SELECT problem FROM cc_doctor() WHERE code = 'catalog_incomplete'")


def archive(db: Database, directory: Path, *options: str) -> Path:
    file = directory / f"{db.name}.dump"
    db.run("pg_dump", "--format=custom", "--file", file, *options)
    return file


def restore(db: Database, file: Path, *options: str, check: bool = True) -> str:
    """Returns what pg_restore complained of. With `check`, its first error is fatal."""
    fatal = ["--exit-on-error"] if check else []
    return db.run("pg_restore", *fatal, *options, "--dbname", db.name, file, check=check).stderr


def choosing(db: Database, file: Path, pattern: str, *, keep: bool) -> str:
    """The option that restores only the items of an archive that match, or only the others."""
    items = db.run("pg_restore", "--list", file).stdout.splitlines()
    chosen = [item for item in items if bool(re.search(pattern, item)) == keep]
    assert 0 < len(chosen) < len(items)
    listing = file.with_suffix(f".{keep}")
    listing.write_text("\n".join(chosen))
    return f"--use-list={listing}"
