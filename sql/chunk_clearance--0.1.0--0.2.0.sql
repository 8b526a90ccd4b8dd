-- Changes the tables of 0.1.0 into those of catalog.sql. All else comes from the install script: see update.sql.

SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL standard_conforming_strings = on;

DO $$
BEGIN
    CREATE FUNCTION cc.begin_update() RETURNS void AS 'MODULE_PATHNAME', 'begin_update_wrapper' LANGUAGE c;
EXCEPTION WHEN undefined_function THEN
    RAISE object_not_in_prerequisite_state USING
        MESSAGE = 'this connection has loaded an earlier library of chunk_clearance',
        HINT = 'Update in a new connection. If the library is in shared_preload_libraries, restart the server first.';
END $$;
SELECT cc.begin_update();
DROP FUNCTION cc.begin_update;
CALL cc_update.remove_code();

-- The tables, with their indexes, constraints and data. None of the extension's functions or views can be used here.

-- A connection that still has the library of 0.1.0 would overlook what later releases store. It reads this table before
-- any other, and fails at a row with another type. Every change to the catalog leaves a row.
ALTER TABLE cc.generation ALTER topic TYPE varchar COLLATE "C";

CREATE TABLE cc.vacated_name (
    schema_name name,
    table_name name,
    binding jsonb NOT NULL,
    state text COLLATE "C" NOT NULL,
    PRIMARY KEY (schema_name, table_name)
);

CREATE TABLE cc.accepted_finding (
    code text COLLATE "C",
    object text COLLATE "C",
    reason text NOT NULL,
    PRIMARY KEY (code, object)
);

CREATE TABLE cc.test_mode (enabled boolean PRIMARY KEY DEFAULT true);

-- The end of the tables.

CALL cc_update.install_code();
DROP SCHEMA cc_update CASCADE;
