-- On the server that applications connect to. It holds no chunks, and the shards enforce.
--   psql --set host0=... --set port0=... --set database0=... (and the same with 1) --set password=... --file coordinator.sql

CREATE EXTENSION postgres_fdw;

-- "extensions" lets a distance be computed, and an index used, on the shard.
CREATE SERVER shard_0 FOREIGN DATA WRAPPER postgres_fdw
    OPTIONS (host :'host0', port :'port0', dbname :'database0', extensions 'vector');
CREATE SERVER shard_1 FOREIGN DATA WRAPPER postgres_fdw
    OPTIONS (host :'host1', port :'port1', dbname :'database1', extensions 'vector');

-- The remote role must be one that row security binds.
CREATE USER MAPPING FOR app SERVER shard_0 OPTIONS (user 'app', password :'password');
CREATE USER MAPPING FOR app SERVER shard_1 OPTIONS (user 'app', password :'password');

CREATE TABLE chunks (id bigint, collection_id text, body text, embedding vector(3)) PARTITION BY HASH (id);
CREATE FOREIGN TABLE chunks_0 PARTITION OF chunks FOR VALUES WITH (MODULUS 2, REMAINDER 0)
    SERVER shard_0 OPTIONS (table_name 'chunks');
CREATE FOREIGN TABLE chunks_1 PARTITION OF chunks FOR VALUES WITH (MODULUS 2, REMAINDER 1)
    SERVER shard_1 OPTIONS (table_name 'chunks');

CREATE FOREIGN TABLE identity_0 (user_id text, access_groups text[]) SERVER shard_0 OPTIONS (table_name 'identity');
CREATE FOREIGN TABLE identity_1 (user_id text, access_groups text[]) SERVER shard_1 OPTIONS (table_name 'identity');

-- postgres_fdw ends each shard's transaction with ours, so the identity lasts as long there as here.
CREATE FUNCTION act_everywhere_as(user_id text, access_groups text[] DEFAULT NULL) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
    INSERT INTO identity_0 VALUES (user_id, access_groups);
    INSERT INTO identity_1 VALUES (user_id, access_groups);
    SELECT cc_act_as(user_id, access_groups);
END;

-- A LIMIT on the partitioned table would not be sent to the shards.
CREATE FUNCTION nearest(query vector, wanted integer) RETURNS SETOF chunks
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT * FROM (
        (SELECT * FROM chunks_0 ORDER BY embedding <-> query LIMIT wanted)
        UNION ALL
        (SELECT * FROM chunks_1 ORDER BY embedding <-> query LIMIT wanted)
    ) candidates ORDER BY embedding <-> query LIMIT wanted;
END;

GRANT SELECT, INSERT, UPDATE, DELETE ON chunks TO app;
GRANT SELECT ON chunks_0, chunks_1 TO app;
GRANT INSERT ON identity_0, identity_1 TO app;
