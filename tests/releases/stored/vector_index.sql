-- Run it after world.sql, on 0.2.0 or later. It is apart because every restore has to build the index.

SET ROLE owner;

CREATE TABLE indexed (id text PRIMARY KEY, collection_id text, embedding vector(3));
INSERT INTO indexed
SELECT n, CASE WHEN n % 50 = 0 THEN 'wiki' ELSE 'private' END, ARRAY[n % 30, n / 30 % 20, n / 600]
FROM generate_series(0, 11999) n;
CREATE INDEX ON indexed (collection_id);
CREATE INDEX indexed_nearest ON indexed USING cc_nearest (embedding cc_l2_ops, collection_id);
ANALYZE indexed;
SELECT cc_protect('indexed');

RESET ROLE;
