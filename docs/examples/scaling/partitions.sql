-- A partition, and so a vector index, for each large tenant. Run it as an operator who may create tables.

CREATE TABLE chunks (
    tenant_id text NOT NULL,
    id bigint NOT NULL,
    collection_id text NOT NULL,
    body text NOT NULL,
    embedding vector(3) NOT NULL,
    PRIMARY KEY (tenant_id, id)
) PARTITION BY LIST (tenant_id);
CREATE INDEX ON chunks (collection_id);
CREATE INDEX ON chunks USING hnsw (embedding vector_l2_ops);
CREATE TABLE chunks_others PARTITION OF chunks DEFAULT;
SELECT cc_protect('chunks');

-- A partition is protected as it joins the table.
SELECT cc_create_tenant('acme');
CREATE TABLE chunks_acme PARTITION OF chunks FOR VALUES IN ('acme');
SELECT cc_create_tenant('globex');
CREATE TABLE chunks_globex PARTITION OF chunks FOR VALUES IN ('globex');
