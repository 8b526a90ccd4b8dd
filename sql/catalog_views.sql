-- The tables of catalog.sql, with the rows that they imply and do not store.

CREATE VIEW cc.tenants AS
SELECT t.id, t.name, t.partner FROM cc.tenant t WHERE NOT t.dropped
UNION ALL
-- A condition on the id reaches the table's index only if both halves have one type.
SELECT 0::bigint, 'default', NULL WHERE NOT EXISTS (SELECT FROM cc.tenant t WHERE t.id = 0);

-- The time against which whatever ends is judged. The server's time for a statement stands still through a client's
-- whole message, and this does not: see src/pg/snapshot.rs.
CREATE FUNCTION cc.now() RETURNS timestamptz
AS 'MODULE_PATHNAME', 'statement_time_wrapper' LANGUAGE c STABLE PARALLEL SAFE;
