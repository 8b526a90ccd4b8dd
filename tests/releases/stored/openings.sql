-- Ways around a protected table that 0.1.0 and 0.2.0 let a superuser make. Run it after world.sql.

CREATE VIEW bypassing_view AS TABLE chunks;
CREATE MATERIALIZED VIEW kept_copy AS TABLE chunks;
CREATE FUNCTION definer() RETURNS SETOF chunks LANGUAGE sql SECURITY DEFINER AS 'TABLE public.chunks';

CREATE TABLE folders (id text PRIMARY KEY);
INSERT INTO folders VALUES ('wiki'), ('private');
ALTER TABLE titles ADD CONSTRAINT cascading FOREIGN KEY (collection_id) REFERENCES folders ON DELETE CASCADE;

CREATE TABLE open_parent (id text, collection_id text);
ALTER TABLE registered INHERIT open_parent;

GRANT SELECT ON bypassing_view, kept_copy, open_parent TO app;
GRANT SELECT, DELETE ON folders TO app;
