"""A foreign key is validated over hidden rows too."""

import pytest

from harness import fails

KEY = "ALTER TABLE chunks ADD CONSTRAINT in_folder FOREIGN KEY (collection_id) REFERENCES folders"


@pytest.mark.parametrize(
    "validation", [KEY, f"{KEY} NOT VALID; ALTER TABLE chunks VALIDATE CONSTRAINT in_folder"]
)
@pytest.mark.parametrize("role", ["owner", None])
def test_a_foreign_key_is_validated_over_all_rows(kb, validation, role):
    kb.owner.sql("CREATE TABLE folders (id text PRIMARY KEY); INSERT INTO folders VALUES ('wiki')")
    client = kb.connect(role) if role else kb.connect()
    # A superuser's error would quote the hidden key.
    with fails("23503" if role else "42501") as e, client.acting("ana") as c:
        c.sql(validation)
    assert "vault" not in e.text
    with fails("23503") as e:
        client.sql(validation)
    assert ("vault" in e.text) == (role is None)
    kb.owner.sql(f"INSERT INTO folders VALUES ('vault'); {validation}")
    assert kb.value("SELECT convalidated FROM pg_constraint WHERE conname = 'in_folder'")
    with fails("28000"):
        kb.owner.sql("SELECT fk.body FROM chunks fk LEFT JOIN folders pk ON true")
    kb.owner.sql("DROP TABLE chunks")


def test_a_foreign_key_finds_hidden_rows_of_the_table_that_it_references(kb):
    kb.owner.sql(
        "CREATE TABLE votes AS SELECT 2 AS chunk; ALTER TABLE votes ADD FOREIGN KEY (chunk) REFERENCES chunks"
    )
    with fails("23503"):
        kb.owner.sql(
            "CREATE TABLE lost AS SELECT 3 AS chunk;"
            "ALTER TABLE lost ADD FOREIGN KEY (chunk) REFERENCES chunks"
        )


def test_a_foreign_key_is_validated_over_a_partition_that_joins(collections):
    c = collections.owner
    c.sql("""
        CREATE TABLE folders (id text PRIMARY KEY); CREATE TABLE rest AS SELECT 'vault' AS collection_id;
        CREATE TABLE chunks (collection_id text REFERENCES folders) PARTITION BY LIST (collection_id);
        SELECT cc_protect('rest'), cc_protect('chunks')
    """)
    with fails("23503"):
        c.sql("ALTER TABLE chunks ATTACH PARTITION rest DEFAULT")
