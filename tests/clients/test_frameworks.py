"""LangChain and LlamaIndex with only the recipe's SQL and the package, or identity.py, added."""

import asyncio
import runpy
from contextlib import asynccontextmanager, contextmanager

import pytest
from sqlalchemy import Engine, event
from sqlalchemy.exc import DBAPIError

import chunk_clearance.sqlalchemy
from chunk_clearance import acting_as
from clients.examples import EXAMPLES, recipe

pytestmark = [pytest.mark.newest_only, pytest.mark.anyio]

LANGCHAIN = ["LangChainPGVector", "LangChainPGVectorStore"]
EVERY_STORE = [*LANGCHAIN, "LlamaIndex"]

# The application's own users and grants. Dan has none.
GRANTS = """
    SELECT cc_create_user(id) FROM unnest('{ana, ben, cleo, dan}'::text[]) id;
    SELECT cc_create_role('author', '{ingest}');
    SELECT cc_add_member('role:author', 'user:ana'), cc_add_member('role:author', 'user:ben');
    SELECT cc_allow('collection:' || id, person, 'manager')
    FROM cc_resources, unnest('{user:ana, user:ben}'::text[]) person WHERE resource_type = 'collection';
    SELECT cc_deny('document:pay.md', 'user:ben', 'owner');
    SELECT cc_allow('document:faq.md', 'user:cleo', 'viewer');
"""
READS = {"ana": {"faq", "plan", "pay"}, "ben": {"faq", "plan"}, "cleo": {"faq"}, "dan": set()}


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def stores():
    """Imported late, because the frameworks take seconds to load in every run that collects this file."""
    from clients import stores

    return stores


@pytest.fixture
def end_user():
    glue = runpy.run_path(str(EXAMPLES / "python" / "identity.py"))
    yield glue["end_user"]
    event.remove(Engine, "begin", glue["act_as_end_user"])


@pytest.fixture
def db(cluster):
    """As the application had it: pgvector, and a role that owns its tables."""
    db = cluster.database(extension=False)
    db.sql("CREATE EXTENSION vector; CREATE ROLE rag LOGIN; GRANT CREATE ON SCHEMA public TO rag")
    return db


@pytest.fixture(params=["sync", "async"])
def protected(request, db, stores):
    """Fills a store, applies its recipe, and opens it again as a restarted application would."""

    @asynccontextmanager
    async def protect(kind):
        store = getattr(stores, kind)(sync=request.param == "sync")
        async with store.opened(db):
            for text in READS["ana"]:
                await store.add(f"{text}.md", text)
        db.sql(recipe(store.recipe))
        db.sql(GRANTS)
        async with store.opened(db):
            yield store

    return protect


@contextmanager
def refused(sqlstate="42501"):
    with pytest.raises(DBAPIError) as caught:
        yield
    error = caught.value.orig
    assert (getattr(error, "sqlstate", None) or error.pgcode) == sqlstate


@pytest.mark.parametrize("kind", EVERY_STORE)
async def test_concurrent_searches_each_find_what_their_own_user_reads(protected, end_user, kind, db):
    async def request(user):
        end_user.set(user)
        return await store.search(), await store.search()

    users = list(READS) * 10
    async with protected(kind) as store:
        answers = await asyncio.gather(*map(request, users))
        with refused("28000"):
            await request(None)

    assert answers == [(READS[user], READS[user]) for user in users]
    assert db.sql("SELECT problem FROM cc_doctor() WHERE severity = 'error'") == []


@pytest.mark.parametrize("kind", EVERY_STORE)
async def test_adds_upserts_and_deletes_follow_the_users_permissions(protected, end_user, kind):
    async with protected(kind) as store:
        for user, sqlstate in ("cleo", "42501"), (None, "28000"):
            end_user.set(user)
            with refused(sqlstate):
                await store.add("new.md", "refused")
            with refused(sqlstate):
                await store.upsert("faq.md", "refused")
            with refused(sqlstate):
                await store.delete("faq.md")

        end_user.set("ben")
        with refused():
            await store.upsert("pay.md", "refused")
        await store.delete("pay.md")
        await store.add("new.md", "new")
        await store.upsert("plan.md", "new plan")

        end_user.set("ana")
        assert await store.search() == {"faq", "new plan", "pay", "new"}
        await store.delete("pay.md")
        assert await store.search() == {"faq", "new plan", "new"}


@pytest.fixture
def package():
    glue = chunk_clearance.sqlalchemy
    glue.install()
    yield
    for listener in glue.do_execute, glue.do_executemany, glue.do_execute_no_params:
        event.remove(Engine, listener.__name__, listener)


@pytest.mark.parametrize("kind", EVERY_STORE)
async def test_the_package_serves_an_application_that_owns_nothing(protected, package, kind, db):
    async def search(user):
        with acting_as(user):
            return await store.search()

    async with protected(kind) as store:
        db.sql("""
            REASSIGN OWNED BY rag TO cc_operator; GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO rag;
            GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO rag
        """)
        assert await asyncio.gather(*map(search, [*READS] * 5)) == [*READS.values()] * 5
        with acting_as("cleo"), refused():
            await store.add("new.md", "refused")
        with acting_as("ben"):
            await store.add("new.md", "new")
            await store.delete("pay.md")
            await store.delete("plan.md")
        assert await search("ana") == {"faq", "pay", "new"}


async def test_a_langchain_table_that_is_overwritten_is_protected_again(protected, package, db, stores):
    async with protected("LangChainPGVectorStore") as store:
        engine = stores.PGEngine.from_connection_string(db.url("rag", "postgresql+asyncpg"))
        await engine.ainit_vectorstore_table("kb", stores.DIMENSIONS, overwrite_existing=True)
        await engine.close()
        with acting_as("ana"):
            await store.add("pay.md", "pay")
            assert await store.search() == {"pay"}
        with acting_as("ben"):
            assert await store.search() == set()


@pytest.mark.parametrize("kind", LANGCHAIN)
async def test_an_upsert_cannot_move_a_chunk_to_another_source(protected, end_user, kind, stores):
    async with protected(kind) as store:
        end_user.set("ben")
        with refused():
            await store.add("faq.md", "plan", chunk_id=stores.id_of("plan.md"))

        end_user.set("cleo")
        assert await store.search() == {"faq"}


async def test_deleting_a_langchain_collection_does_not_cascade_past_permissions(protected, end_user, db):
    async with protected("LangChainPGVector") as store:
        end_user.set("dan")
        with refused("23503"):
            await store.call(store.store.delete_collection, store.store.adelete_collection)

        end_user.set("ana")
        assert await store.search() == READS["ana"]

        db.sql("SELECT cc_drop('collection:' || uuid, purge => true) FROM langchain_pg_collection")
        await store.call(store.store.delete_collection, store.store.adelete_collection)
        assert db.value("SELECT count(*) FROM langchain_pg_collection") == 0


async def test_a_new_langchain_collection_takes_new_sources_once_it_is_registered(protected, end_user, db):
    async with protected("LangChainPGVector") as store:
        [(uuid,)] = db.sql(
            "INSERT INTO langchain_pg_collection VALUES (gen_random_uuid(), 'more') RETURNING uuid"
        )
        store.store.collection_name = "more"
        end_user.set("ana")
        with refused():
            await store.add("new.md", "new")

        db.sql("SELECT cc_create_collection(%s, owner => 'ana')", str(uuid))
        await store.add("new.md", "new")
        with refused():
            await store.add("faq.md", "registered in the first collection", chunk_id="another")
        assert await store.search() == {"new"}


async def test_llamaindex_hybrid_search_is_filtered_too(protected, end_user):
    async with protected("LlamaIndex") as store:
        for user, found in (("ana", {"pay"}), ("ben", set())):
            end_user.set(user)
            assert await store.search("pay", mode="sparse") == found
            assert await store.search("pay", mode="hybrid") == READS[user]


async def test_llamaindex_fills_the_top_k_of_a_narrow_reader_under_hnsw(protected, end_user, db):
    async with protected("LlamaIndex") as store:
        db.sql("""
            SELECT setseed(0);
            INSERT INTO data_kb (text, metadata_, node_id, embedding)
            SELECT 'chunk ' || n, metadata_, n, ARRAY(SELECT random() FROM generate_series(n, n + 7))
            FROM data_kb, generate_series(1, 1500) n WHERE text = 'pay' OR text = 'faq' AND n > 1496;
            ANALYZE data_kb;
        """)
        end_user.set("cleo")
        assert len(await store.search(k=5)) == 5
