import asyncio
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import TestCase

from haystack import Document
from haystack.utils import Secret
from haystack_integrations.components.retrievers.pgvector import (
    PgvectorEmbeddingRetriever,
    PgvectorKeywordRetriever,
)

from chunk_clearance import acting_as
from chunk_clearance.haystack import PgvectorDocumentStore

STEP = sys.argv[1]
TURNS = ["ana", "bob", None] * 30
NOTES = {"field": "meta.kind", "operator": "==", "value": "note"}
refused = TestCase().assertRaisesRegex

store = PgvectorDocumentStore(
    connection_string=Secret.from_env_var("DATABASE_URL"),
    table_name="kb",
    embedding_dimension=3,
    search_strategy="hnsw",
    create_extension=False,
    recreate_table=STEP == "reset",
)
by_vector, by_word = (
    kind(document_store=store) for kind in (PgvectorEmbeddingRetriever, PgvectorKeywordRetriever)
)


def add(user, name, folder):
    with acting_as(user):
        meta = {"folder": folder, "kind": "note"}
        store.write_documents([Document(id=name, content="holidays", embedding=[1.0, 2.0, 3.0], meta=meta)])


def search(user):
    with acting_as(user):
        found = by_vector.run([1.0, 2.0, 4.0])["documents"] + by_word.run("holidays")["documents"]
        return {document.id for document in found + store.filter_documents(NOTES)}, len(found)


async def search_async(user):
    with acting_as(user):
        return [document.id for document in (await by_vector.run_async([1.0, 2.0, 4.0]))["documents"]]


async def search_concurrently():
    await search_async(None)
    return await asyncio.gather(*map(search_async, TURNS))


if STEP != "use":
    # Its first call creates or replaces the table.
    os.environ["PGOPTIONS"] = "-c cc.maintenance=reset"
    store.count_documents()
else:
    add("ana", "open", "wiki")
    add("bob", "secret", "vault")
    with refused(Exception, "row-level security"):
        add("ana", "forged", "vault")
    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(search, TURNS)) == [({"open"}, 2), ({"secret"}, 2), (set(), 0)] * 30
    assert asyncio.run(search_concurrently()) == [["open"], ["secret"], []] * 30
    with acting_as("ana"):
        store.delete_documents(["secret"])
        assert store.delete_by_filter(NOTES) == 1
        with refused(Exception, "cannot truncate"):
            store.delete_all_documents()
