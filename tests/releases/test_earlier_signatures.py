"""GRANT and REVOKE may leave out a public function's optional arguments."""

from harness import Database, fails


def test_grant_completes_only_the_extensions_signatures(db: Database) -> None:
    db.sql("CREATE FUNCTION cc_own(a text, b text DEFAULT NULL) RETURNS text RETURN a")

    db.sql("REVOKE EXECUTE ON FUNCTION cc_own(text, text), cc_create_group(text) FROM PUBLIC")

    with fails("42501", "permission denied for function"):
        db.operator.sql("SELECT cc_create_group('staff')")
    for signature in ("cc_own(text)", "cc_create_group()", "cc_create_group(point)", "cc_none(text)"):
        with fails("42883"):
            db.sql(f"GRANT EXECUTE ON FUNCTION {signature} TO plain")
