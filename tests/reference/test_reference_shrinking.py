"""A disagreement is cut down to its cause, and comes with SQL that repeats it."""

import pytest

from harness import Cluster, Database, Server
from reference.model.content import Manager
from reference.model.world import Request
from reference.runner import Runner
from reference.shrink import Shrinker, reduce
from reference.steps import Call, Control, Disagreement, Protect, Read, Step
from reference.tables import Table


def test_reducing_keeps_only_the_items_that_matter() -> None:
    assert reduce(list(range(200)), lambda items: {3, 77, 199} <= set(items)) == [3, 77, 199]
    assert reduce(list(range(9)), lambda items: True) == []


def call(function: str, **arguments: object) -> Step:
    return Step(Call(function, "default", arguments))


@pytest.mark.newest_only
def test_a_disagreement_shrinks_to_sql_that_can_be_pasted(
    cluster: Cluster, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setattr(Manager, "deny", lambda *_, **__: None)
    entry = {"principal": "user:ana", "permissions": 1, "inherit_to_children": True}
    rows = {key: {"collection": name} for key, name in enumerate(["news", "news", "wiki", None], 1)}
    runner = Runner(cluster)
    with pytest.raises(Disagreement, match="rows of chunks") as failure:
        for step in [
            call("create_user", id="ana", role="tenant_viewer"),
            call("create_group", id="legal"),
            call("create_collection", id="news", default_access="tenant"),
            call("create_collection", id="wiki", default_access="tenant"),
            Step(Protect(Table("chunks", {"collection": "text"}), rows)),
            Step(Read("chunks", "bitmap"), Request("ana"), connection=1),
            Step(Control("BEGIN")),
            call("deny", resource="collection:wiki", **entry),
            Step(Control("COMMIT")),
            Step(Read("chunks", "sequential"), Request("ana"), connection=2),
        ]:
            runner.run(step)

    smallest = Shrinker(cluster, runner, failure.value, seconds=240).shrink()

    assert [step.action for step in smallest.runner.history] == [
        call("create_user", id="ana", role="tenant_viewer").action,
        call("create_collection", id="wiki", default_access="tenant").action,
        Protect(Table("chunks", {"collection": "text"}), {3: {"collection": "wiki"}}),
        call("deny", resource="collection:wiki", **entry).action,
        Read("chunks", "sequential"),
    ]
    assert {step.connection for step in smallest.runner.history} == {0}
    with Server.create() as server, Database(server, "postgres") as empty:
        pasted = empty.run("psql", "--set=ON_ERROR_STOP=1", stdin=smallest.script())
    assert pasted.stdout.split()[-4:] == ["id", "----", "(0", "rows)"]
