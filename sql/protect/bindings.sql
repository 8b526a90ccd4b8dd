-- Finding the protected tables. A binding is kept in its table's policy: see src/protect/binding.rs.

-- Each fact is an SQL expression, apart from kind, which is a name.
CREATE TYPE cc.binding AS (
    document text, collection text, tenant text, compartment text, sensitivity text, access_groups text,
    access_control text, owner text, kind text, select_needs text, flags text[],
    -- For a table that follows another, quoted for SQL.
    parent text, parent_key text, refs text[], author text
);

-- A handwritten table has a policy of the user's own that calls cc_can_read or cc_can_write.
CREATE TYPE cc.protected AS (relation regclass, binding cc.binding, handwritten boolean);

CREATE FUNCTION cc.binding_of(relation regclass) RETURNS cc.binding
LANGUAGE sql STABLE
RETURN jsonb_populate_record(NULL::cc.binding, cc.stored_binding(relation));

CREATE FUNCTION cc.has_binding(relation regclass) RETURNS boolean
LANGUAGE sql STABLE
RETURN cc.stored_binding(relation) IS NOT NULL;

-- For each fact that has one, the name of the table's conventional column.
CREATE FUNCTION cc.conventional_columns(relation oid) RETURNS jsonb
AS 'MODULE_PATHNAME', 'conventional_columns_wrapper' LANGUAGE c STABLE STRICT;

-- A row with no tenant is hidden from everyone.
CREATE FUNCTION cc.shut_binding() RETURNS cc.binding
LANGUAGE sql STABLE
RETURN jsonb_populate_record(NULL::cc.binding, '{"tenant": "NULL::text", "select_needs": "read", "flags": []}');

CREATE FUNCTION cc.is_shut(relation regclass) RETURNS boolean
LANGUAGE sql STABLE
RETURN coalesce((cc.binding_of(relation)).tenant = (cc.shut_binding()).tenant, false);

CREATE FUNCTION cc.has_policies(relation regclass, names name[]) RETURNS boolean
LANGUAGE sql STABLE
RETURN names <@ ARRAY(SELECT p.polname FROM pg_policy p WHERE p.polrelid = relation);

-- See sql/protect/handwritten.sql.
CREATE FUNCTION cc.write_guard_names() RETURNS name[]
LANGUAGE sql IMMUTABLE
RETURN '{cc_guard_insert, cc_guard_update, cc_guard_delete}'::name[];

-- The users' policies that call cc_can_read or cc_can_write.
CREATE VIEW cc.handwritten_policy AS
SELECT DISTINCT p.oid, p.polrelid, p.polname, p.polcmd, p.polpermissive
FROM pg_depend d JOIN pg_policy p ON d.classid = 'pg_policy'::regclass AND p.oid = d.objid
WHERE d.refclassid = 'pg_proc'::regclass AND p.polname <> ALL (cc.write_guard_names())
  AND d.refobjid IN (SELECT f.oid FROM pg_proc f
                     WHERE f.proname IN ('cc_can_read', 'cc_can_write') AND f.prosupport = 'cc.row_support'::regproc);

-- A table stays so when its last such policy is dropped, until cc_unprotect.
CREATE FUNCTION cc.is_handwritten(relation regclass) RETURNS boolean
LANGUAGE sql STABLE
RETURN (EXISTS (SELECT FROM cc.handwritten_policy h WHERE h.polrelid = relation)
        OR cc.has_policies(relation, '{cc_guard_delete}')) AND NOT cc.has_binding(relation);

-- One row if the table is protected, or has a draft.
CREATE FUNCTION cc.protection_of(relation regclass) RETURNS SETOF cc.protected
LANGUAGE plpgsql STABLE ROWS 1 AS $$
DECLARE
    t cc.protected;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_policy p WHERE p.polrelid = relation)
       OR cc.has_citus() AND cc.table_of_shard(relation) IS NOT NULL THEN
        RETURN;
    END IF;
    t.relation := relation;
    t.binding := cc.binding_of(relation);
    t.handwritten := (t.binding).select_needs IS NULL;
    IF t.handwritten THEN
        IF NOT cc.is_handwritten(relation) THEN
            RETURN;
        END IF;
        BEGIN
            t.binding := jsonb_populate_record(NULL::cc.binding, cc.conventional_binding(relation));
        EXCEPTION WHEN invalid_parameter_value THEN
            -- Its policy fails in the same way, or asks about the rows of another table.
            RETURN;
        END;
    END IF;
    RETURN NEXT t;
END $$;

CREATE FUNCTION cc.protected_tables() RETURNS SETOF cc.protected
LANGUAGE plpgsql STABLE ROWS 5 SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    relation regclass;
BEGIN
    FOR relation IN
        SELECT c.oid FROM pg_class c
        WHERE c.oid IN (SELECT p.polrelid FROM pg_policy p WHERE p.polname IN ('cc_select', 'cc_guard_delete')
                        UNION SELECT h.polrelid FROM cc.handwritten_policy h)
          AND NOT pg_is_other_temp_schema(c.relnamespace)
        ORDER BY c.oid
    LOOP
        RETURN QUERY SELECT * FROM cc.protection_of(relation);
    END LOOP;
END $$;

CREATE FUNCTION cc.protected_parent(relation regclass) RETURNS regclass
LANGUAGE sql STABLE
RETURN (SELECT min(i.inhparent) FROM pg_inherits i WHERE i.inhrelid = relation AND cc.has_binding(i.inhparent));

-- The protected tables that are not part of another.
CREATE FUNCTION cc.protected_roots() RETURNS SETOF cc.protected
LANGUAGE plpgsql STABLE ROWS 5 AS $$
BEGIN
    RETURN QUERY SELECT * FROM cc.protected_tables() t WHERE cc.protected_parent(t.relation) IS NULL;
END $$;

CREATE FUNCTION cc.root_of(relation regclass) RETURNS regclass
LANGUAGE plpgsql STABLE AS $$
BEGIN
    WHILE cc.protected_parent(relation) IS NOT NULL LOOP
        relation := cc.protected_parent(relation);
    END LOOP;
    RETURN relation;
END $$;

-- A table, then its partitions and children at any depth.
CREATE FUNCTION cc.family(relation regclass) RETURNS TABLE (member regclass, relkind "char")
LANGUAGE sql STABLE ROWS 5 AS $$
    WITH RECURSIVE tree(oid) AS (
        SELECT relation::oid
        UNION
        SELECT i.inhrelid FROM tree t JOIN pg_inherits i ON i.inhparent = t.oid)
    SELECT t.oid::regclass, (SELECT c.relkind FROM pg_class c WHERE c.oid = t.oid) FROM tree t
$$;

-- A table, and those that it is a partition or a child of, at any depth.
CREATE FUNCTION cc.ancestors(relation regclass) RETURNS SETOF regclass
LANGUAGE sql STABLE ROWS 2 AS $$
    WITH RECURSIVE above(oid) AS (
        SELECT relation::oid UNION SELECT i.inhparent FROM above a JOIN pg_inherits i ON i.inhrelid = a.oid)
    SELECT a.oid::regclass FROM above a
$$;

CREATE FUNCTION cc.followers(parent regclass) RETURNS SETOF cc.protected
LANGUAGE plpgsql STABLE ROWS 2 AS $$
#variable_conflict use_variable
BEGIN
    parent := cc.root_of(parent);
    -- Only the tables whose policy mentions it are opened.
    RETURN QUERY
    SELECT t.* FROM (
        SELECT DISTINCT p.polrelid FROM pg_depend d JOIN pg_policy p ON (d.classid, d.objid) = (p.tableoid, p.oid)
        WHERE (d.refclassid, d.refobjid) = ('pg_class'::regclass, parent)
          AND p.polname = 'cc_select' AND p.polrelid <> parent
          AND NOT pg_is_other_temp_schema((SELECT c.relnamespace FROM pg_class c WHERE c.oid = p.polrelid))
        ORDER BY 1) m, cc.protection_of(m.polrelid) t
    WHERE (t.binding).parent::regclass = parent AND cc.protected_parent(t.relation) IS NULL;
END $$;

-- A column's type for use in a cast, by the column's quoted name. NULL if there is no such column.
CREATE FUNCTION cc.column_type(relation regclass, quoted_name text) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT format_type(a.atttypid, -1) FROM pg_attribute a
        WHERE a.attrelid = relation AND a.attnum > 0 AND NOT a.attisdropped AND quote_ident(a.attname) = quoted_name);

-- The quoted name of a table's primary key, if that is one column.
CREATE FUNCTION cc.primary_key(relation regclass) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT quote_ident(a.attname) FROM pg_index i
        JOIN pg_attribute a ON (a.attrelid, a.attnum) = (i.indrelid, i.indkey[0])
        WHERE i.indrelid = relation AND i.indisprimary AND i.indnkeyatts = 1);

-- What the doctor says of a table or of the database.
CREATE TYPE cc.finding AS (severity text, code text, object text, problem text, fix text);

CREATE FUNCTION cc.is_accepted(code text, object text) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM cc.accepted_finding a WHERE (a.code, a.object) = (is_accepted.code, is_accepted.object));

CREATE FUNCTION cc.fail_unprotected(relation regclass) RETURNS void
LANGUAGE sql
RETURN cc.fail('42704', format('table %s is not protected', cc.quoted(relation::text)),
               'Call cc_protect() on it first.');
