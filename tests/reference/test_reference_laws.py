"""Laws that hold in any world. The model furnishes the worlds, and the server is compared with itself."""

from collections.abc import Iterable

import pytest

from harness import Cluster
from reference.calls import random_call
from reference.choices import PARTNERS, POOLS, TAGS
from reference.histories import History, Size
from reference.model.world import BITS, CAPABILITIES, SENSITIVITIES
from reference.runner import Runner
from reference.steps import Call, Step
from reference.tables import literal

TABLES = ("by_bigint", "by_json", "titles", "labelled", "shared", "nodes", "edges", "notes")
TENANTS = {"default": None} | PARTNERS
ROUNDS = 8
EVERYTHING = {"permissions": "owner", "inherit_to_children": True}

# A user and the content's tenant; then a table and a row's id, or a resource and one bit.
Grant = tuple[str, str, str, int]


class Laboratory:
    def __init__(self, cluster: Cluster, seed: int) -> None:
        self.runner = Runner(cluster)
        history = History(self.runner, seed, Size(documents=16, rows=50, steps=0))
        history.furnish()
        history.fill([table for table in history.tables if table.name in TABLES])
        self.c = history.c

    def call(self, function: str, tenant: str = "default", **arguments: object) -> None:
        self.make([Call(function, tenant, arguments)])

    def make(self, calls: Iterable[Call]) -> None:
        for call in calls:
            self.runner.run(Step(call))
        self.c.world = self.runner.committed

    def grants(self) -> set[Grant]:
        """Every row that the server shows to anyone, and every bit that it grants."""
        world = self.runner.committed
        tenants, references = (literal(list(column)) for column in zip(*world.resources, strict=True))
        masks = f"SELECT t, r, cc_permissions(r, tenant => t) FROM unnest({tenants}, {references}) n(t, r)"
        rows = " UNION ALL ".join(f"SELECT '{table}', id FROM {table}" for table in TABLES)
        grants = set()
        for user in world.users:
            with self.runner.db.acting(user, access_groups=TAGS[:2]) as c:
                grants |= {(user, t, r, bit) for t, r, mask in c.sql(masks) for bit in BITS if bit & mask}
                grants |= {(user, self._tenant_of(table, key), table, key) for table, key in c.sql(rows)}
        return grants

    def _tenant_of(self, table: str, key: int) -> str:
        world = self.runner.committed
        binding, row = world.bindings[table], world.rows[table][key]
        if binding.parent:
            return self._tenant_of(binding.parent, row[binding.references[0]])
        return str(row.get("tenant", "default"))


@pytest.fixture
def lab(cluster: Cluster, request: pytest.FixtureRequest) -> Laboratory:
    """Each law has a world of its own, seeded by its name."""
    return Laboratory(cluster, seed=sum(request.node.name.encode()))


def test_nothing_is_granted_by_default(lab: Laboratory) -> None:
    def on_resources() -> set[Grant]:
        return {g for g in lab.grants() if g[0] == "newcomer" and g[2] not in ("labelled", "shared")}

    # The newcomer fails no gate but the last.
    lab.call("create_user", id="newcomer", role="tenant_viewer")
    lab.call("create_role", name="all", capabilities=CAPABILITIES)
    lab.call("create_scope", name="all", compartments=POOLS["compartment"], max_sensitivity="restricted")
    for container in ("role:all", "scope:all"):
        lab.call("add_member", container=container, member="user:newcomer")
    assert on_resources()

    for tenant, reference in lab.c.world.resources:
        for principal in ("tenant", *(f"access_group:{tag}" for tag in TAGS[:2])):
            lab.call("revoke", tenant, resource=reference, principal=principal)
        kind, _, name = reference.partition(":")
        if kind == "collection":
            lab.runner.db.operator.sql("SELECT cc_set_default_access(%s, '', %s)", name, tenant)
    assert on_resources() == set()


def lasting(call: Call) -> Call:
    """With no end, and its inheritance stated. An end may shorten a grant, and what is left out is kept."""
    terms = {name: value for name, value in call.arguments.items() if name != "expires_at"}
    return Call(call.function, call.tenant, {"inherit_to_children": True} | terms)


def test_the_order_of_lasting_entries_is_irrelevant(lab: Laboratory) -> None:
    c = lab.c
    resources = sorted({c.resource("default") for _ in range(4)})
    entries = [lasting(random_call(c, "default", c.choice(["allow", "deny"]))) for _ in range(30)]
    entries = [Call(e.function, e.tenant, e.arguments | {"resource": c.choice(resources)}) for e in entries]
    before, outcomes = lab.grants(), []
    for _ in range(4):
        for resource in resources:
            lab.call("set_acl", resource=resource, entries=[])
        c.shuffle(entries)
        lab.make(entries)
        outcomes.append(lab.grants())

    assert outcomes[0] != before
    assert all(outcome == outcomes[0] for outcome in outcomes)


def test_an_allow_with_no_end_never_narrows(lab: Laboratory) -> None:
    first = before = lab.grants()
    for _ in range(ROUNDS):
        lab.make(lasting(random_call(lab.c, lab.c.tenant(), "allow")) for _ in range(4))
        after = lab.grants()
        assert before - after == set()
        before = after
    assert before > first


def test_a_scope_never_narrows(lab: Laboratory) -> None:
    c = lab.c
    first = before = lab.grants()
    for number in range(ROUNDS):
        tenant, compartments = c.tenant(), c.some(POOLS["compartment"], 3, least=1)
        ceiling = c.choice(SENSITIVITIES)
        lab.call(
            "create_scope", tenant, name=f"s{number}", compartments=compartments, max_sensitivity=ceiling
        )
        for _ in range(3):
            lab.call(
                "add_member",
                tenant,
                container=f"scope:s{number}",
                member=c.reference(tenant, "user", "group"),
            )
        after = lab.grants()
        assert before - after == set()
        before = after
    assert before > first


def test_a_deny_never_widens(lab: Laboratory) -> None:
    first = before = lab.grants()
    for _ in range(ROUNDS):
        lab.make(random_call(lab.c, lab.c.tenant(), "deny") for _ in range(4))
        after = lab.grants()
        assert after - before == set()
        before = after
    assert before < first


def test_nothing_crosses_a_tenant_wall(lab: Laboratory) -> None:
    def crossing() -> set[tuple[str, str]]:
        return {(user, tenant) for user, tenant, *_ in lab.grants() if tenant != users[user].tenant}

    # Grants, memberships and ownership are gathered abroad, by users who then lose their passage.
    users = lab.c.world.users
    for tenant, user in lab.c.world.admissions:
        lab.call("expel", tenant, user_id=user.partition(":")[2])
    for user in users:
        lab.call("alter_user", id=user, role="super_admin")
        for tenant in TENANTS:
            resource = lab.c.reference(tenant, "collection")
            lab.call("create_collection", tenant, id=f"of {user}", owner=user)
            lab.call("allow", tenant, resource=resource, principal=f"user:{user}", **EVERYTHING)
    for function in ("add_member", "take_ownership") * 20:
        lab.make([random_call(lab.c, lab.c.choice(list(TENANTS)), function)])
    assert crossing() == {
        (user, tenant) for user in users for tenant in TENANTS if tenant != users[user].tenant
    }

    for user in users:
        lab.call("alter_user", id=user, role="partner_admin")
    assert {(users[user].tenant, tenant) for user, tenant in crossing()} == {
        ("acme", "bolt"),
        ("bolt", "acme"),
    }

    for role in ("tenant_admin", "tenant_viewer"):
        for user in users:
            lab.call("alter_user", id=user, role=role)
        assert crossing() == set()
