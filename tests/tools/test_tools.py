"""Unmodified tools end with the data whole and the table protected, or say why not."""

import pytest

from support.steps import bodies, bodies_seen

MAINTENANCE = {"PGOPTIONS": "-c cc.maintenance=release"}
DRIZZLE_KIT = "node_modules/drizzle-kit/bin.cjs"


def succeeds(done):
    assert done.returncode == 0, done.stdout + done.stderr


def errors(db):
    return db.sql("SELECT code FROM cc_doctor() WHERE severity = 'error' OR code = 'shut'")


def test_alembic(kb, python):
    def alembic(*arguments, **environment):
        url = kb.url("owner", "postgresql+psycopg")
        return python(
            "-m", "alembic", "-c", "alembic_project/alembic.ini", *arguments, DATABASE_URL=url, **environment
        )

    assert "no identity is set" in alembic("upgrade", "head").stderr
    assert bodies(kb) == {"open", "secret"}
    succeeds(alembic("upgrade", "head", **MAINTENANCE))
    succeeds(alembic("check"))
    assert kb.column("SELECT content FROM chunks ORDER BY id") == ["open", "secret"]
    with kb.acting("ana") as c:
        assert (c.column("SELECT content FROM chunks"), errors(kb)) == (["open"], [])


def test_drizzle_kit_push_is_refused(kb, node):
    done = node(DRIZZLE_KIT, "push", "--force", DATABASE_URL=kb.url("owner"))
    assert "cannot turn off row security on the protected table" in done.stdout + done.stderr
    assert (bodies(kb), bodies_seen(kb, "ana"), errors(kb)) == ({"open", "secret"}, {"open"}, [])


def test_drizzle_kit_migrate(kb, node, tmp_path):
    kb.sql(f"GRANT CREATE ON DATABASE {kb.name} TO owner")
    environment = {"DATABASE_URL": kb.url("owner"), "MIGRATIONS": tmp_path}
    (tmp_path / "meta").mkdir()
    (tmp_path / "meta/_journal.json").write_text(
        '{"version": "7", "dialect": "postgresql",'
        ' "entries": [{"idx": 0, "version": "7", "when": 1, "tag": "rename", "breakpoints": true}]}'
    )
    (tmp_path / "rename.sql").write_text("""
        ALTER TABLE chunks ADD content text;--> statement-breakpoint
        UPDATE chunks SET content = body;--> statement-breakpoint
        ALTER TABLE chunks DROP body;
    """)
    assert node(DRIZZLE_KIT, "migrate", **environment).returncode != 0
    assert bodies(kb) == {"open", "secret"}
    succeeds(node(DRIZZLE_KIT, "migrate", **environment, **MAINTENANCE))
    assert (kb.column("SELECT content FROM chunks ORDER BY id"), errors(kb)) == (["open", "secret"], [])


def test_drizzle_orm(kb, node):
    succeeds(node("with-drizzle.js", DATABASE_URL=kb.url("app")))
    assert bodies(kb) == {"open", "new"}


@pytest.mark.parametrize(
    ("script", "metadata"),
    [("with_haystack.py", "meta"), ("with_mem0.py", "payload"), ("with-mastra.js", "metadata")],
)
def test_a_store_serves_each_user_and_is_protected_after_its_reset(collections, request, script, metadata):
    """The script adds, searches, filters and deletes, and leaves only bob's row."""
    db, run = collections, request.getfixturevalue("python" if script.endswith(".py") else "node")
    succeeds(run(script, "create", DATABASE_URL=db.url("owner")))
    db.owner.sql("SELECT cc_protect('kb', collection => %s)", f"{metadata} ->> 'folder'")
    for role in "app", "owner":
        db.sql("GRANT ALL ON kb TO app; GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO app")
        succeeds(run(script, "use", DATABASE_URL=db.url(role)))
        assert db.column(f"SELECT {metadata} ->> 'folder' FROM kb") == ["vault"]

        assert "must be owner" in run(script, "reset", DATABASE_URL=db.url("app")).stderr
        succeeds(run(script, "reset", DATABASE_URL=db.url("owner")))
        assert (db.value("SELECT count(*) FROM kb"), errors(db)) == (0, [])
