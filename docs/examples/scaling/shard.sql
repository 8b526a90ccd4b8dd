-- On each shard, after subscribe.sql. The role app is a member of cc_service.

CREATE TABLE chunks (
    id bigint PRIMARY KEY,
    collection_id text NOT NULL,
    body text NOT NULL,
    embedding vector(3) NOT NULL
);
CREATE INDEX ON chunks (collection_id);
CREATE INDEX ON chunks USING hnsw (embedding vector_l2_ops);
SELECT cc_protect('chunks');

-- postgres_fdw cannot call a remote function, but it can insert into a view that does.
CREATE VIEW identity AS SELECT user_id, access_groups FROM cc_whoami();

CREATE FUNCTION set_identity() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM public.cc_act_as(NEW.user_id, NEW.access_groups);
    RETURN NEW;
END $$;
CREATE TRIGGER set_identity INSTEAD OF INSERT ON identity FOR EACH ROW EXECUTE FUNCTION set_identity();

GRANT SELECT, INSERT, UPDATE, DELETE ON chunks TO app;
GRANT INSERT ON identity TO app;
