"""Loads world.sql, and records what it answers, so that a copy can be compared with its original."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from harness import Client, Database

SCRIPT = Path(__file__).with_name("world.sql")
USERS = ("ana", "bo", "cy", "zoë", "off", "boss", "partner", "mute")

TABLES = """
    SELECT quote_ident(relname) FROM pg_class
    WHERE relowner = 'owner'::regrole AND relkind IN ('r', 'p') ORDER BY 1
"""
VIEWS = "SELECT relname FROM pg_class WHERE relkind = 'v' AND starts_with(relname, 'cc_') ORDER BY 1"

Answers = dict[str, list[Any]]


def ids(client: Client, table: str = "chunks") -> list[str]:
    return client.column(f"SELECT id FROM {table} ORDER BY id")


def ids_for(db: Database, user: str, table: str = "chunks") -> list[str]:
    with db.acting(user) as c:
        return ids(c, table)


@dataclass(frozen=True)
class World:
    """The secrets that went with one loading of the script."""

    personal_key: str
    service_key: str
    revoked_key: str

    @classmethod
    def load(cls, db: Database, script: Path = SCRIPT) -> Self:
        with db.connect() as c:
            c.sql(script.read_text())
            world = cls(
                c.value("SELECT cc_create_key('laptop', 'ana')"),
                c.value("SELECT cc_create_key('bot', service => true)"),
                c.value("SELECT cc_create_key('lost', 'ana')"),
            )
            c.sql("SELECT cc_drop('key:lost')")
        return world

    def answers(self, db: Database) -> Answers:
        """What each user and each source of identity gets. It only reads, and on new connections."""
        with db.connect() as admin:
            tables, views = admin.column(TABLES), admin.column(VIEWS)
            found: Answers = {"export": admin.column("SELECT cc_export()")}
            found |= {view: admin.dicts(f"SELECT * FROM {view} v ORDER BY v::text") for view in views}
        with db.connect("app") as app:
            with app.transaction():
                app.sql("SET LOCAL cc.require_identity = off")
                found |= {f"nobody reads {table}": ids(app, table) for table in tables}
            for user in USERS:
                with app.acting(user):
                    found |= {f"{user} reads {table}": ids(app, table) for table in tables}
                    found[f"{user} writes chunks"] = ids(app, "chunks WHERE cc_can_write(chunks)")
                    found[f"{user} is cleared for"] = app.dicts("SELECT * FROM cc_effective_scope()")
            with app.acting("ana", access_groups=["x"], integration="chat", external_user="U1"):
                found["ana with groups"] = ids(app) + ids(app, "labelled")
        with db.connect("plain") as plain:
            for name, key, user in (
                ("personal", self.personal_key, None),
                ("service", self.service_key, "cy"),
            ):
                with plain.transaction():
                    plain.sql("SELECT cc_login(%s, %s)", key, user)
                    found[f"{name} key"] = ids(plain)
        with db.connect("analyst") as analyst:
            found["mapped role"] = ids(analyst)
        return found
