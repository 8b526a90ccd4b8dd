-- Raising errors, and those that several files share.

CREATE FUNCTION cc.fail(code text, message text, hint text, detail text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF detail IS NULL THEN
        RAISE USING ERRCODE = code, MESSAGE = message, HINT = hint;
    END IF;
    RAISE USING ERRCODE = code, MESSAGE = message, HINT = hint, DETAIL = detail;
END $$;

-- A user's text, safe to put in a message.
CREATE FUNCTION cc.quoted(value text) RETURNS text
LANGUAGE sql STABLE
RETURN to_json(CASE WHEN length(value) > 200 THEN left(value, 200) || '...' ELSE value END)::text;

CREATE FUNCTION cc.fail_unknown(kind text, name text) RETURNS void
LANGUAGE sql
RETURN cc.fail('42704', format('%s %s does not exist', kind, cc.quoted(name)),
               'Ids are exact: case, spaces and the form of accents count. '
               'Check the spelling and the tenant, or create it first.');

CREATE FUNCTION cc.fail_taken(kind text, name text) RETURNS void
LANGUAGE sql
RETURN cc.fail('42710', format('%s %s already exists', kind, cc.quoted(name)), 'Choose another id.');

CREATE FUNCTION cc.fail_cycle(kind text, name text) RETURNS void
LANGUAGE sql
RETURN cc.fail('42P19', format('%s %s would contain itself', kind, cc.quoted(name)),
               'Remove the link that leads back to it first.');

CREATE FUNCTION cc.check_depth(kind text, depth integer) RETURNS void
LANGUAGE sql
RETURN CASE WHEN depth > 256 THEN
    cc.fail('54000', format('%ss cannot nest more than 256 deep', kind), 'Choose a parent nearer the top.') END;

CREATE FUNCTION cc.fail_in_use(kind text, name text, problem text, hint text) RETURNS void
LANGUAGE sql
RETURN cc.fail('2BP01', format('cannot drop %s %s: %s', kind, cc.quoted(name), problem), hint);
