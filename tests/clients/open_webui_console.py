"""Runs Open WebUI's own code: each line read is an expression, and its value is written as JSON."""

import asyncio
import importlib
import inspect
import json
import os
import sys
from unittest.mock import AsyncMock

answers = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)
# These talk to browsers and to identity providers. They decide no access, and need the whole web server.
sys.modules["open_webui.socket.main"] = sys.modules["open_webui.utils.oauth"] = AsyncMock()
names = {}
modules = "access_grants channels chats files folders groups knowledge messages models notes users"
for module in modules.split():
    names.update(vars(importlib.import_module(f"open_webui.models.{module}")))


def migrate(direction, revision):
    from alembic import command, config
    from open_webui.env import OPEN_WEBUI_DIR

    settings = config.Config(OPEN_WEBUI_DIR / "alembic.ini")
    settings.set_main_option("script_location", str(OPEN_WEBUI_DIR / "migrations"))
    getattr(command, direction)(settings, revision)


def store(collections):
    """Starts the vector store, as Open WebUI does each time, and puts a chunk in each collection."""
    from open_webui.retrieval.vector.dbs.pgvector import PgvectorClient

    client = PgvectorClient()
    for name in collections:
        client.upsert(name, [{"id": name, "text": name, "vector": [1.0, len(name)], "metadata": {}}])
    found = sum(len(client.get(name).ids[0]) for name in collections)
    client.session.remove()
    return found


async def allowed(collections):
    """What retrieval lets each user search. Its routes admit only these two roles."""
    from open_webui.retrieval.utils import filter_accessible_collections

    return {
        user.id: sorted(await filter_accessible_collections(set(collections), user))
        if user.role in ("user", "admin")
        else []
        for user in (await names["Users"].get_users())["users"]
    }


async def main():
    names.update(migrate=migrate, store=store, allowed=allowed)
    for line in sys.stdin:
        value = eval(line, names)
        value = await value if inspect.isawaitable(value) else value
        print(json.dumps(value, default=lambda row: row.id), file=answers, flush=True)


asyncio.run(main())
