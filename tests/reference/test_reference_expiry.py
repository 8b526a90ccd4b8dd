"""Time really passes: what lapses is gone for warm caches and kept plans, though nothing is written."""

from datetime import datetime, timedelta

from harness import Cluster, wait_until
from reference.model.rows import Rows
from reference.model.world import Request
from reference.runner import Runner
from reference.steps import Call, Control, Protect, Read, Step
from reference.tables import Table

ANA = Request("ana")
READ = {"permissions": 1, "inherit_to_children": True}
# By connection. The generic plans are prepared once.
READS = [Step(Read("chunks", plan), ANA, n) for n in (0, 2, 3) for plan in ("generic", "generic bitmap")]


def test_entries_memberships_and_sources_lapse_within_kept_plans_and_snapshots(cluster: Cluster) -> None:
    runner = Runner(cluster)

    def call(function: str, **arguments: object) -> None:
        runner.run(Step(Call(function, "default", arguments)))

    def clock() -> datetime:
        now: datetime = runner.db.value("SELECT clock_timestamp()")
        return now

    names = ["allowed", "denied", "by group", "restricted", "mirrored"]
    call("create_user", id="ana", role="tenant_viewer")
    call("create_group", id="temps")
    for name in names:
        call(
            "create_collection",
            id=name,
            default_access="tenant" if name in ("denied", "restricted") else None,
        )
    call("allow", resource="collection:by group", principal="group:temps", **READ)
    call("restrict", resource="collection:restricted", principals=["group:temps"])
    rows = {key: {"collection": name} for key, name in enumerate(names, 1)}
    runner.run(Step(Protect(Table("chunks", {"collection": "text"}), rows)))

    # A slow machine may reach the end before it has read the rows. It then tries again with a later one.
    for seconds in (0.5, 2, 8, 32):
        runner.committed.now = clock()
        end = runner.committed.now + timedelta(seconds=seconds)
        until = {"expires_at": end.isoformat()}
        call("allow", resource="collection:allowed", principal="user:ana", **READ, **until)
        call("deny", resource="collection:denied", principal="user:ana", **READ, **until)
        call("add_member", container="group:temps", member="user:ana", **until)
        acl = [{"principal_type": "tenant", "ace_type": "allow"} | READ]
        source = {"source": "wiki", "as_of": (end - timedelta(days=1)).isoformat(), "stale_after": "1 day"}
        call("apply", document={"collections": [{"id": "mirrored", "acl": acl}]} | source, mirror=True)
        runner.run(Step(Control("BEGIN", "REPEATABLE READ"), connection=2))
        try:
            for step in READS:
                runner.run(step)
            break
        except AssertionError:
            if clock() < end:
                raise
            for connection in (0, 2, 3):
                runner.run(Step(Control("ROLLBACK"), connection=connection))
    else:
        raise AssertionError("the rows were never read in time")
    assert Rows(runner.committed, ANA).visible("chunks") == {1, 3, 4, 5}

    wait_until(lambda: clock() >= end, "the entries to lapse")
    runner.committed.now = end
    assert Rows(runner.committed, ANA).visible("chunks") == {2}
    for step in READS:
        runner.run(step)
