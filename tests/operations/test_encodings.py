"""The database must be UTF-8. Its collation, and a client's encoding, may be anything."""

import pytest

from harness import Cluster, Database, fails
from operations.world import World, ids


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII", "EUC_JP"])
def test_another_encoding_is_refused_with_the_remedy(cluster: Cluster, encoding: str) -> None:
    db = cluster.database(extension=False, options=f"ENCODING '{encoding}' LOCALE 'C'")

    with fails("0A000", encoding) as error:
        db.connect(client_encoding="UTF8").sql("CREATE EXTENSION chunk_clearance")

    assert "UTF8" in error.hint
    assert db.value("SELECT to_regnamespace('cc') IS NULL")


def test_a_client_in_another_encoding_names_the_same_user(db: Database) -> None:
    World.load(db)
    latin = db.connect("app", client_encoding="LATIN1")

    with latin.acting("zoë"):
        assert ids(latin, "parts") == ["theirs"]
    with fails("42704", "zoé"), latin.acting("zoé"):
        pass
