"""Where tenants use the same ids, a scan reads the reader's own tenant, however many others there are."""

import pytest

from harness import Database

ROWS = 40


@pytest.mark.parametrize(("column", "fact"), [("collection_id", "uploads"), ("document_id", "readme")])
def test_the_work_of_a_scan_does_not_follow_the_number_of_tenants(
    db: Database, column: str, fact: str
) -> None:
    read = []
    for count in (20, 200):
        names = [f"t{count}-{number}" for number in range(count)]
        collections = [{"id": "uploads", "tenant": name, "default_access": "tenant"} for name in names]
        documents = [{"id": "readme", "tenant": name, "collection": "uploads"} for name in names]
        users = [{"id": f"u{count}", "tenant": names[3]}]
        tenants = [{"id": name} for name in names]
        db.operator.sql(
            "SELECT cc_apply(%s)",
            {"tenants": tenants, "collections": collections, "documents": documents, "users": users},
        )
        db.owner.sql(f"""
            CREATE TABLE chunks_{count} AS
            SELECT 't{count}-' || n % {count} AS tenant_id, '{fact}' AS {column}, repeat('x', 200) AS body
            FROM generate_series(1, {count * ROWS}) n;
            CREATE INDEX ON chunks_{count} ({column}); CREATE INDEX ON chunks_{count} (tenant_id);
            ANALYZE chunks_{count}; SELECT cc_protect('chunks_{count}')
        """)
        with db.acting(f"u{count}") as c:
            assert len(c.column(f"SELECT body FROM chunks_{count}")) == ROWS
            plan = c.value(f"EXPLAIN (ANALYZE, FORMAT JSON) SELECT body FROM chunks_{count}")[0]["Plan"]
        read.append(plan["Actual Rows"] + plan["Rows Removed by Filter"])
    assert read[1] == ROWS <= read[0]
