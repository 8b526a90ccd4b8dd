"""The tables of chunks, and the databases that hold them."""

from bench.contenders import Connection
from bench.databases import Data
from bench.world import BIGINT, CHUNKS_PER_DOCUMENT, COMPARTMENTS, TEXT, UUID, Naming, World

BY_DOCUMENT = "document => 'document_id'"


def add_table(
    admin: Connection,
    world: World,
    table: str,
    columns: str,
    each: int = CHUNKS_PER_DOCUMENT,
    order: str = "",
) -> None:
    """Chunk `id` belongs to document `d`, which is `id / each`. Its body is 96 bytes."""
    admin.execute(f"""
        CREATE TABLE {table} AS SELECT id, {columns}, repeat(md5(id::text), 3) AS body
        FROM generate_series(0::bigint, {world.size.documents * each - 1}) id,
            LATERAL (SELECT id / {each}) of (d)
        {order and f"ORDER BY {order}"}
    """)


def add_chunks(admin: Connection, world: World, each: int = CHUNKS_PER_DOCUMENT) -> None:
    add_table(admin, world, "chunks", "d AS document_id", each)
    admin.execute("ALTER TABLE chunks ADD PRIMARY KEY (id); CREATE INDEX ON chunks (document_id)")


def _add_unindexed(admin: Connection, world: World, naming: Naming = BIGINT) -> None:
    add_table(admin, world, "unindexed", f"{naming.sql} AS document_id")


def _add_both(admin: Connection, world: World) -> None:
    add_chunks(admin, world)
    _add_unindexed(admin, world)


def _add_variants(admin: Connection, world: World) -> None:
    level = "(ARRAY['public', 'internal', 'confidential', 'restricted'])[d / 7 % 4 + 1]"
    add_table(
        admin, world, "labelled", f"'area' || d % {COMPARTMENTS} AS compartment, {level} AS sensitivity"
    )
    add_table(admin, world, "described", "jsonb_build_object('page', id % 10, 'source', d::text) AS metadata")
    add_table(admin, world, "shuffled", "d AS document_id", order="hashint8(id)")


INHERITED = Data("inherited", _add_both)
OWN = Data("own", _add_both, own_acls=1.0)
WORLDS = {"5% own ACLs": INHERITED, "all own ACLs": OWN}

VARIANTS = Data("variants", _add_variants, has_rivals=False)
UUIDS = Data("uuids", lambda admin, world: _add_unindexed(admin, world, UUID), naming=UUID, has_rivals=False)
TEXTS = Data("texts", lambda admin, world: _add_unindexed(admin, world, TEXT), naming=TEXT, has_rivals=False)
TENFOLD = Data("larger", lambda admin, world: add_chunks(admin, world, 1), scale=10, has_rivals=False)
