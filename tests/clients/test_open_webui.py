"""The recipe for Open WebUI, on tables with the columns that it uses. Open WebUI itself is not run."""

import pytest

from clients.examples import recipe
from harness import fails

pytestmark = pytest.mark.newest_only

TABLES = """
    CREATE EXTENSION vector;
    CREATE ROLE open_webui LOGIN;
    GRANT CREATE ON SCHEMA public TO open_webui;
    SET ROLE open_webui;

    CREATE TABLE "user" (id varchar PRIMARY KEY, role varchar);
    CREATE TABLE "group" (id text PRIMARY KEY, user_ids json);
    CREATE TABLE knowledge (id text PRIMARY KEY, user_id text, access_control json);
    CREATE TABLE document_chunk (
        id text PRIMARY KEY, vector vector(2), collection_name text NOT NULL, text text, vmetadata jsonb);

    INSERT INTO "user" VALUES
        ('ana', 'user'), ('ben', 'user'), ('cleo', 'user'), ('root', 'admin'), ('new', 'pending');
    INSERT INTO "group" VALUES ('sales', '["ben", "someone deleted"]'), ('empty', NULL);
    INSERT INTO knowledge VALUES
        ('public', 'ana', 'null'),
        ('private', 'ana', '{}'),
        ('shared', 'ana', '{"read": {"group_ids": ["sales"], "user_ids": []}, "write": {"group_ids": []}}');
    INSERT INTO document_chunk
    SELECT name || n, ARRAY[n, length(name)], name, name
    FROM unnest('{public, private, shared, file-1}'::text[]) name, generate_series(1, 50) n;
    CREATE INDEX ON document_chunk USING ivfflat (vector vector_cosine_ops) WITH (lists = 4);
    CREATE INDEX ON document_chunk (collection_name);
    RESET ROLE;
"""


@pytest.fixture
def db(cluster):
    db = cluster.database(extension=False)
    db.sql(TABLES)
    db.sql(recipe("open_webui.sql"))
    return db


def found_by(db, user):
    with db.connect("assistant").acting(user) as c:
        return set(c.column("SELECT text FROM document_chunk ORDER BY vector <=> '[1, 1]' LIMIT 500"))


def test_chunks_follow_the_sharing_of_their_knowledge_base(db):
    assert {user: found_by(db, user) for user in ("ana", "ben", "cleo", "root", "new")} == {
        "ana": {"public", "private", "shared"},
        "ben": {"public", "shared"},
        "cleo": {"public"},
        "root": {"public", "private", "shared"},
        "new": set(),
    }


def test_open_webui_keeps_working_and_its_sharing_changes_hold_at_once(db):
    webui = db.connect("open_webui")
    webui.sql("""
        INSERT INTO knowledge VALUES ('added', 'cleo', '{}');
        INSERT INTO document_chunk VALUES ('added', '[1, 2]', 'added', 'added');
        UPDATE knowledge SET access_control = '{}' WHERE id = 'public';
    """)

    assert webui.value("SELECT count(*) FROM document_chunk") == 201
    assert found_by(db, "cleo") == {"added"}


def test_syncing_again_follows_changes_to_users_and_groups(db):
    db.sql("""
        UPDATE "group" SET user_ids = '["cleo"]' WHERE id = 'sales';
        DELETE FROM "user" WHERE id = 'ana';
        CALL sync_open_webui_directory();
    """)

    assert found_by(db, "ben") == {"public"}
    assert found_by(db, "cleo") == {"public", "shared"}
    with fails("42704"):
        found_by(db, "ana")
