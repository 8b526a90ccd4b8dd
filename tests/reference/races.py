"""Transactions that overlap must leave what the model has for some serial order of those that commit.

Random calls seldom meet, so the model sifts them for pairs whose order matters. A transaction may have one
call of each of two such pairs. Then a single stale read is enough to leave a state that no order gives.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, permutations

from harness import Client, Cluster
from reference import picture
from reference.calls import CREDENTIALS, WEIGHTS, random_call
from reference.choices import POOLS, USERS, Choices, addresses
from reference.logins import login
from reference.model.loader import CALLS
from reference.model.world import CAPABILITIES, Request, World
from reference.overlap import Party, connect_as, interleave
from reference.runner import REFUSALS, Runner
from reference.session import CONFINED
from reference.steps import Call, Control, Disagreement, Step
from reference.writes import Expectation, expect

LEVELS = {"READ COMMITTED": 6, "REPEATABLE READ": 3, "SERIALIZABLE": 1}
RETRY = {"40001", "40P01"}
# What a call names went, or its new name was taken, while it waited.
OUTRUN = {"42704", "42710"}
CALL_WEIGHTS = WEIGHTS | {name: weight / 2 for name, weight in CREDENTIALS.items()}
FURNITURE = {
    "create_group": 3,
    "create_unit": 2,
    "create_scope": 1,
    "add_member": 6,
    "create_collection": 5,
    "create_document": 3,
    "allow": 5,
    "deny": 2,
    "trust_issuer": 1,
    "create_key": 4,
}
ROLES = ["tenant_admin"] * 2 + ["tenant_viewer"] * 3
# cc_apply locks all that a short document lists, and only what it changes of a long one.
PADDING = "repeat(' ', 300000) || "
# Orders can differ in what no view shows yet. A history ends when it has more such worlds to carry on with.
MOST_WORLDS = 4
# The seeds and the numbers of races of the quick comparison.
QUICK_RACES = [(5, 25)]


@dataclass(frozen=True)
class Writer:
    """One transaction."""

    request: Request | None
    calls: tuple[Call, ...]
    isolation: str = "READ COMMITTED"
    pads: bool = False

    @property
    def role(self) -> str:
        if self.request:
            return CONFINED if self.request.key or self.request.token else "app"
        return "cc_loader" if self.calls[0].by_loader else "operator"


@dataclass
class Outcome:
    """Of running some writers one after another, up to the first call that must be refused."""

    world: World
    # For each call that was reached, by its writer's place in the race.
    expected: dict[int, list[Expectation]]
    is_refused: bool = False


def in_order(world: World, writers: Sequence[Writer], order: Sequence[int]) -> Outcome:
    outcome = Outcome(world, {})
    for number in order:
        writer = writers[number]
        for call in writer.calls:
            expected = expect(outcome.world, {}, writer.request, call)
            outcome.expected.setdefault(number, []).append(expected)
            if expected.refusal or expected.unspecified:
                return replace(outcome, is_refused=True)
            outcome.world = expected.after
    return outcome


def every_order(world: World, writers: Sequence[Writer]) -> dict[tuple[int, ...], Outcome]:
    """Of each selection of them."""
    numbers = range(len(writers))
    orders = (
        o for size in range(len(writers) + 1) for s in combinations(numbers, size) for o in permutations(s)
    )
    return {order: in_order(world, writers, order) for order in orders}


class Races:
    def __init__(self, cluster: Cluster, seed: int) -> None:
        self.c, self.runner = Choices(seed, documents=4), Runner(cluster)
        self.c.ids["collection"] = self.c.ids["collection"][:8]
        self.counts: Counter[str] = Counter()
        self.clients: dict[tuple[int, str], Client] = {}
        self.transcript: list[str] = []
        self._furnish()
        self.worlds = [self.runner.committed]

    def live(self, races: int) -> None:
        for _ in range(races):
            if not 0 < len(self.worlds) <= MOST_WORLDS:
                return
            self.c.world = self.worlds[0]
            writers = self._rivals()
            turns = [number for number, writer in enumerate(writers) for _ in range(len(writer.calls) + 1)]
            self.c.shuffle(turns)
            if self.c.chance(0.6):
                # Nobody commits until all have made their calls, or wait.
                commits = self.c.sample(range(len(writers)), len(writers))
                for number in commits:
                    turns.remove(number)
                turns += commits
            self.run(writers, turns)

    def run(self, writers: Sequence[Writer], turns: Sequence[int]) -> None:
        """All begin first. Each of `turns` is then a writer's next call, or its commit."""
        predictions = [every_order(world, writers) for world in self.worlds]
        reached = [e for p in predictions for o in p.values() for es in o.expected.values() for e in es]
        acting = {writer.request.user for writer in writers if writer.request}
        # An identity is the user who was dropped, and the model knows users only by name.
        if any(expected.unspecified or expected.renewed & acting for expected in reached):
            self.counts["races passed over"] += 1
            return
        parties = [self._party(number, writer) for number, writer in enumerate(writers)]
        sent = interleave(self.runner.db, parties, [*range(len(writers)), *turns])
        self.transcript += ["-- A race. Each writer has a connection of its own."]
        self.transcript += [f"/* {number}, {writers[number].role} */ {sql};" for number, sql in sent]
        self.transcript += [
            f"-- {n} fails: {p.error.diag.message_primary}" for n, p in enumerate(parties) if p.error
        ]
        self._judge(writers, parties, predictions)

    def _judge(
        self,
        writers: Sequence[Writer],
        parties: list[Party],
        predictions: list[dict[tuple[int, ...], Outcome]],
    ) -> None:
        committed = {number for number, party in enumerate(parties) if not party.error}
        for number, party in enumerate(parties):
            for call, rows in zip(writers[number].calls, party.results[1:], strict=False):
                if call.function == "create_key":
                    self.runner.secrets[call.arguments["name"]] = rows[0][0]
            if party.error:
                self._need_cause(number, party, len(parties), predictions)

        seen, reasons = picture.of_server(self.runner.db), []
        worlds: list[World] = []
        for order, outcome in (item for prediction in predictions for item in prediction.items()):
            if set(order) == committed:
                found = self._objections(outcome, writers, parties) or picture.differences(
                    seen, outcome.world
                )
                reasons.append(f"in the order {order}: " + "; ".join(found[:6]))
                if not found and picture.essence(outcome.world) not in map(picture.essence, worlds):
                    worlds.append(outcome.world)
        if not worlds and not any(_gave_way(*pair, seen) for pair in zip(writers, parties, strict=True)):
            raise self._disagreement("no serial order gives this", reasons)
        self.counts["mirrors that closed what they would not wait for"] += not worlds
        self.worlds = worlds

        if len(writers) > 1:
            self.counts["races"] += 1
            self.counts["races that all writers survived"] += len(committed) == len(writers)
            for writer, party in zip(writers, parties, strict=True):
                ending = "committed" if not party.error else _ending(party)
                self.counts.update(
                    f"racing writers: {kind}" for kind in (ending, writer.isolation, writer.role)
                )
                self.counts["racing writers: waited"] += party.has_waited
                self.counts["racing mirrors"] += any(call.arguments.get("mirror") for call in writer.calls)

    def _objections(self, outcome: Outcome, writers: Sequence[Writer], parties: list[Party]) -> list[str]:
        """Why these calls cannot have ended as they did."""
        found = []
        for number, expectations in outcome.expected.items():
            for call, expected, rows in zip(
                writers[number].calls, expectations, parties[number].results[1:], strict=False
            ):
                if expected.refusal:
                    found.append(f"writer {number} is refused: {expected.refusal}")
                elif call.function == "apply" and bool(rows[0][0]) != bool(expected.closes):
                    found.append(f"the server refused {rows[0][0]!r}, the model {expected.closes!r}")
        return found

    def _need_cause(
        self, number: int, party: Party, parties: int, predictions: list[dict[tuple[int, ...], Outcome]]
    ) -> None:
        """A writer fails because it has a rival, or because the model refuses it after some of them."""
        assert party.error
        if party.error.sqlstate in RETRY | (OUTRUN if party.has_waited else set()) and parties > 1:
            return
        # It may have seen a rival commit between two of its own calls.
        is_late = parties > 1 and len(party.results) > 1
        expectations = [e for p in predictions for o in p.values() for e in o.expected.get(number, ())]
        if party.error.sqlstate not in REFUSALS or not (
            is_late or any(expected.refusal or expected.may_refuse for expected in expectations)
        ):
            raise self._disagreement(f"writer {number} has no cause to fail", [str(party.error)])

    def _disagreement(self, subject: str, reasons: list[str]) -> Disagreement:
        furnishing = (f"{sql};" for _, sql in self.runner.transcript)
        return Disagreement(subject, "\n".join([*reasons, "", *furnishing, *self.transcript]))

    def _party(self, number: int, writer: Writer) -> Party:
        world, role = self.worlds[0], writer.role
        if (number, role) not in self.clients:
            self.clients[number, role] = connect_as(self.runner.db, role)
        # The first query fixes the snapshot.
        first = login(world, writer.request, self.runner.secrets) if writer.request else "SELECT"
        calls = [expect(world, {}, writer.request, call).sql for call in writer.calls]
        if writer.pads:
            calls = [sql.replace("document => '{", f"document => {PADDING}'{{") for sql in calls]
        return Party(
            self.clients[number, role],
            [f"BEGIN ISOLATION LEVEL {writer.isolation}; {first}", *calls, "COMMIT"],
        )

    def _furnish(self) -> None:
        c = self.c

        def run(action: Call | Control) -> None:
            self.runner.run(Step(action))
            c.world = self.runner.seen_by(self.runner.session(0))

        def call(function: str, tenant: str = "default", **arguments: object) -> None:
            run(Call(function, tenant, arguments))

        run(Control("BEGIN"))
        call("create_tenant", id="acme")
        call("create_user", "acme", id=USERS[len(ROLES)], role="tenant_viewer")
        call("create_role", name=POOLS["role"][0], capabilities=list(CAPABILITIES))
        for name in POOLS["compartment"]:
            call("create_compartment", name=name)
        for user, role in zip(USERS, ROLES, strict=False):
            call("create_user", id=user, role=role, **addresses(user))
            call("add_member", container=f"role:{POOLS['role'][0]}", member=f"user:{user}")
        for function, count in FURNITURE.items():
            for _ in range(count):
                run(random_call(c, "default", function))
        for _, reference in list(c.world.resources):
            manager = c.reference("default", "user", "user", "group")
            call("allow", resource=reference, principal=manager, permissions="owner")
        run(Control("COMMIT"))

    def _rivals(self) -> list[Writer]:
        c = self.c
        for _ in range(20):
            callers = [self._caller() for _ in range(3 if c.chance(0.15) else 2)]
            calls: list[list[Call]] = [[] for _ in callers]
            # Around a ring, each writer has a call that meets one of the next.
            for number in range(len(callers) - c.chance(0.35)):
                other = (number + 1) % len(callers)
                for place, call in zip(
                    (number, other), self._meeting(callers[number], callers[other]), strict=False
                ):
                    calls[place].insert(c.randint(0, len(calls[place])), call)
            writers = [
                Writer(request, tuple(made), c.choices(list(LEVELS), list(LEVELS.values()))[0], c.chance(0.4))
                for (request, _), made in zip(callers, calls, strict=True)
            ]
            if all(calls) and not any(in_order(c.world, [w], [0]).is_refused for w in writers):
                return writers
        # Little is left of the world, or it is closed. This adds to it.
        return [Writer(None, (random_call(c, "default", c.choice(list(FURNITURE))),))]

    def _caller(self) -> tuple[Request | None, bool]:
        """A request, and whether it is a loader's."""
        c = self.c
        if c.chance(0.5):
            return None, c.chance(0.12)
        requests = (c.bearer("default") if c.chance(0.4) else Request(c.user("default")) for _ in range(5))
        return next(filter(c.world.admits, requests), None), False

    def _possible(self, request: Request | None, by_loader: bool, tries: int) -> Iterator[tuple[Call, World]]:
        """Calls that would succeed, and what each would leave."""
        c = self.c
        for _ in range(tries):
            function = (
                c.choice(CALLS)
                if by_loader
                else c.choices(list(CALL_WEIGHTS), list(CALL_WEIGHTS.values()))[0]
            )
            call = replace(
                random_call(c, "default" if c.chance(0.95) else "acme", function), by_loader=by_loader
            )
            if request:
                call.arguments.pop("owner", None)
            expected = expect(c.world, {}, request, call)
            if not (expected.refusal or expected.unspecified):
                yield call, expected.after

    def _meeting(
        self, one: tuple[Request | None, bool], other: tuple[Request | None, bool]
    ) -> tuple[Call, ...]:
        """A call of each, whose order matters. None if none were found."""
        firsts = list(self._possible(*one, tries=12))[:4]
        for second, after_second in self._possible(*other, tries=25):
            for first, after_first in firsts:
                ends = expect(after_first, {}, other[0], second), expect(after_second, {}, one[0], first)
                if any(end.unspecified for end in ends):
                    continue
                if any(end.refusal for end in ends) or (
                    picture.essence(ends[0].after) != picture.essence(ends[1].after)
                ):
                    return first, second
        return ()


def _gave_way(writer: Writer, party: Party, seen: set[picture.Fact]) -> bool:
    """A mirror waits only so long to prune a collection, and then closes it. The history ends there."""
    kept = {
        (call.tenant, element["reference"])
        for call, rows in zip(writer.calls, party.results[1:], strict=False)
        if call.arguments.get("mirror") and "still has children" in str(rows[0][0])
        for element in call.arguments["document"].get("removed", ())
    }
    is_open = any(fact[0] == "verbs" and fact[1:3] in kept and fact[-1] for fact in seen)
    return bool(kept) and party.has_waited and not (party.error or is_open)


def _ending(party: Party) -> str:
    assert party.error
    if party.error.sqlstate not in RETRY:
        return "refused"
    return "failed at the commit" if len(party.results) == len(party.statements) - 1 else "failed in a call"


def compare(cluster: Cluster, seed: int, races: int) -> Counter[str]:
    try:
        history = Races(cluster, seed)
        history.live(races)
    except Disagreement as disagreement:
        raise Disagreement(f"races of seed {seed}", str(disagreement)) from None
    finally:
        cluster.reset()
    return history.counts
