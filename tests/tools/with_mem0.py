import os
import sys
from unittest import TestCase

from mem0 import Memory
from mem0.embeddings.mock import MockEmbeddings
from psycopg_pool import ConnectionPool

from chunk_clearance import acting_as
from chunk_clearance.psycopg import Connection

STEP = sys.argv[1]
SHARED = {"agent_id": "assistant"}

pool = ConnectionPool(os.environ["DATABASE_URL"], connection_class=Connection, open=True)
store = {"connection_pool": pool, "collection_name": "kb", "embedding_model_dims": 10}
# Neither model is ever called: the embeddings are replaced below, and memories are added as they are.
unused = {"provider": "openai", "config": {"api_key": "unused"}}
memory = Memory.from_config(
    {"vector_store": {"provider": "pgvector", "config": store}, "embedder": unused, "llm": unused}
)
memory.embedding_model, memory.llm = MockEmbeddings(), None


def add(user, text, folder):
    with acting_as(user):
        memory.add(text, **SHARED, metadata={"folder": folder}, infer=False)


def seen_by_each(**filters):
    def seen(user):
        with acting_as(user):
            found = memory.search("holidays", filters=SHARED | filters)["results"]
            assert len(memory.get_all(filters=SHARED | filters)["results"]) == len(found)
            return [hit["memory"] for hit in found]

    return [seen(user) for user in ("ana", "bob", None)]


if STEP == "create":
    memory.get_all(filters=SHARED)
elif STEP == "reset":
    memory.reset()
else:
    add("ana", "open", "wiki")
    add("bob", "secret", "vault")
    with TestCase().assertRaisesRegex(Exception, "row-level security"):
        add("ana", "forged", "vault")
    assert seen_by_each() == [["open"], ["secret"], []]
    assert seen_by_each(folder="vault") == [[], ["secret"], []]
    with acting_as("ana"):
        memory.delete_all(**SHARED)
    assert seen_by_each() == [[], ["secret"], []]
pool.close()
