"""An old snapshot cannot undo a new one."""

from concurrent.futures import ThreadPoolExecutor

from harness import Database, fails, wait_until
from support.steps import apply, entry, mirror, reads


def snapshot(as_of: str, *readers: str, source: str = "drive") -> dict[str, object]:
    acl = [entry(f"user:{reader}", "viewer") for reader in readers]
    return {
        "source": source,
        "as_of": as_of,
        "stale_after": "infinity",
        "documents": [{"id": "plan", "collection": "team", "acl": acl}],
    }


def findings(db: Database) -> list[tuple[str, str]]:
    return db.operator.sql("SELECT code, object FROM cc_doctor() WHERE code LIKE 'source%' ORDER BY 1")


def test_an_older_document_of_the_same_source_is_refused(drive: Database) -> None:
    apply(drive, snapshot("2020-01-02T00:00:00Z"))
    for route in (apply, mirror):
        with fails("55000", "older"):
            route(drive, snapshot("2020-01-02T00:59:00+01:00", "bob"))
    assert (apply(drive, snapshot("2020-01-02")), reads(drive, "bob")) == ([], "menu")
    apply(drive, {"source": "drive", "as_of": "2001-01-01", "tenant": "acme"})
    apply(drive, snapshot("2020-01-01", "bob", source="wiki"))
    assert reads(drive, "bob") == "menu plan"


def test_an_older_one_that_waited_for_the_newer_is_refused(drive: Database) -> None:
    newer = drive.connect("operator")
    with ThreadPoolExecutor(1) as pool:
        with newer.transaction():
            newer.sql("SELECT cc_apply(%s)", snapshot("2020-01-02"))
            older = pool.submit(apply, drive, snapshot("2020-01-01", "bob"))
            wait_until(
                lambda: drive.value("SELECT count(*) > 0 FROM pg_locks WHERE NOT granted"),
                "the older one to wait",
            )
        with fails("55000"):
            older.result()


def test_once_a_source_has_given_a_time_only_a_removal_or_a_push_may_lack_one(drive: Database) -> None:
    apply(drive, snapshot("2020-01-02"))
    with fails("55000", "no as_of"):
        apply(drive, snapshot("2020-01-02", "bob") | {"as_of": None})
    assert reads(drive, "bob") == "menu"
    assert apply(drive, {"source": "drive", "pushed": True, "users": [{"id": "new"}]}) == [
        ("user.created", "new")
    ]
    assert apply(drive, {"source": "drive", "removed": [{"reference": "user:new"}]}) == [
        ("user.dropped", "new")
    ]


def test_a_dry_run_is_not_a_sync(drive: Database) -> None:
    apply(drive, snapshot("2020-01-02"), dry_run=True)
    assert drive.operator.sql("SELECT * FROM cc_sources") == []


def test_the_doctor_reports_a_source_that_has_stopped_or_runs_ahead(drive: Database) -> None:
    apply(drive, {"source": "fresh"})
    apply(drive, {"source": "slow", "as_of": "2020-01-01", "stale_after": "500 years"})
    apply(drive, {"source": "drive", "as_of": "2020-01-01"})
    apply(drive, {"source": "clock", "as_of": "2999-01-01"})
    assert findings(drive) == [("source_ahead", "clock"), ("source_stopped", "drive")]
    drive.operator.sql("SELECT cc_drop('source:clock'), cc_drop('source:drive')")
    assert findings(drive) == []
