import pytest

from source_tables.application import DECLARATIONS, ROWS, TABLES


@pytest.fixture
def app(db):
    """The application, declared, with a few rows."""
    db.owner.sql(TABLES + DECLARATIONS + ROWS)
    return db
