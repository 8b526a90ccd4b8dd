"""The small knowledge bases that these tests start from."""

import pytest

from harness import Database


@pytest.fixture
def people(db: Database) -> Database:
    """An admin, and ana and bob, who hold every capability so that only the other gates decide for them."""
    db.sql("""
        SELECT cc_create_user('admin', 'tenant_admin'), cc_create_user('ana'), cc_create_user('bob'),
               cc_create_role('staff', '{view, search, ingest, manage, graph_edit, access}'),
               cc_add_member('role:staff', 'user:ana'), cc_add_member('role:staff', 'user:bob')
    """)
    return db


@pytest.fixture
def collections(people: Database) -> Database:
    """ana manages the collection wiki, and bob the collection vault."""
    people.sql("""
        SELECT cc_create_collection('wiki'), cc_allow('collection:wiki', 'user:ana', 'manager'),
               cc_create_collection('vault'), cc_allow('collection:vault', 'user:bob', 'manager')
    """)
    return people


@pytest.fixture
def kb(collections: Database) -> Database:
    """A protected table with the row "open" in wiki and the row "secret" in vault."""
    collections.owner.sql("""
        CREATE TABLE chunks (id int PRIMARY KEY, document_id text, collection_id text, body text);
        INSERT INTO chunks VALUES (1, 'guide', 'wiki', 'open'), (2, 'plan', 'vault', 'secret');
        SELECT cc_protect('chunks')
    """)
    return collections
