-- The tables of catalog.sql, with the rows that they imply and do not store.

CREATE VIEW cc.tenants AS
SELECT t.id, t.name, t.partner FROM cc.tenant t WHERE NOT t.dropped
UNION ALL
SELECT 0, 'default', NULL WHERE NOT EXISTS (SELECT FROM cc.tenant t WHERE t.id = 0);
