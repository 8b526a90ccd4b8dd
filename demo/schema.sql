-- A stand-in for an embedding model: one dimension for each stemmed word, chosen by its hash.
CREATE FUNCTION embed(words text) RETURNS sparsevec LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN (
    SELECT format('{%s}/1048576', string_agg(dimension || ':' || weight, ','))::sparsevec
    FROM (
        SELECT (hashtext(lexeme) & 1048575) + 1, sum(1 + ln(cardinality(positions)))::real
        FROM unnest(to_tsvector('english', words)) GROUP BY 1
    ) weights (dimension, weight)
);

CREATE TABLE chunks (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    collection_id text NOT NULL,
    document_id text NOT NULL,
    title text NOT NULL,
    body text NOT NULL,
    embedding sparsevec GENERATED ALWAYS AS (embed(title || ' ' || body)) STORED
);
CREATE INDEX ON chunks (collection_id);
CREATE INDEX ON chunks (document_id);
