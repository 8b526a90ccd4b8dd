"""Tries pgvector on this processor. Run as a module, it tries that of PostgreSQL $PG, if there is one."""

import sys

import psycopg

from throwaway.installation import Installation
from throwaway.process import ServerError
from throwaway.server import Server

# Each type's distances, and both kinds of index.
TRIAL = """
    CREATE EXTENSION vector;
    CREATE TABLE trial AS
    SELECT ARRAY(SELECT sin(n * d) FROM generate_series(1, 64) d)::vector(64) AS v
    FROM generate_series(1, 50) n;
    CREATE INDEX ON trial USING hnsw (v vector_cosine_ops);
    CREATE INDEX ON trial USING ivfflat (v vector_l2_ops) WITH (lists = 2);
    SELECT v <-> v, v <=> v, v <#> v FROM trial;
"""

SINCE_0_7 = """
    SELECT v <+> v, v::halfvec <=> v::halfvec, v::sparsevec <=> v::sparsevec,
           binary_quantize(v) <~> binary_quantize(v)
    FROM trial;
"""


def try_pgvector(server: Server) -> None:
    """Leaves nothing in the server. Raises an error that says what is wrong."""
    try:
        with server.connect() as connection, connection.transaction(force_rollback=True):
            connection.execute(TRIAL)
            if server.installation.pgvector_version() >= (0, 7):
                connection.execute(SINCE_0_7)
    except psycopg.Error as error:
        obituary = server.obituary(error)
        problem = (
            "it uses an instruction that this processor lacks (x86-64 needs AVX2 and FMA)"
            if "Illegal instruction" in obituary
            else str(error).partition("\n")[0]
        )
        raise ServerError(
            f"the pgvector of PostgreSQL {server.installation.major} does not work here: {problem}\n"
            'hint: Build pgvector on this machine for a server of your own, and use "make install".\n'
            + obituary
        ) from None


def main() -> None:
    try:
        if Installation.of().has_extension("vector"):
            with Server.create(settings={"fsync": False}) as server:
                try_pgvector(server)
    except ServerError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
