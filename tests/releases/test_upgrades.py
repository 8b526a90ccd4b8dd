"""Every release upgrades to this checkout. A scratch release proves that the comparison can fail."""

import re
from collections.abc import Iterator
from pathlib import Path

import pytest

from operations.aftermath import assert_carries_on
from releases.trees import CHECKOUT, commit_checkout, export
from releases.upgrade import Upgrade, upgrade

pytestmark = [pytest.mark.newest_only, pytest.mark.timeout(1800)]

RELEASED = re.sub("#.*", "", Path(__file__).with_name("released.txt").read_text()).split()
SCRATCH = "999.0.0"

# What the scratch release adds, to its install script and to its upgrade script alike.
ADDITIONS = """
ALTER TABLE cc.resource ADD note text;
CREATE INDEX audit_at ON cc.audit (at);
CREATE TABLE cc.setting (name text PRIMARY KEY);
SELECT pg_extension_config_dump('cc.setting', '');
CREATE FUNCTION cc.scratch() RETURNS integer LANGUAGE sql RETURN 1;
REVOKE ALL ON FUNCTION cc.scratch FROM PUBLIC;
CREATE VIEW @extschema@.cc_settings AS SELECT name FROM cc.setting;
GRANT SELECT ON @extschema@.cc_settings TO PUBLIC;
"""

# What the report must name, and an upgrade script with that fault.
FAULTY = {
    "column cc.resource.note": ADDITIONS.replace("note text", "note varchar"),
    "index cc.audit_at": ADDITIONS.replace("CREATE INDEX", "--"),
    "dump of cc.setting": ADDITIONS.replace("SELECT pg_extension", "--"),
    "function cc.scratch()": ADDITIONS.replace("RETURN 1", "RETURN 2"),
    "grants on cc.scratch()": ADDITIONS.replace("REVOKE", "--"),
    "grants on cc_settings": ADDITIONS.replace("GRANT", "--"),
    "trigger touch on cc.entity": ADDITIONS + "ALTER TABLE cc.entity DISABLE TRIGGER touch;",
    "policy cc_delete on chunks": ADDITIONS + "DROP POLICY cc_delete ON public.chunks;",
    "bo reads chunks": ADDITIONS + "DELETE FROM cc.ace WHERE ace_type = 'deny';",
}


def renumber(tree: Path) -> str:
    """Gives a tree the scratch version, and returns the version that it had."""
    pattern = re.compile('(name = "chunk_clearance"\nversion = )"(.*)"')
    ((_, version),) = pattern.findall((tree / "Cargo.toml").read_text())
    for file in (tree / "Cargo.toml", tree / "Cargo.lock"):
        file.write_text(pattern.sub(rf'\1"{SCRATCH}"', file.read_text()))
    return version


@pytest.fixture(scope="module")
def scratch(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Upgrade]:
    directory = tmp_path_factory.mktemp("scratch")
    commit_checkout(directory / "git")
    earlier, later = (export(directory / "git", "HEAD", directory / name) for name in ("earlier", "later"))
    version = renumber(later)
    (later / "sql/scratch.sql").write_text(ADDITIONS)
    with (later / "sql/install.list").open("a") as files:
        files.write("scratch.sql\n")
    (later / "sql/upgrades").mkdir(exist_ok=True)
    (later / f"sql/upgrades/chunk_clearance--{version}--{SCRATCH}.sql").write_text(ADDITIONS)
    with upgrade(earlier, later) as prepared:
        yield prepared


def assert_sound(prepared: Upgrade) -> None:
    with prepared.run() as db:
        assert prepared.faults(db) == []
        assert_carries_on(db, prepared.world)


def test_the_scratch_release_and_every_real_one_upgrade_whole(scratch: Upgrade, tmp_path: Path) -> None:
    assert_sound(scratch)
    for number, revision in enumerate(RELEASED):
        with upgrade(export(CHECKOUT, revision, tmp_path / str(number)), CHECKOUT) as prepared:
            assert_sound(prepared)


@pytest.mark.parametrize("fault", FAULTY)
def test_a_faulty_upgrade_script_is_caught(scratch: Upgrade, fault: str) -> None:
    (script,) = Path(scratch.installation.config("sharedir")).glob(
        f"extension/chunk_clearance--*--{SCRATCH}.sql"
    )
    script.write_text(FAULTY[fault])
    try:
        with scratch.run() as db:
            assert fault in [found.partition(":")[0] for found in scratch.faults(db)]
    finally:
        script.write_text(ADDITIONS)
