-- The write path: each file here validates, writes and audits the rows of one relation, for one tenant.
--
-- A cc_* call checks the caller's rights and passes one row. cc_apply passes many, each with its JSON path as `place`.
-- In a row, NULL keeps a value, and a field named in `cleared` loses it.
--
-- The writers run under generic plans, and reach the catalog only by index, so that their cost follows the rows given
-- whatever the statistics say.

-- "create" and "alter" are calls. "apply" fails at the first problem. "mirror" reports each one, and goes on.
CREATE TYPE cc.mode AS ENUM ('create', 'alter', 'apply', 'mirror');

CREATE FUNCTION cc.is_sync(mode cc.mode) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN mode IN ('apply', 'mirror');

CREATE FUNCTION cc.patched(field text, cleared text[], given anyelement, old anyelement) RETURNS anyelement
LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN field OPERATOR(pg_catalog.=) ANY (cleared) THEN NULL ELSE coalesce(given, old) END
$$;

-- Another transaction has just taken a name. A sync starts again, as when a unique index finds that.
CREATE FUNCTION cc.fail_outrun(mode cc.mode, kind text, name text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    problem cc.problem := cc.taken(kind, name);
BEGIN
    PERFORM cc.fail(CASE WHEN cc.is_sync(mode) THEN '23505' ELSE problem.code END, problem.message, problem.hint);
END $$;

-- Reports that an element could not be applied.
CREATE FUNCTION cc.report(tenant bigint, mode cc.mode, place text, kind text, name text, problem cc.problem)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF mode <> 'mirror' THEN
        PERFORM cc.raise(problem, place);
    END IF;
    PERFORM cc.log(tenant, 'refused', kind, name, jsonb_build_object(
        'path', concat(place, problem.field), 'reason', problem.message, 'hint', problem.hint));
END $$;

-- As above, and closes what the element stands for until a later manifest lists it with no problem.
CREATE FUNCTION cc.reject(tenant bigint, mode cc.mode, place text, kind text, name text, problem cc.problem)
RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
    PERFORM cc.report(tenant, mode, place, kind, name, problem);
    IF kind IN ('collection', 'document') AND name IS NOT NULL THEN
        -- The rows of a document that is not registered would fall to their collection, so it gets a tombstone.
        INSERT INTO cc.resource AS r (tenant, kind, name, dropped, state) VALUES (tenant, kind, name, true, 'refused')
        ON CONFLICT ON CONSTRAINT resource_name DO UPDATE SET refused = true WHERE NOT (r.dropped OR r.refused);
    ELSIF kind IN ('user', 'group', 'unit', 'scope', 'role') THEN
        UPDATE cc.entity e SET refused = true
        WHERE (e.tenant, e.kind, e.name) = (tenant, kind, name) AND NOT (e.dropped OR e.refused);
    END IF;
END $$;

-- After a sync, which began at an audit entry. What it has refused stays closed until the same writer lists it with no
-- problem, so that now opens those of `listed`. What the hand or a stranger to the thing has closed, anyone opens.
CREATE FUNCTION cc.reopen(tenant bigint, writer integer, listed bigint[], since bigint) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    closed record;
    closers integer[];
    writers jsonb;
BEGIN
    FOR closed IN
        SELECT c.*, (c.id IN (SELECT unnest(listed))) IS true AS is_listed,
               ((c.kind, c.name) IN (
                   SELECT a.resource_type COLLATE "C", a.resource_id COLLATE "C" FROM cc.logged_since(since) a
                   WHERE a.action = 'refused' AND (a.tenant = tenant) IS true
                     AND num_nulls(a.resource_type, a.resource_id) = 0)) IS true AS is_refused
        FROM (SELECT e.id, e.tenant, e.kind, e.name, e.writer, e.writers FROM cc.entity e WHERE e.refused
              UNION ALL SELECT r.id, r.tenant, r.kind, r.name, r.writer, r.writers FROM cc.resource r WHERE r.refused) c
        WHERE c.tenant = tenant
    LOOP
        IF closed.is_refused THEN
            closers := cc.writers_of(cc.by_unknown(), closed.writers, 'refused');
            CONTINUE WHEN writer = cc.by_hand() OR writer = ANY (closers)
                OR cc.is_source(writer) AND NOT cc.lists(writer, closed.writer, closed.writers);
            closers := array_remove(closers, cc.by_unknown()) || writer;
        ELSIF closed.is_listed THEN
            closers := cc.others_of(writer, cc.by_unknown(), closed.writers, 'refused');
            CONTINUE WHEN closers = cc.writers_of(cc.by_unknown(), closed.writers, 'refused');
        ELSE
            CONTINUE;
        END IF;
        writers := nullif(jsonb_strip_nulls(coalesce(closed.writers, '{}')
                                            || jsonb_build_object('refused', nullif(closers, '{}'))), '{}');
        IF closed.kind IN ('collection', 'document') THEN
            UPDATE cc.resource r SET refused = closers <> '{}', writers = writers WHERE r.id = closed.id;
        ELSE
            UPDATE cc.entity e SET refused = closers <> '{}', writers = writers WHERE e.id = closed.id;
        END IF;
        PERFORM cc.log(tenant, closed.kind || '.reopened', closed.kind, closed.name) WHERE closers = '{}';
    END LOOP;
END $$;
