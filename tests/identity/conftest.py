import pytest

from harness import Database


@pytest.fixture
def db(db: Database) -> Database:
    """Here a reader with no identity is anonymous, so that a test can go on to show that it gets no rows."""
    db.sql(f"ALTER DATABASE {db.name} SET cc.require_identity = off")
    return db
