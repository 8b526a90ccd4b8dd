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
AS 'MODULE_PATHNAME', 'has_binding_wrapper' LANGUAGE c STABLE;

CREATE FUNCTION cc.has_any_policy(relation regclass) RETURNS boolean
AS 'MODULE_PATHNAME', 'has_any_policy_wrapper' LANGUAGE c STABLE STRICT;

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

-- What an object depends on, and what depends on one. Any further condition could lead the planner to the other index,
-- and through the rows of every table.
CREATE FUNCTION cc.dependencies(catalog regclass, object oid) RETURNS SETOF pg_depend
LANGUAGE sql STABLE ROWS 5 AS $$
    SELECT * FROM pg_depend d WHERE (d.classid, d.objid) = (catalog, object) OFFSET 0
$$;

CREATE FUNCTION cc.dependents(catalog regclass, object oid) RETURNS SETOF pg_depend
LANGUAGE sql STABLE ROWS 5 AS $$
    SELECT * FROM pg_depend d WHERE (d.refclassid, d.refobjid) = (catalog, object) OFFSET 0
$$;

-- The users' policies that call cc_can_read or cc_can_write.
CREATE VIEW cc.handwritten_policy AS
SELECT p.oid, p.polrelid, p.polname, p.polcmd, p.polpermissive FROM pg_policy p
WHERE p.polname <> ALL (cc.write_guard_names()) AND EXISTS (
    SELECT FROM cc.dependencies('pg_policy', p.oid) d
    WHERE d.refclassid = 'pg_proc'::regclass
      AND (SELECT f.proname IN ('cc_can_read', 'cc_can_write') AND f.prosupport = 'cc.row_support'::regproc
           FROM pg_proc f WHERE f.oid = d.refobjid) OFFSET 0);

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
    IF cc.has_any_policy(relation) IS NOT true OR cc.has_citus() AND cc.table_of_shard(relation) IS NOT NULL THEN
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

CREATE FUNCTION cc.protected_parent(relation regclass) RETURNS regclass
AS 'MODULE_PATHNAME', 'protected_parent_wrapper' LANGUAGE c STABLE STRICT;

-- See src/protect/roots.rs.
CREATE FUNCTION cc.root_tables(
    all_of text[], any_of text[], none_of text[], tenant text, documents text[], hold boolean
) RETURNS SETOF regclass AS 'MODULE_PATHNAME', 'root_tables_wrapper' LANGUAGE c STABLE ROWS 5;

-- The protected tables that are not part of another. The first three arguments name facts and flags that their bindings
-- must have or lack. The others leave out a table whose binding shows that it has no row of that tenant or of those
-- documents. `hold` locks them all first, which only a caller that reads no rows can do without.
CREATE FUNCTION cc.protected_roots(
    all_of text[] DEFAULT '{}', any_of text[] DEFAULT '{}', none_of text[] DEFAULT '{}', tenant bigint DEFAULT NULL,
    documents text[] DEFAULT NULL, hold boolean DEFAULT true
) RETURNS SETOF cc.protected LANGUAGE sql STABLE ROWS 5 AS $$
    SELECT t.* FROM cc.root_tables(all_of, any_of, none_of, cc.tenant_name(tenant), documents, hold) r,
                    cc.protection_of(r) t
$$;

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
AS 'MODULE_PATHNAME', 'family_wrapper' LANGUAGE c STABLE STRICT ROWS 5;

CREATE FUNCTION cc.members_of(relation regclass) RETURNS regclass[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT f.member FROM cc.family(relation) f);

-- A table, and those that it is a partition or a child of, at any depth.
CREATE FUNCTION cc.ancestors(relation regclass) RETURNS SETOF regclass
AS 'MODULE_PATHNAME', 'ancestors_wrapper' LANGUAGE c STABLE STRICT ROWS 2;

-- Partitions and children too.
CREATE FUNCTION cc.protected_tables() RETURNS SETOF cc.protected
LANGUAGE sql STABLE ROWS 5 SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT t.* FROM (
        SELECT DISTINCT f.member FROM cc.root_tables('{}', '{}', '{}', NULL, NULL, false) r, cc.family(r) f
        WHERE NOT pg_is_other_temp_schema((SELECT c.relnamespace FROM pg_class c WHERE c.oid = f.member))
        ORDER BY 1) m, cc.protection_of(m.member) t
$$;

-- The other tables, not part of any, whose binding mentions some of a table's columns. Column 0 is the table itself.
-- One may come twice.
CREATE FUNCTION cc.mentioning(relation regclass, first_column integer, last_column integer) RETURNS SETOF regclass
LANGUAGE sql STABLE ROWS 2 AS $$
    SELECT p.polrelid::regclass
    FROM (SELECT * FROM pg_depend d WHERE (d.refclassid, d.refobjid) = ('pg_class'::regclass, relation)
                                      AND d.refobjsubid BETWEEN first_column AND last_column OFFSET 0) d,
         LATERAL (SELECT * FROM pg_policy p WHERE p.oid = d.objid OFFSET 0) p
    WHERE d.classid = 'pg_policy'::regclass AND p.polname = 'cc_select' AND p.polrelid <> relation
      AND cc.protected_parent(p.polrelid) IS NULL
      AND NOT pg_is_other_temp_schema((SELECT c.relnamespace FROM pg_class c WHERE c.oid = p.polrelid))
$$;

CREATE FUNCTION cc.followers(parent regclass) RETURNS SETOF cc.protected
LANGUAGE plpgsql STABLE ROWS 2 AS $$
#variable_conflict use_variable
BEGIN
    parent := cc.root_of(parent);
    RETURN QUERY
    SELECT t.* FROM (SELECT DISTINCT m FROM cc.mentioning(parent, 0, 32767) m ORDER BY 1) m, cc.protection_of(m.m) t
    WHERE (t.binding).parent::regclass = parent;
END $$;

-- The quoted names of the columns by which other tables follow this one. One follower of each is enough to tell.
CREATE FUNCTION cc.followed_keys(parent regclass) RETURNS SETOF text
LANGUAGE plpgsql STABLE ROWS 1 SET enable_bitmapscan = off AS $$
#variable_conflict use_variable
BEGIN
    parent := cc.root_of(parent);
    -- The policy of a distributed table's follower depends on no column.
    IF cc.has_citus() THEN
        RETURN QUERY SELECT DISTINCT (f.binding).parent_key FROM cc.followers(parent) f;
        RETURN;
    END IF;
    RETURN QUERY
    SELECT quote_ident(a.attname) FROM pg_attribute a
    WHERE a.attrelid = parent AND a.attnum > 0 AND EXISTS (
        SELECT FROM cc.mentioning(parent, a.attnum, a.attnum) m, cc.binding_of(m) b
        WHERE b.parent::regclass = parent AND b.parent_key = quote_ident(a.attname) OFFSET 0);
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
