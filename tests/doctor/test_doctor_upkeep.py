"""Functions that were marked leakproof, and findings that are intended."""

from harness import Database, fails
from support.ddl import unwatched


def test_a_built_in_function_that_was_marked_leakproof_is_found(db: Database) -> None:
    assert db.sql("SELECT * FROM cc_doctor()") == []
    with fails("42501", "LEAKPROOF"):
        db.sql("ALTER FUNCTION texticlike LEAKPROOF")
    with unwatched(db):
        db.sql("ALTER FUNCTION texticlike LEAKPROOF; ALTER FUNCTION ts_match_vq LEAKPROOF")
    db.sql("VACUUM (FULL, FREEZE) pg_proc")
    found = db.operator.sql("SELECT object, fix FROM cc_doctor() WHERE code = 'leakproof'")
    assert [name for name, _ in found] == ["texticlike(text,text)", "ts_match_vq(tsvector,tsquery)"]
    for _, fix in found:
        db.sql(fix)
    assert db.sql("SELECT * FROM cc_doctor()") == []


def test_an_accepted_finding_is_left_out_until_it_is_reopened(wiki: Database) -> None:
    wiki.sql("SELECT cc_protect('chunks')")
    with unwatched(wiki):
        wiki.sql("CREATE VIEW a AS TABLE chunks; CREATE VIEW b AS TABLE chunks")
    accept, objects = "SELECT cc_accept_finding('view', %s, %s)", "SELECT object FROM cc_doctor()"
    with fails("42501"):
        wiki.app.sql(accept, "public.a", "for audits")
    with fails("42704"):
        wiki.operator.sql("SELECT cc_accept_finding('veiw', 'public.a', 'for audits')")
    with fails("22023"):
        wiki.operator.sql(accept, "public.a", "")

    wiki.operator.sql(accept, "public.a", "for now")
    wiki.operator.sql(accept, "public.a", "for audits")
    assert wiki.operator.column(objects) == ["public.b"]
    assert wiki.operator.sql("SELECT * FROM cc_accepted_findings()") == [("view", "public.a", "for audits")]

    wiki.operator.sql("SELECT cc_reopen_finding('view', 'public.a')")
    assert wiki.operator.column(objects) == ["public.a", "public.b"]
    with fails("42704"):
        wiki.operator.sql("SELECT cc_reopen_finding('view', 'public.a')")
    actions = wiki.column("SELECT action FROM cc_audit_log WHERE action ^@ 'finding' ORDER BY id")
    assert actions == ["finding.accepted", "finding.accepted", "finding.reopened"]
