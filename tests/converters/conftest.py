"""A protected table, and a directory that came in through SCIM."""

import pytest

from converters.mirror import Mirror, scim_group, scim_user
from harness import Database


@pytest.fixture
def mirror(db: Database) -> Mirror:
    """Ana, Ben and Cy work at example.com, and Oli is a guest. Ana and Ben are in the group `eng`."""
    db.owner.sql("CREATE TABLE chunks (document_id text, collection_id text); SELECT cc_protect('chunks')")
    mirror = Mirror(db)
    guest = scim_user("oli", emails=[{"value": "oli@partner.org"}], userType="Guest")
    eng = scim_group("eng", "ana", "ben", externalId="eng@example.com")
    assert mirror.apply("scim", [scim_user("ana"), scim_user("ben"), scim_user("cy"), guest, eng]) == []
    return mirror
