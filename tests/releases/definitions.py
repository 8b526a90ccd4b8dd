"""Everything that the extension has put in a database, as text that does not depend on how it got there."""

from harness import Client

# Column numbers are included, because the library reads its tables by them.
QUERY = """
    WITH extension AS (
        SELECT * FROM pg_extension WHERE extname = 'chunk_clearance'
    ), member AS (
        SELECT d.classid, d.objid, (pg_identify_object(d.classid, d.objid, 0)).*
        FROM pg_depend d JOIN extension e ON d.refobjid = e.oid
        WHERE d.refclassid = 'pg_extension'::regclass AND d.deptype = 'e'
    ), relation AS (
        SELECT c.*, c.oid::regclass AS name FROM pg_class c
        WHERE (c.tableoid, c.oid) IN (SELECT classid, objid FROM member)
           OR ('pg_type'::regclass::oid, c.reltype) IN (SELECT classid, objid FROM member)
    ), function AS (
        SELECT p.*, p.oid::regprocedure AS name FROM pg_proc p
        WHERE (p.tableoid, p.oid) IN (SELECT classid, objid FROM member)
    ), acl(object, owner, items) AS (
        SELECT name::text, relowner, coalesce(relacl, acldefault(
            CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner)) FROM relation
        UNION ALL SELECT name::text, proowner, coalesce(proacl, acldefault('f', proowner)) FROM function
        UNION ALL SELECT 'schema cc', nspowner, nspacl FROM pg_namespace WHERE nspname = 'cc'
    )
    SELECT 'version', extversion FROM extension
    UNION ALL SELECT 'member ' || identity, type FROM member WHERE type <> 'type'
    UNION ALL SELECT 'comment on ' || identity, d.description
        FROM member JOIN pg_description d ON (d.classoid, d.objoid, d.objsubid) = (classid, objid, 0)
    UNION ALL SELECT 'function ' || name, pg_get_functiondef(oid) FROM function
    UNION ALL SELECT 'options of ' || name,
            concat_ws(' ', relpersistence, relreplident, relrowsecurity, reloptions)
        FROM relation
    UNION ALL SELECT 'view ' || name, pg_get_viewdef(oid) FROM relation WHERE relkind = 'v'
    UNION ALL SELECT format('column %s.%s', r.name, attname), concat_ws(' ', attnum,
            format_type(atttypid, atttypmod), attcollation::regcollation, attnotnull, attacl,
            pg_get_expr(adbin, adrelid))
        FROM relation r JOIN pg_attribute ON attrelid = r.oid AND attnum > 0 AND NOT attisdropped
        LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    UNION ALL SELECT format('constraint %s on %s', conname, r.name), pg_get_constraintdef(k.oid)
        FROM relation r JOIN pg_constraint k ON conrelid = r.oid AND contype <> 'n'
    UNION ALL SELECT 'index ' || indexrelid::regclass, pg_get_indexdef(indexrelid)
        FROM relation r JOIN pg_index ON indrelid = r.oid
    UNION ALL SELECT format('trigger %s on %s', tgname, r.name),
            concat_ws(' ', tgenabled, pg_get_triggerdef(g.oid))
        FROM relation r JOIN pg_trigger g ON tgrelid = r.oid
    UNION ALL SELECT 'sequence ' || r.name, (to_jsonb(s) - 'seqrelid')::text
        FROM relation r JOIN pg_sequence s ON seqrelid = r.oid
    UNION ALL SELECT 'event trigger ' || evtname,
            concat_ws(' ', evtevent, evtfoid::regproc, evtenabled, evttags)
        FROM pg_event_trigger t WHERE (t.tableoid, t.oid) IN (SELECT classid, objid FROM member)
    UNION ALL SELECT 'dump of ' || c.relation::regclass, c.condition
        FROM extension, unnest(extconfig, extcondition) c(relation, condition)
    UNION ALL SELECT 'grants on ' || object, (
            SELECT concat_ws(' ', owner::regrole, string_agg(item::text, ' ' ORDER BY item::text))
            FROM unnest(items) item WHERE NOT starts_with(item::text, owner::regrole || '='))
        FROM acl
"""

# The policies and triggers on users' tables, which an upgrade script has to bring up to date too.
FIXTURES = """
    SELECT format('policy %s on %s', policyname, tablename),
        concat_ws(' ', permissive, roles, cmd, qual, with_check)
    FROM pg_policies
    UNION ALL
    SELECT format('trigger %s on %s', tgname, tgrelid::regclass),
        concat_ws(' ', tgenabled, pg_get_triggerdef(oid))
    FROM pg_trigger WHERE starts_with(tgname, 'cc_')
"""


def definitions(client: Client) -> dict[str, str]:
    return dict(client.sql(QUERY))


def fixtures(client: Client) -> dict[str, str]:
    return dict(client.sql(FIXTURES))
