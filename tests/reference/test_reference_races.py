"""Concurrent changes end as some serial order would, or fail."""

import itertools
from collections.abc import Iterator, Sequence

import pytest

from harness import Client, Cluster, Database
from reference.choices import EXPIRIES
from reference.known_races import (
    BASE,
    CHUNKS,
    DECLARED_RACES,
    ONE_FIRST,
    ONE_UNSEEN,
    OTHER_FIRST,
    OTHER_UNSEEN,
    OVERTAKEN,
    OVERTAKING,
    RACES,
    ROW_RACES,
    TABLES,
    Race,
    Side,
    Turns,
)
from reference.logins import login
from reference.model.world import Request, Token, User, World
from reference.overlap import Party, connect_as, interleave
from reference.races import QUICK_RACES, RETRY, compare
from reference.runner import REFUSALS, SETTINGS

STATE = """
    SELECT (SELECT cc_export(t.id) - 'kinds' FROM cc_tenants t WHERE t.id = 't#'),
           ARRAY(SELECT (k.name, k.user_id)::text FROM cc_keys k WHERE k.tenant = 't#' ORDER BY 1),
           ARRAY(SELECT i.tenant FROM cc_issuers i WHERE i.audience = 't#' ORDER BY 1),
           (SELECT k::text FROM cc_kinds k WHERE k.name = 'kind#')
"""
ROWS = "SELECT c::text FROM chunks c WHERE c.tenant_id = 't#'"
KNOWN = RACES | DECLARED_RACES | ROW_RACES
OVERLAPS: list[Turns] = [ONE_FIRST, OTHER_FIRST, OVERTAKEN, OVERTAKING]
OLD_SNAPSHOTS: list[Turns] = [ONE_UNSEEN, OTHER_UNSEEN]


class Arena:
    """Each run has a tenant of its own. The oracle is the server, given one side at a time."""

    def __init__(self, db: Database, tables: str = "SELECT") -> None:
        db.owner.sql(tables)
        self.db, self.has_rows = db, tables == CHUNKS
        self.numbers = itertools.count(100_001)
        self.clients: dict[tuple[int, str], Client] = {}

    def check(self, race: Race, levels: dict[str, list[Turns]]) -> None:
        serial: dict[Turns, tuple[Turns, str]] = {}
        for isolation, schedules in levels.items():
            for turns in schedules:
                order, state = self._run(race, isolation, (0, 1, *turns))
                assert order, f"neither side commits, under {isolation} with the turns {turns}"
                if order not in serial:
                    serial[order] = self._run(
                        race, "READ COMMITTED", [side for side in order for _ in range(3)]
                    )
                assert (order, state) == serial[order], f"under {isolation} with the turns {turns}"

    def _run(self, race: Race, isolation: str, turns: Sequence[int]) -> tuple[tuple[int, ...], str]:
        """The sides that committed, in that order, and what they left."""
        number = str(next(self.numbers))

        def filled(sql: str) -> str:
            sql = sql if sql.startswith("INSERT") else f"SELECT {sql}"
            return sql.replace("$T", "tenant => 't#'").replace("#", number)

        made = self.db.operator.sql(filled(f"{BASE}; SELECT {race.setup}"))
        secret = next((value for row in made for value in row if str(value).startswith("cck_")), "")
        parties = []
        for place, side in enumerate((race.one, race.other)):
            role, first = self._identity(side, number, secret)
            statements = [f"BEGIN ISOLATION LEVEL {isolation}; {first}", filled(side.sql), "COMMIT"]
            parties.append(Party(self._client(place, role), statements))
        sent = interleave(self.db, parties, turns)
        assert {party.error.sqlstate for party in parties if party.error} <= RETRY | REFUSALS
        if race.afterwards:
            self.db.operator.sql(filled(race.afterwards))
        order = tuple(place for place, sql in sent if sql == "COMMIT" and not parties[place].error)
        rows = self.has_rows and self.db.column(ROWS.replace("#", number))
        return order, str((self.db.operator.row(STATE.replace("#", number)), rows)).replace(number, "#")

    def _identity(self, side: Side, number: str, secret: str) -> tuple[str, str]:
        way, _, name = side.who.replace("#", number).partition(":")
        if way == "key":
            return "plain", f"SELECT cc_login('{secret}')"
        if not name:
            return way, "SELECT"
        request = Request(name, token=Token("one", EXPIRIES[-1]) if way == "token" else None)
        world = World(users={name: User(f"t{number}", "tenant_viewer")})
        return "plain" if request.token else "app", login(world, request, {})

    def _client(self, place: int, role: str) -> Client:
        if (place, role) not in self.clients:
            self.clients[place, role] = connect_as(self.db, role)
        return self.clients[place, role]


@pytest.fixture(scope="module")
def arenas() -> Iterator[dict[str, Arena]]:
    """For each race. Calls take more care where there are declared tables, or protected ones."""
    with Cluster(settings=SETTINGS) as cluster:
        yield (
            dict.fromkeys(RACES, Arena(cluster.database()))
            | dict.fromkeys(DECLARED_RACES, Arena(cluster.database(), TABLES))
            | dict.fromkeys(ROW_RACES, Arena(cluster.database(), CHUNKS))
        )


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_race_ends_as_in_the_order_of_its_commits(arenas: dict[str, Arena], name: str) -> None:
    race = KNOWN[name]
    level = "REPEATABLE READ" if race.telling in OLD_SNAPSHOTS else "READ COMMITTED"
    arenas[name].check(race, {level: [race.telling]})


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in KNOWN if not name.endswith("_before_a_row")])
def test_it_does_so_in_every_interleaving_at_every_level(arenas: dict[str, Arena], name: str) -> None:
    levels = {"READ COMMITTED": OVERLAPS} | dict.fromkeys(
        ("REPEATABLE READ", "SERIALIZABLE"), OVERLAPS + OLD_SNAPSHOTS
    )
    arenas[name].check(KNOWN[name], levels)


def test_two_who_demote_each_other_cannot_both_be_past_their_checks(two_phase: Cluster) -> None:
    """A prepared transaction stays where any other is for a moment: checked, and not yet committed."""
    db = two_phase.database()
    db.operator.sql("SELECT cc_create_user('ana', 'tenant_admin'), cc_create_user('bo', 'tenant_admin')")
    demote = "BEGIN; SELECT cc_act_as('{}'); SELECT cc_alter_user('{}', 'tenant_viewer')"
    first = Party(
        db.connect("app"), [demote.format("ana", "bo"), "PREPARE TRANSACTION 'a'", "COMMIT PREPARED 'a'"]
    )
    second = Party(db.connect("app"), [demote.format("bo", "ana"), "COMMIT"])

    interleave(db, [first, second], [0, 1, 0, 1, 0])

    assert (first.error, second.error and second.error.sqlstate) == (None, "40001")
    assert db.column("SELECT id FROM cc_users WHERE role = 'tenant_admin'") == ["ana"]


@pytest.mark.parametrize(("seed", "races"), QUICK_RACES)
def test_random_races_end_as_the_model_does_in_some_order(two_phase: Cluster, seed: int, races: int) -> None:
    counts = compare(two_phase, seed, races)

    kinds = ("waited", "refused", "failed in a call", "app", "plain", "READ COMMITTED", "REPEATABLE READ")
    reached = ["racing mirrors", "races that all writers survived", *(f"racing writers: {k}" for k in kinds)]
    assert [name for name in reached if not counts[name]] == []
    assert counts["racing writers: committed"] >= counts["races"] > races * 0.8
