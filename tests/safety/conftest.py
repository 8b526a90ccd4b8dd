import pytest

from harness import Database


@pytest.fixture
def wiki(db: Database) -> Database:
    """An indexed table `chunks`, not yet protected. ana manages its row "open", and not "secret"."""
    db.owner.sql("""
        CREATE TABLE chunks (id int PRIMARY KEY, collection_id text, body text);
        CREATE INDEX chunks_collection ON chunks (collection_id);
        INSERT INTO chunks VALUES (1, 'wiki', 'open'), (2, 'vault', 'secret');
        SELECT cc_create_collection('wiki'), cc_create_collection('vault'), cc_create_user('ana');
        SELECT cc_create_role('writer', '{ingest}'), cc_add_member('role:writer', 'user:ana');
        SELECT cc_allow('collection:wiki', 'user:ana', 'manager');
    """)
    return db
