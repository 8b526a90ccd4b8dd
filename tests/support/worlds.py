"""The small worlds that tests start from, as fixtures."""

import pytest

from harness import Database


@pytest.fixture
def staff(db: Database) -> Database:
    """An admin, and ana and bob, who hold every capability so that only the other gates decide for them."""
    db.sql("""
        SELECT cc_create_user('admin', 'tenant_admin'), cc_create_user('ana'), cc_create_user('bob'),
               cc_create_role('staff', '{view, search, ingest, manage, graph_edit, access}'),
               cc_add_member('role:staff', 'user:ana'), cc_add_member('role:staff', 'user:bob')
    """)
    return db


@pytest.fixture
def collections(staff: Database) -> Database:
    """ana manages the collection wiki, and bob the collection vault."""
    staff.sql("""
        SELECT cc_create_collection('wiki'), cc_allow('collection:wiki', 'user:ana', 'manager'),
               cc_create_collection('vault'), cc_allow('collection:vault', 'user:bob', 'manager')
    """)
    return staff


@pytest.fixture
def kb(collections: Database) -> Database:
    """A protected table with the row "open" in wiki and the row "secret" in vault."""
    collections.owner.sql("""
        CREATE TABLE chunks (id int PRIMARY KEY, document_id text, collection_id text, body text);
        INSERT INTO chunks VALUES (1, 'guide', 'wiki', 'open'), (2, 'plan', 'vault', 'secret');
        SELECT cc_protect('chunks')
    """)
    return collections


@pytest.fixture
def people(db: Database) -> Database:
    """Three viewers and an admin in `default`, the same in small in `acme`, and two who cross tenants."""
    db.operator.sql("""
        SELECT cc_create_tenant('acme', 'reseller'), cc_alter_tenant('default', 'reseller');
        SELECT cc_create_user('ana'), cc_create_user('bob'), cc_create_user('eve');
        SELECT cc_create_user('admin', 'tenant_admin');
        SELECT cc_create_user('zed', tenant => 'acme'), cc_create_user('acme_admin', 'tenant_admin', 'acme');
        SELECT cc_create_user('root', 'super_admin'), cc_create_user('partner', 'partner_admin', 'acme');
    """)
    return db


@pytest.fixture
def library(people: Database) -> Database:
    """Chunk 1 is in `wiki`, which all read; 2 is in `hr`, for ana; 3 is in `ops`, for bob.

    The three viewers have every capability, so that the ACL decides.
    """
    people.owner.sql("""
        CREATE TABLE chunks (id int PRIMARY KEY, document_id text, collection_id text, body text);
        INSERT INTO chunks VALUES (1, 'home', 'wiki'), (2, 'pay', 'hr'), (3, 'runbook', 'ops');
        GRANT SELECT, INSERT, UPDATE, DELETE ON chunks TO plain;
        SELECT cc_protect('chunks');
        SELECT cc_create_connection('wiki'), cc_create_collection('hr'), cc_create_collection('ops');
        SELECT cc_allow('collection:hr', 'user:ana', 'viewer');
        SELECT cc_allow('collection:ops', 'user:bob', 'viewer');
        SELECT cc_create_role('staff', '{ingest, manage, access}');
        SELECT cc_add_member('role:staff', 'user:' || u) FROM unnest('{ana, bob, eve}'::text[]) u;
    """)
    return people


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


@pytest.fixture
def drive(people: Database) -> Database:
    """Three registered documents, each with one row whose id is its own, in an indexed table.

    `menu` is in `wiki`, which all members read.
    `plan` is in `team` and `pay` in `team/hr`, which nobody reads yet.
    """
    people.owner.sql("""
        CREATE TABLE chunks (id text PRIMARY KEY, document_id text, collection_id text);
        CREATE INDEX ON chunks (document_id); CREATE INDEX ON chunks (collection_id);
        GRANT SELECT, INSERT, UPDATE, DELETE ON chunks TO plain;
        SELECT cc_protect('chunks');
        SELECT cc_create_connection('wiki'), cc_create_collection('team'), cc_create_collection('hr', 'team');
        SELECT cc_create_document('menu', 'wiki'), cc_create_document('plan', 'team');
        SELECT cc_create_document('pay', 'hr');
        SELECT cc_create_role('staff', '{ingest, manage, access}');
        SELECT cc_add_member('role:staff', 'user:' || u) FROM unnest('{ana, bob}'::text[]) u;
    """)
    people.sql("INSERT INTO chunks SELECT id, id, parent FROM cc_resources WHERE resource_type = 'document'")
    return people
