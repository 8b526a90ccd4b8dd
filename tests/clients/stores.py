"""The frameworks' vector stores, unmodified, behind one interface. A chunk's source is its document."""

import asyncio
import random
import uuid
from contextlib import asynccontextmanager

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_postgres import PGEngine, PGVector, PGVectorStore
from llama_index.core.schema import NodeRelationship, RelatedNodeInfo, TextNode
from llama_index.core.vector_stores import VectorStoreQuery
from llama_index.vector_stores.postgres import PGVectorStore as LlamaIndexStore
from sqlalchemy import create_engine
from sqlalchemy.ext.asyncio import create_async_engine

DIMENSIONS = 8

# Fewer connections than concurrent requests, so that users take turns on each.
POOL = {"pool_size": 2, "max_overflow": 0}


def embed(text):
    generator = random.Random(text)
    return [generator.random() for _ in range(DIMENSIONS)]


class Embedder(Embeddings):
    def embed_query(self, text):
        return embed(text)

    def embed_documents(self, texts):
        return [embed(text) for text in texts]


def id_of(source):
    return str(uuid.uuid5(uuid.NAMESPACE_URL, source))


class Store:
    """Calls a store's sync methods, each in a thread as a web server would, or its async ones."""

    def __init__(self, sync):
        self.sync = sync

    async def call(self, method, async_method, *arguments, **options):
        if self.sync:
            return await asyncio.to_thread(method, *arguments, **options)
        return await async_method(*arguments, **options)


class LangChain(Store):
    async def add(self, source, text, chunk_id=None):
        chunk = Document(text, id=chunk_id or id_of(source), metadata={"source": source})
        await self.call(self.store.add_documents, self.store.aadd_documents, [chunk])

    upsert = add

    async def search(self, question="anything", k=100):
        found = await self.call(self.store.similarity_search, self.store.asimilarity_search, question, k=k)
        return {chunk.page_content for chunk in found}

    async def delete(self, source):
        await self.call(self.store.delete, self.store.adelete, [id_of(source)])


class LangChainPGVector(LangChain):
    recipe = "langchain_pgvector.sql"

    @asynccontextmanager
    async def opened(self, db):
        engine = (create_engine if self.sync else create_async_engine)(
            db.url("rag", "postgresql+psycopg"), **POOL
        )
        self.store = PGVector(Embedder(), connection=engine, collection_name="kb")
        try:
            yield self
        finally:
            await self.call(engine.dispose, engine.dispose)


class LangChainPGVectorStore(LangChain):
    recipe = "langchain_pgvectorstore.sql"

    @asynccontextmanager
    async def opened(self, db):
        engine = PGEngine.from_connection_string(db.url("rag", "postgresql+asyncpg"), **POOL)
        try:
            if db.value("SELECT to_regclass('kb') IS NULL"):
                await engine.ainit_vectorstore_table("kb", DIMENSIONS)
            self.store = await self.call(
                PGVectorStore.create_sync, PGVectorStore.create, engine, Embedder(), "kb"
            )
            yield self
        finally:
            await engine.close()


class LlamaIndex(Store):
    recipe = "llamaindex.sql"

    @asynccontextmanager
    async def opened(self, db):
        self.store = LlamaIndexStore(
            db.url("rag", "postgresql+psycopg2"),
            db.url("rag", "postgresql+asyncpg"),
            table_name="kb",
            embed_dim=DIMENSIONS,
            hybrid_search=True,
            hnsw_kwargs={"hnsw_m": 16, "hnsw_ef_construction": 64, "hnsw_ef_search": 40},
            create_engine_kwargs=POOL,
            initialization_fail_on_error=True,
        )
        # The store sets itself up on first use, which two threads must not do at once.
        self.store.add([])
        try:
            yield self
        finally:
            await self.store.close()

    async def add(self, source, text):
        node = TextNode(text=text, embedding=embed(text))
        node.relationships[NodeRelationship.SOURCE] = RelatedNodeInfo(node_id=source)
        await self.call(self.store.add, self.store.async_add, [node])

    async def upsert(self, source, text):
        """As an index's update_ref_doc does it."""
        await self.delete(source)
        await self.add(source, text)

    async def search(self, question="anything", k=100, mode="default"):
        query = VectorStoreQuery(embed(question), similarity_top_k=k, query_str=question, mode=mode)
        found = await self.call(self.store.query, self.store.aquery, query)
        return {node.get_content() for node in found.nodes}

    async def delete(self, source):
        await self.call(self.store.delete, self.store.adelete, source)
