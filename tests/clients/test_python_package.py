"""The Python package gives each statement its request's user, and never another's."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4

import asyncpg
import psycopg
import pytest
import sqlalchemy
from psycopg_pool import ConnectionPool
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import Session

import chunk_clearance.asyncpg
import chunk_clearance.sqlalchemy
from chunk_clearance import acting_as, current_identity, stream
from chunk_clearance.psycopg import AsyncConnection, Connection
from harness import fails

READ = "SELECT body FROM chunks"
SEEN = {"ana": ["open"], "bob": ["secret"], None: []}
TURNS = list(SEEN) * 20
EXPECTED = [SEEN[user] for user in TURNS]


def column(rows):
    return [row[0] for row in rows]


def in_threads(read):
    def request(user):
        with acting_as(user):
            return read()

    with ThreadPoolExecutor(6) as threads:
        return list(threads.map(request, TURNS))


async def in_tasks(read, **options):
    async def request(user):
        with acting_as(user):
            return await read()

    return await asyncio.gather(*map(request, TURNS), **options)


@pytest.mark.parametrize("bad", [True, 1.5, b"ana", object()])
def test_only_text_integers_and_uuids_are_ids(bad):
    with pytest.raises(TypeError):
        acting_as(bad)
    with pytest.raises(TypeError):
        acting_as("ana", access_groups="vip")


def test_ids_and_access_groups_reach_the_server_as_text(db):
    with Connection.connect(db.url("app"), autocommit=True) as c:
        for user in 0, 2**70, uuid4(), "it's 100%s":
            db.sql("SELECT cc_create_user(%s)", str(user))
            with acting_as(user, access_groups=[7, "a,b"]):
                row = c.execute("SELECT user_id, access_groups FROM cc_whoami()").fetchone()
            assert row == (str(user), ["7", "a,b"])


def test_a_stream_keeps_its_user_and_lends_them_to_no_consumer():
    def users():
        for _ in range(2):
            yield current_identity().user_id

    async def users_async():
        for user in users():
            yield user

    async def consume(items):
        return [(item, current_identity()) async for item in items]

    with acting_as("ana"):
        items, items_async = stream(users()), stream(users_async())
    assert [(item, current_identity()) for item in items] == [("ana", None)] * 2
    assert asyncio.run(consume(items_async)) == [("ana", None)] * 2


@pytest.mark.parametrize("autocommit", [True, False])
def test_psycopg_pool(kb, autocommit):
    def read():
        with pool.connection() as c:
            return column(c.execute(READ))

    with ConnectionPool(
        kb.url("app"), connection_class=Connection, min_size=2, kwargs={"autocommit": autocommit}
    ) as pool:
        assert in_threads(read) == EXPECTED


def test_psycopg_shares_one_connection_safely_under_autocommit(kb):
    with Connection.connect(kb.url("app"), autocommit=True) as c:
        assert in_threads(lambda: column(c.execute(READ))) == EXPECTED

    async def main():
        async with await AsyncConnection.connect(kb.url("app"), autocommit=True) as c:

            async def read():
                return column(await (await c.execute(READ)).fetchall())

            assert await in_tasks(read) == EXPECTED
            with acting_as("ana"):
                assert [row async for row in c.cursor().stream(READ)] == [("open",)]
                async with c.cursor("held", withhold=True) as held:
                    assert await (await held.execute(READ)).fetchall() == [("open",)]
                async with c.cursor().copy(f"COPY ({READ}) TO STDOUT") as copy:
                    assert [row async for row in copy.rows()] == [("open",)]
                await c.cursor().executemany("INSERT INTO chunks VALUES (%s, 'new', 'wiki')", [[3], [4]])

    asyncio.run(main())
    assert kb.value("SELECT count(*) FROM chunks") == 4


def test_psycopg_covers_every_way_to_send_a_statement(kb):
    with Connection.connect(kb.url("owner"), autocommit=True) as c, acting_as("ana"):
        assert column(c.cursor().stream(READ)) == ["open"]
        with c.cursor("held", withhold=True) as held:
            assert column(held.execute(READ)) == ["open"]
        with c.cursor().copy(f"COPY ({READ}) TO STDOUT") as copy:
            assert column(copy.rows()) == ["open"]
        with c.pipeline():
            assert column(c.execute(READ)) == ["open"]
        with fails("42501"):
            c.execute("INSERT INTO chunks VALUES (3, 'new', 'vault')")
        c.cursor().executemany("INSERT INTO chunks VALUES (%s, 'new', 'wiki')", [[3], [4]])
        c.execute("/* outside a transaction */ CREATE UNIQUE INDEX CONCURRENTLY ON chunks (id)")
        with c.transaction(force_rollback=True):
            c.execute("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE")
            assert c.execute("DELETE FROM chunks").rowcount == 3
    assert kb.value("SELECT count(*) FROM chunks") == 4


@pytest.mark.parametrize("second", ["bob", None])
@pytest.mark.parametrize("statement", [READ, f"SAVEPOINT s; {READ}"])
def test_a_transaction_refuses_a_second_request_outside_test_mode(kb, second, statement):
    with Connection.connect(kb.url("app")) as c:

        def take_turns():
            with acting_as("ana"):
                c.execute(READ)
            with acting_as(second):
                return column(c.execute(statement).set_result(-1))

        with fails("42501", "already has an identity"):
            take_turns()
        c.rollback()
        kb.sql("SELECT cc_set_test_mode(true)")
        assert take_turns() == SEEN[second]


def test_asyncpg(kb):
    async def main():
        options = {"connection_class": chunk_clearance.asyncpg.Connection, "min_size": 1, "max_size": 3}
        async with asyncpg.create_pool(kb.url("app"), **options) as pool:

            async def read():
                return column(await pool.fetch(READ))

            async def read_by_cursor():
                async with pool.acquire() as c, c.transaction(isolation="repeatable_read"):
                    return [row[0] async for row in c.cursor(READ)]

            assert await in_tasks(read) == await in_tasks(read_by_cursor) == EXPECTED
            with acting_as("ana"):
                await pool.executemany("INSERT INTO chunks VALUES ($1, 'new', 'wiki')", [[3], [4]])
                with pytest.raises(asyncpg.InsufficientPrivilegeError):
                    await pool.execute("INSERT INTO chunks VALUES (5, 'new', 'vault')")
                assert await pool.execute("DELETE FROM chunks WHERE id > 2") == "DELETE 2"
            with acting_as("unknown"), pytest.raises(asyncpg.UndefinedObjectError):
                await read_by_cursor()

            async with pool.acquire() as shared:

                async def read_shared():
                    return column(await shared.fetch(READ))

                first, *others = await in_tasks(read_shared, return_exceptions=True)
                assert (first, {type(other) for other in others}) == (["open"], {RuntimeError})

    asyncio.run(main())


@pytest.mark.parametrize("isolation", ["AUTOCOMMIT", "REPEATABLE READ"])
def test_sqlalchemy(kb, isolation):
    engine = sqlalchemy.create_engine(kb.url("app", "postgresql+psycopg"), isolation_level=isolation)
    for _ in range(2):
        chunk_clearance.sqlalchemy.install(engine)
    insert = sqlalchemy.text("INSERT INTO chunks VALUES (:id, 'new', :collection)")

    def read():
        with Session(engine) as session:
            return list(session.scalars(sqlalchemy.text(READ)))

    assert in_threads(read) == EXPECTED
    with acting_as("ana"), Session(engine) as session:
        with pytest.raises(sqlalchemy.exc.ProgrammingError) as refused:
            session.execute(insert, {"id": 3, "collection": "vault"})
        assert isinstance(refused.value.orig, psycopg.errors.InsufficientPrivilege)
        session.rollback()
        session.execute(insert, [{"id": n, "collection": "wiki"} for n in (3, 4)])
        session.commit()
        assert len(list(session.scalars(sqlalchemy.text(READ)))) == 3
    engine.dispose()


@pytest.mark.parametrize("driver", ["asyncpg", "psycopg"])
@pytest.mark.parametrize("isolation", ["AUTOCOMMIT", "READ COMMITTED"])
def test_sqlalchemy_async(kb, driver, isolation):
    async def main():
        engine = create_async_engine(
            kb.url("app", f"postgresql+{driver}"), isolation_level=isolation, max_overflow=0
        )
        chunk_clearance.sqlalchemy.install(engine)

        async def read():
            async with engine.connect() as c:
                return list(await c.scalars(sqlalchemy.text(READ)))

        async def read_streamed():
            async with engine.connect() as c:
                return [body async for body in await c.stream_scalars(sqlalchemy.text(READ))]

        async def read_shared():
            return list(await shared.scalars(sqlalchemy.text(READ)))

        assert await in_tasks(read) == EXPECTED
        if isolation != "AUTOCOMMIT":
            assert await in_tasks(read_streamed) == EXPECTED
        async with engine.connect() as shared:
            first, *others = await in_tasks(read_shared, return_exceptions=True)
        assert (first, {type(other) for other in others}) == (["open"], {RuntimeError})
        await engine.dispose()

    asyncio.run(main())
