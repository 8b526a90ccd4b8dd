"""The other tests compare copies with this database, which proves little unless it hides and shows rows."""

from harness import Database
from operations.aftermath import assert_carries_on
from operations.world import World

EXPECTED = {
    "nobody reads chunks": [],
    "ana reads chunks": ["contracts", "open", "salaries", "wiki"],
    "bo reads chunks": ["open", "wiki"],
    "cy reads chunks": ["open", "private"],
    "off reads chunks": [],
    "mute reads chunks": [],
    "ana writes chunks": ["salaries", "wiki"],
    "ana reads registered": ["salaries"],
    "mute reads titles": ["wiki"],
    'ana reads "Odd ""name"""': ["wiki"],
    "ana reads labelled": ["internal"],
    "ana reads notes": ["emea", "public"],
    "ana reads comments": ["emea", "public"],
    "bo reads edges": ["wiki-open"],
    "zoë reads parts": ["theirs"],
    "ana reads parts_acme": [],
    "partner reads parts": ["ours", "theirs"],
    "ana reads handwritten": ["wiki"],
    "ana reads narrowed": ["wiki"],
    "nobody reads draft": ["private", "wiki"],
    "ana with groups": ["chat", "contracts", "open", "salaries", "wiki", "internal", "tagged"],
    "personal key": ["contracts", "open", "salaries", "wiki"],
    "service key": ["open", "private"],
    "mapped role": ["open", "wiki"],
}


def test_the_world_answers_as_designed(db: Database) -> None:
    world = World.load(db)

    answers = world.answers(db)

    assert {question: answers[question] for question in EXPECTED} == EXPECTED
    assert_carries_on(db, world)


def test_the_world_fills_every_table_of_the_catalog(db: Database) -> None:
    World.load(db)

    tables = db.column("SELECT tablename FROM pg_tables WHERE schemaname = 'cc'")

    # Two never have a row, and a row in the last would loosen the rules that the world is there to test.
    empty = {table for table in tables if not db.sql(f"SELECT FROM cc.{table} LIMIT 1")}
    only_under_citus = {"cluster", "outbox", "shipment"}
    only_in_a_restore = {"about_dump", "arrival"}
    assert empty == {"indexed_filters", "structure", "test_mode", *only_under_citus, *only_in_a_restore}
