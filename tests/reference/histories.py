"""Builds a random world, then lives a random history in it. One seed gives one history."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from reference.calls import CREDENTIALS, WEIGHTS, random_call
from reference.choices import PARTNERS, POOLS, TAGS, USERS, Choices, addresses
from reference.model.loader import CALLS
from reference.model.rows import KINDS, Rows
from reference.model.world import BITS, MASKS, Request, World
from reference.plans import PLANS
from reference.runner import SERIALIZABLE, Runner
from reference.scenes import credential_scenes, scenes, source_scenes
from reference.session import BEARERS, CONFINED, CONNECTIONS, LOADER
from reference.steps import (
    Action,
    Ask,
    Call,
    Control,
    Delete,
    Insert,
    Lock,
    Protect,
    Read,
    Step,
    Sweep,
    Transplant,
    Update,
)
from reference.tables import Table, tables
from reference.writes import expect


@dataclass(frozen=True)
class Size:
    documents: int
    # The planner is offered the extension's index paths only above 100 rows.
    rows: int
    steps: int
    # Mostly an operator's calls, each followed by a reader who should see the difference.
    mirrored: bool = False
    # Many requests come with a key or a token, and many calls make or revoke one.
    credentials: bool = False


SMALL = Size(documents=40, rows=130, steps=900)
# Enough documents that a scan makes the cache load them in bulk.
LARGE = Size(documents=1200, rows=1000, steps=150)
MIRRORED = Size(documents=14, rows=110, steps=700, mirrored=True)
KEYED = Size(documents=14, rows=40, steps=500, credentials=True)
# The tables of those two.
FEW_TABLES = ("by_bigint", "by_json", "titles", "shared")
# The seeds and sizes of the quick comparison.
QUICK = [(1, SMALL), (2, SMALL), (3, MIRRORED), (4, LARGE), (5, KEYED)]

# The calls that furnish the default tenant. The others get fewer.
FURNITURE = {
    "admit": 4,
    "add_alias": 4,
    "create_group": 5,
    "create_unit": 5,
    "create_scope": 3,
    "create_role": 2,
    "add_member": 30,
    "set_feature": 4,
    "create_collection": 14,
    "sync_external_user": 2,
    "create_document": 0,
    "allow": 22,
    "deny": 10,
    "set_inheritance": 4,
    "restrict": 3,
    "link": 10,
}
OPERATORS_ONLY = ("apply", "relabel", "expel")


def witness(before: World, after: World, users: Iterable[str]) -> tuple[Read, Request] | None:
    """One of these users, and a table in which the change shows to them."""
    for user in users:
        request = Request(user, tuple(TAGS))
        old, new = Rows(before, request), Rows(after, request)
        for table in after.rows:
            if old.visible(table) != new.visible(table):
                return Read(table, "sequential"), request
    return None


class History:
    def __init__(self, runner: Runner, seed: int, size: Size) -> None:
        self.runner, self.size = runner, size
        self.c = Choices(seed, size.documents)
        self.kind = list(KINDS)[seed * 5 % len(KINDS)]
        has_few = size.mirrored or size.credentials
        self.tables = [t for t in tables(self.kind) if not has_few or t.name in FEW_TABLES]

    def live(self) -> None:
        self.furnish()
        self._drop_documents()
        self.fill(self.tables)
        if self.size.credentials:
            return self._live_with_credentials()
        for _ in range(self.size.steps):
            self._mirror() if self.size.mirrored and self.c.chance(0.8) else self._advance()
        self._run(Transplant())
        for table in self.tables:
            for _ in range(2):
                self._run(Read(table.name, "sequential"), self.c.request(self._tenant_for(table)))
            self._run(self._question(self.c.tenant()))
        # Sifting calls is slow among many rows, and shows nothing there that a small world does not.
        if self.size.documents < LARGE.documents:
            self._provoke_refusals()
        for step in (*scenes(), *source_scenes()):
            self._run(step.action, step.request, step.connection)

    def furnish(self) -> None:
        c = self.c
        self._run(Control("BEGIN"))
        for tenant, partner in PARTNERS.items():
            self._run(Call("create_tenant", tenant, {"id": tenant, "partner": partner}))
        homes = ["default"] * 5 + ["acme", "acme", "bolt", "solo", "default", "acme", c.tenant()]
        roles = ["tenant_viewer"] * 9 + ["tenant_admin", "partner_admin", "super_admin"]
        roles[c.randrange(9)] = c.choice(["tenant_user", "tenant_admin", "partner_admin"])
        for user, home, role in zip(USERS, homes, roles, strict=True):
            self._run(Call("create_user", home, {"id": user, "role": role} | addresses(user)))
        for tenant, share in {"default": 1, "acme": 0.5, "bolt": 0.2, "solo": 0.2}.items():
            for name in POOLS["compartment"]:
                self._run(Call("create_compartment", tenant, {"name": name}))
            for function, count in (FURNITURE | {"create_document": self.size.documents}).items():
                for _ in range(round(count * share)):
                    self._run(random_call(c, tenant, function, self.kind))
        self._run(Control("COMMIT"))

    def fill(self, chosen: list[Table]) -> None:
        for table in chosen:
            keys = range(1, self.size.rows * max(1, table.partitions) + 1)
            self._run(Protect(table, {key: self.c.row(table, self._tenant_for(table)) for key in keys}))

    def _run(self, action: Action, request: Request | None = None, connection: int = 0) -> None:
        self.runner.run(Step(action, request, connection))
        self.c.world = self.runner.seen_by(self.runner.session(connection))

    def _live_with_credentials(self) -> None:
        c = self.c
        for function, count in {"promote": 4, "trust_issuer": 5, "create_key": 12}.items():
            for _ in range(count):
                self._run(random_call(c, c.tenant(), function))
        for _ in range(self.size.steps):
            self._advance(c.choice(BEARERS) if c.chance(0.7) else None)
        for step in credential_scenes():
            self._run(step.action, step.request, step.connection)

    def _request(self, tenant: str, connection: int) -> Request:
        return self.c.bearer(tenant) if connection in BEARERS else self.c.request(tenant)

    def _advance(self, connection: int | None = None) -> None:
        c, runner = self.c, self.runner
        writer = runner.writer()
        session = (
            writer
            if writer and c.chance(0.6)
            else runner.session(connection or c.randrange(len(CONNECTIONS)))
        )
        c.world = runner.seen_by(session)
        table = c.choice(self.tables)
        tenant = self._tenant_for(table)
        identity = session.transaction.request if session.transaction else None
        request = identity or (self._request(tenant, session.number) if c.chance(0.97) else None)

        kinds = {"control": 5 if session.transaction else 3, "read": 8, "ask": 1}
        if runner.prepared:
            kinds |= {"finish": 5}
        if runner.may_write(session):
            kinds |= {"call": 7, "row": 4, "sweep": 1}
        if not (writer or runner.prepared) and c.chance(0.08):
            return self._run(self._loaders_call(tenant), connection=LOADER)
        action: Action
        match c.choices(list(kinds), list(kinds.values()))[0]:
            case "control" if session.transaction:
                commands = {"SAVEPOINT": 3, "ROLLBACK TO": 3, "RELEASE": 1, "COMMIT": 4, "ROLLBACK": 2}
                if session.transaction.savepoints and session is writer:
                    commands["ROLLBACK TO"] = 8
                if session is writer:
                    commands["PREPARE TRANSACTION"] = 4
                action = Control(c.choices(list(commands), list(commands.values()))[0])
            case "control":
                action = Control(
                    "BEGIN", c.choices(["READ COMMITTED", "REPEATABLE READ", SERIALIZABLE], [4, 4, 1])[0]
                )
            case "finish":
                action = Control(c.choice(["COMMIT PREPARED", "ROLLBACK PREPARED"]))
            case "read":
                action = Read(table.name, c.choices(list(PLANS), [4, 3, 4, 1, 3, 3, 3])[0])
            case "ask":
                action, request = self._question(tenant), c.choice([request, identity])
            case "sweep":
                action = Sweep(
                    table.name, c.choice(["UPDATE", "DELETE"]), c.chance(0.6), careful=c.chance(0.7)
                )
            case "row":
                action, request = self._row_write(table, tenant, identity, session.number)
            case _:
                by_operator = session.role not in ("app", CONFINED) and c.chance(0.5)
                action, request = self._call(identity, session.number, by_operator)
        self._run(action, request, session.number)

    def _mirror(self) -> None:
        c, runner = self.c, self.runner
        self._run(Control("COMMIT PREPARED"))
        for session in filter(None, (runner.writer(), runner.session(0))):
            self._run(Control("COMMIT"), connection=session.number)
        before = c.world = runner.committed
        function = "apply" if c.chance(0.5) else c.choices(list(WEIGHTS), list(WEIGHTS.values()))[0]
        # Refusals, pruning and restrictions close a world by degrees. These keep it open.
        function = c.choice(["allow", "unrestrict", "add_member"]) if c.chance(0.15) else function
        tenant = "default" if c.chance(0.8) else c.tenant()
        self._run(random_call(c, tenant, function, self.kind))
        if found := witness(before, c.world, c.some(c.world.users, 3, least=3)):
            self._run(replace(found[0], plan=c.choice(["sequential", "bitmap", "generic"])), found[1])
        if c.chance(0.1):
            self._run(self._question(tenant))

    def _provoke_refusals(self) -> None:
        """Some rules seldom refuse a random call. This sifts many calls for one that each rule refuses."""
        c, met = self.c, set()
        for function, weight in WEIGHTS.items():
            for _ in range(360 if function == "move" else min(weight * 15, 90)):
                request = c.request("default") if c.chance(0.5) else None
                action = random_call(c, "default", function, self.kind)
                rule = expect(c.world, {}, request, action).refusal.partition(":")[0]
                if rule and (function, rule) not in met:
                    met.add((function, rule))
                    self._run(action, request)
                    self.runner.counts["moves that would strand rows"] += "strand" in rule
        for function in CALLS:
            for _ in range(120):
                action = replace(random_call(c, "default", function, self.kind), by_loader=True)
                rule = expect(c.world, {}, None, action).refusal.partition(":")[0]
                if rule and (function, rule) not in met:
                    met.add((function, rule))
                    self._run(action, connection=LOADER)

    def _drop_documents(self) -> None:
        """A drop takes its rows with it, so rows that carry a dropped name must be loaded after one."""
        c = self.c
        documents = [
            name for tenant, name in c.world.resources if tenant == "default" and "document:" in name
        ]
        for reference in c.sample(documents, len(documents) // 6):
            self._run(Call("drop", "default", {"reference": reference, "purge": False}))

    def _tenant_for(self, table: Table) -> str:
        return self.c.tenant() if "tenant" in table.types or table.binding.parent else "default"

    def _question(self, tenant: str) -> Ask:
        c = self.c
        mask = c.choice([*BITS, 1, 1, 16, *MASKS.values()])
        return Ask(tenant, c.user(tenant), mask, tuple(dict.fromkeys(c.resource(tenant) for _ in range(30))))

    def _call(
        self, identity: Request | None, connection: int, by_operator: bool
    ) -> tuple[Call, Request | None]:
        """Most random calls by end users are forbidden, so half of them look for one that is not."""
        c = self.c
        function = c.choices(list(WEIGHTS), list(WEIGHTS.values()))[0]
        if function in OPERATORS_ONLY and not by_operator and c.chance(0.9):
            function = c.choice([other for other in WEIGHTS if other not in OPERATORS_ONLY])
        if self.size.credentials and c.chance(0.5):
            function = c.choices(list(CREDENTIALS), list(CREDENTIALS.values()))[0]
        for _ in range(c.choice([1, 12])):
            tenant = c.tenant()
            request = identity or (None if by_operator else self._request(tenant, connection))
            action = random_call(c, tenant, function, self.kind)
            if request:
                action = replace(
                    action, arguments={k: v for k, v in action.arguments.items() if k != "owner"}
                )
            # Passing over only what an operator would be refused too lands on the edge of a user's rights.
            if not expect(c.world, {}, None if c.chance(0.1) else request, action).refusal:
                break
        return action, request

    def _loaders_call(self, tenant: str) -> Call:
        c = self.c
        c.world = self.runner.committed
        function = c.choice([*CALLS, *CALLS, c.choice(list(WEIGHTS))])
        for _ in range(c.choice([1, 6])):
            action = replace(random_call(c, tenant, function, self.kind), by_loader=True)
            if not expect(c.world, {}, None, action).refusal:
                break
        return action

    def _row_write(
        self, table: Table, tenant: str, identity: Request | None, connection: int
    ) -> tuple[Action, Request]:
        c, name = self.c, table.name
        rows = c.world.rows[name]
        wanted = Rows.updates if c.chance(0.8) else Rows.selects
        for _ in range(c.choice([1, 12])):
            request = identity or self._request(tenant, connection)
            key = c.choice(list(rows) or [1])
            if key in rows and wanted(Rows(c.world, request), name, rows[key]):
                break
        if c.chance(0.1):
            return Lock(name, key, c.choice(["UPDATE", "NO KEY UPDATE", "SHARE"])), request
        if c.chance(0.2):
            return Delete(name, key), request
        if c.chance(0.45):
            facts = c.some(table.types, 1, least="owner" in table.types)
            return Update(name, key, {fact: c.fact(table, tenant, fact) for fact in facts}), request
        row = dict(rows[key]) if key in rows and c.chance(0.5) else c.row(table, tenant)
        if "owner" in row and c.chance(0.8):
            row["owner"] = request.user
        if c.chance(0.3):
            return Insert(name, c.choice([*rows, 0]), row, if_absent=True), request
        # Just past the first rows lie the keys that following rows dangle from.
        key = self.size.rows + c.randint(1, 5) if c.chance(0.15) else 10_000 + len(self.runner.history)
        return Insert(name, key, row), request
