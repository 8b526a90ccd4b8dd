-- Why a row is or is not visible, and why a table looks empty.

CREATE TYPE cc.verdict AS (relation regclass, gate text, passed boolean, reason text);

-- How a row's sharing lets a user in, given that it does.
CREATE FUNCTION cc.sharing_reason(tenant bigint, facts cc.facts, person bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN CASE
        WHEN cc.skips_acls(cc.role_in(tenant, person, false)) THEN 'an admin passes any sharing'
        WHEN facts.owner = cc.entity_name(coalesce(person, cc.current_user_id())) THEN 'the user owns the row'
        ELSE coalesce('the row is shared with ' || (
            SELECT string_agg(p, ', ') FROM unnest(cc.principal_references(cc.principals(person))) p
            WHERE p = ANY (@extschema@.cc_sharing_keys(facts.access_control))), 'the row is public') END;
END $$;

-- The gates of a row that has facts of its own. Whether each passes comes from the check that the policy runs.
CREATE FUNCTION cc.fact_verdicts(t cc.protected, facts cc.facts, need text, person bigint, groups text[])
RETURNS TABLE (gate text, passed boolean, reason text) LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    b cc.binding := t.binding;
    tenant bigint := CASE WHEN b.tenant IS NULL THEN 0
                          ELSE (SELECT n.id FROM cc.tenants n WHERE n.name = facts.tenant) END;
    fault text := CASE WHEN coalesce(b.document, b.collection) IS NOT NULL THEN
        cc.naming_fault(tenant, facts.document, facts.collection, 'require_registered' = ANY (b.flags)) END;
    decider cc.reference := CASE
        WHEN EXISTS (SELECT FROM cc.resource r WHERE (r.tenant, r.kind, r.name) = (tenant, 'document', facts.document))
        THEN ('document'::text, facts.document)::cc.reference
        ELSE ('collection'::text, facts.collection)::cc.reference END;
    -- To an end user, a resource on which they have no verb has no name.
    is_known boolean := NOT cc.has_identity()
        OR cc.granted(coalesce(tenant, -1), decider.kind, coalesce(decider.name, ''), NULL, false) <> 0;
    failing text[];
BEGIN
    EXECUTE format('SELECT string_to_array(cc.failing_gates($2, $3, %s), '' '') FROM (SELECT ($1).*) f',
                   cc.check_arguments(b, need)) INTO failing USING facts, person, groups;
    RETURN QUERY
    SELECT g.gate, g.gate <> ALL (failing), CASE WHEN g.gate = ANY (failing) THEN g.no ELSE g.yes END FROM (VALUES
        ('identity', 'the user is enabled', 'the user is disabled, or refused by a sync'),
        ('tenant', 'the user reaches the row''s tenant',
         CASE WHEN tenant IS NULL THEN 'the row''s tenant is NULL or unknown'
              WHEN cc.role_in(tenant, person, false) IS NOT NULL
                  THEN 'the user is a guest, and nothing on the row names them'
              ELSE 'the user does not reach the row''s tenant' END),
        ('capability', 'the user''s roles allow it',
         'the user lacks the capability ' || CASE need WHEN 'list' THEN 'view' ELSE 'search' END)) g(gate, yes, no)
    WHERE g.gate = 'identity' OR 'identity' <> ALL (failing) AND (g.gate = 'tenant' OR 'tenant' <> ALL (failing));
    IF 'tenant' = ANY (failing) THEN
        RETURN;
    ELSIF fault IS NOT NULL THEN
        RETURN QUERY SELECT 'names', false, 'nobody can read rows like this one: ' || fault;
    ELSIF coalesce(b.document, b.collection) IS NOT NULL THEN
        RETURN QUERY SELECT 'names', is_known OR 'resource' <> ALL (failing), CASE
            WHEN NOT is_known THEN 'its document or collection decides'
            WHEN decider.kind = 'collection' AND facts.document IS NOT NULL
                THEN format('document:%s is not registered, so collection:%s decides', facts.document, decider.name)
            ELSE format('%s:%s decides', decider.kind, decider.name) END;
        RETURN QUERY SELECT r.gate, r.passed, r.reason
        FROM cc.reasons(tenant, decider.kind, decider.name, person, cc.mask(need, false), cc.has_identity(), groups) r
        WHERE is_known AND r.gate NOT IN ('identity', 'tenant', 'capability');
    END IF;
    RETURN QUERY
    SELECT 'row_' || g.gate, g.gate <> ALL (failing), CASE WHEN g.gate = ANY (failing) THEN g.no ELSE g.yes END
    FROM (VALUES
        ('label', b.compartment,
         format('the row''s label %s/%s lets the user in', facts.compartment, facts.sensitivity),
         format('no single scope of the user opens the row''s label %s/%s',
                coalesce(facts.compartment, 'NULL'), coalesce(facts.sensitivity, 'NULL'))),
        ('tags', b.access_groups, 'the row has no access groups that the request must bring, or it brings one',
         'the request brings none of the row''s access groups, or they are not a list of names'),
        ('sharing', coalesce(b.access_control, b.owner), cc.sharing_reason(tenant, facts, person),
         'the user neither owns the row nor is reached by its sharing')) g(gate, bound, yes, no)
    WHERE g.bound IS NOT NULL;
END $$;

-- The gates of the row `which`, and of the rows that it follows. With `checks_tenant`, a row counts as missing unless
-- the caller is an admin of its tenant.
CREATE FUNCTION cc.row_verdicts(
    relation regclass, which text, need text, person bigint, groups text[], checks_tenant boolean
) RETURNS SETOF cc.verdict LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    t cc.protected := (relation, cc.binding_of(relation), false);
    facts cc.facts;
    ref text;
    above cc.verdict[];
BEGIN
    IF (t.binding).parent IS NULL THEN
        FOR facts IN SELECT * FROM cc.facts_of(t, which, 1) LOOP
            EXIT WHEN checks_tenant AND NOT cc.is_admin_with(
                CASE WHEN (t.binding).tenant IS NULL THEN 0
                     ELSE coalesce((SELECT n.id FROM cc.tenants n WHERE n.name = facts.tenant), -1) END,
                'view', 'access');
            RETURN QUERY SELECT relation, v.* FROM cc.fact_verdicts(t, facts, need, person, groups) v;
        END LOOP;
    ELSIF cc.has_rows(t, which) THEN
        FOREACH ref IN ARRAY (t.binding).refs LOOP
            above := ARRAY(SELECT v FROM cc.row_verdicts((t.binding).parent::regclass, format(
                '%s = %L', (t.binding).parent_key,
                cc.as_owner(relation, format('SELECT %s::text FROM %s WHERE %s', ref, relation, which), true)),
                'read', person, groups, checks_tenant) v);
            CONTINUE WHEN above = '{}' AND checks_tenant;
            RETURN QUERY SELECT relation, 'parent', coalesce((SELECT bool_and(v.passed) FROM unnest(above) v), false),
                                format(CASE above WHEN '{}' THEN '%s is NULL, or refers to no row of %s'
                                                  ELSE '%s refers to a row of %s, which decides' END,
                                       ref, (t.binding).parent);
            RETURN QUERY SELECT * FROM unnest(above);
        END LOOP;
    END IF;
END $$;

CREATE FUNCTION cc.cc_explain_row(relation regclass, key text, user_id text DEFAULT NULL,
                                  access_groups text[] DEFAULT NULL)
RETURNS TABLE (of_table regclass, gate text, passed boolean, reason text) LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    person bigint := cc.subject(user_id);
    groups text[] := cc.supposed_groups(cc.find_tenant(NULL, user_id), access_groups);
    key_column text := CASE WHEN key ~ '^[(][0-9]+,[0-9]+[)]$' THEN 'ctid' ELSE cc.primary_key(relation) END;
    which text := format('%s OPERATOR(pg_catalog.=) %L', key_column, key);
    is_own boolean;
BEGIN
    PERFORM cc.require_privilege(relation, 'SELECT');
    IF NOT cc.has_binding(relation) THEN
        PERFORM cc.fail_unprotected(relation);
    ELSIF key_column IS NULL THEN
        PERFORM cc.fail('22023', format('table %s has no primary key of one column', cc.quoted(relation::text)),
                        'Give the row''s ctid as its key, such as ''(0,1)''.');
    ELSIF person IS NULL AND cc.principals(NULL) = '{}' THEN
        RETURN QUERY SELECT relation, 'identity', false, cc.identity_fault();
        RETURN;
    END IF;
    BEGIN
        -- Anyone may ask about a row that they see. Only its tenant's admins may ask about any other.
        is_own := person IS NULL AND groups IS NULL AND cc.as_caller(
            format('SELECT ''found''::pg_catalog.text FROM %s WHERE %s', relation, which), NULL) IS NOT NULL;
        RETURN QUERY SELECT * FROM cc.row_verdicts(relation, which, (cc.binding_of(relation)).select_needs, person,
                                                   groups, cc.has_identity() AND NOT is_own);
    EXCEPTION WHEN data_exception THEN
        -- The key is no value of its column's type.
        PERFORM cc.fail_unknown('row', key);
    END;
    IF NOT FOUND THEN
        PERFORM cc.fail_unknown('row', key);
    END IF;
END $$;
COMMENT ON FUNCTION cc.cc_explain_row IS 'Why a user sees a row, or does not: a row for each gate.';

-- It speaks only of the connection and of its user, and reads no row.
CREATE FUNCTION cc.cc_explain_table(relation regclass) RETURNS TABLE (gate text, passed boolean, reason text)
LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    b cc.binding;
    tenant bigint;
    is_someone boolean := cc.principals(NULL) <> '{}';
    is_inside boolean;
    capability text;
    role_name text := cc.quoted(pg_get_userbyid(cc.caller_role()));
BEGIN
    IF EXISTS (SELECT FROM pg_class c WHERE c.oid = relation AND c.relkind IN ('r', 'p')) THEN
        b := cc.binding_of(relation);
    END IF;
    IF b.select_needs IS NULL THEN
        PERFORM cc.fail_unprotected(relation);
    END IF;
    WHILE b.parent IS NOT NULL LOOP
        b := cc.binding_of(b.parent::regclass);
    END LOOP;
    tenant := CASE WHEN b.tenant IS NULL THEN 0 ELSE cc.find_tenant(NULL) END;
    is_inside := cc.role_in(tenant, NULL, false) IS NOT NULL;
    capability := CASE b.select_needs WHEN 'list' THEN 'view' ELSE 'search' END;
    RETURN QUERY
    SELECT g.gate, g.passed, CASE WHEN g.passed THEN g.yes ELSE g.no END FROM (VALUES
        ('privilege', true, has_any_column_privilege(cc.caller_role(), relation, 'SELECT'),
         format('role %s may select from the table', role_name),
         format('role %s lacks SELECT on the table', role_name)),
        ('identity', true, is_someone, 'the transaction acts for user:' || cc.entity_name(cc.current_user_id()),
         cc.identity_fault() || CASE WHEN cc.has_identity() THEN '' ELSE
             '; call cc_act_as() after BEGIN, on the connection that runs the query' END),
        ('tenant', is_someone, is_inside, 'the user reaches tenant ' || cc.tenant_name(tenant),
         CASE WHEN b.tenant IS NULL THEN 'the table binds no tenant, so its rows are in "default", '
                                         'which the user does not reach'
              ELSE 'the user does not reach the tenant to which the request is confined' END),
        ('capability', is_inside AND (coalesce(b.document, b.collection) IS NOT NULL
                                      OR coalesce(b.access_control, b.owner) IS NULL),
         cc.capabilities_in(tenant, NULL, false) & cc.capability_mask(ARRAY[capability]) <> 0,
         'the user has the capability ' || capability, 'the user''s roles lack the capability ' || capability),
        ('acl', is_inside AND coalesce(b.document, b.collection) IS NOT NULL AND b.select_needs = 'read',
         EXISTS (SELECT FROM cc.readable(tenant, NULL)),
         'the user may read some resources; a row shows if it names one of them',
         'the user may read no collection or document; grant one with cc_allow()'),
        ('clearance', is_inside AND b.compartment IS NOT NULL, EXISTS (SELECT FROM cc.cc_effective_scope()),
         'a row shows if cc_effective_scope() covers its label', 'every row has a label, and the user has no scope'),
        ('access_groups', is_inside AND b.access_groups IS NOT NULL, true,
         format('a tagged row shows only if it has one of the %s access groups that the request brings',
                cardinality(cc.brought_groups())), NULL),
        ('sharing', is_inside AND coalesce(b.access_control, b.owner) IS NOT NULL, true,
         'a row shows if the user owns it, or its sharing reaches them', NULL),
        ('policies', EXISTS (SELECT FROM pg_policy p WHERE p.polrelid = relation AND p.polcmd IN ('r', '*')
                                                       AND p.polname <> ALL (cc.policy_names())), true,
         'the table has policies of its own, which may hide more', NULL)
    ) g(gate, applies, passed, yes, no)
    WHERE g.applies;
END $$;
COMMENT ON FUNCTION cc.cc_explain_table IS 'Why this transaction sees no rows of a table. Anyone may ask.';
