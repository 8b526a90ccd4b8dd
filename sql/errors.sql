-- Raising errors, and those that several files share.

CREATE FUNCTION cc.fail(code text, message text, hint text, detail text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF detail IS NULL THEN
        RAISE USING ERRCODE = code, MESSAGE = message, HINT = hint;
    END IF;
    RAISE USING ERRCODE = code, MESSAGE = message, HINT = hint, DETAIL = detail;
END $$;

-- An error as a value. A call raises it, and a mirror reports it and goes on.
-- `field` is where it lies within its element of a manifest, such as ".owner".
CREATE TYPE cc.problem AS (code text, message text, hint text, field text);

CREATE FUNCTION cc.problem(code text, message text, hint text, field text DEFAULT NULL) RETURNS cc.problem
LANGUAGE sql IMMUTABLE
RETURN (code, message, hint, field)::cc.problem;

-- `place` is the element's JSON path, or NULL for a call's arguments.
CREATE FUNCTION cc.raise(problem cc.problem, place text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.fail(problem.code, concat(problem.message, ' at ' || place || coalesce(problem.field, '')),
                    problem.hint);
END $$;

CREATE FUNCTION cc.unknown(kind text, name text, field text DEFAULT NULL) RETURNS cc.problem
LANGUAGE sql IMMUTABLE
RETURN (SELECT cc.problem('42704', t.message, t.hint, field) FROM cc.unknown_text(kind, name) t);

CREATE FUNCTION cc.half_a_label() RETURNS cc.problem
LANGUAGE sql IMMUTABLE
RETURN (SELECT cc.problem('22023', t.message, t.hint) FROM cc.half_a_label_text() t);

CREATE FUNCTION cc.taken(kind text, name text) RETURNS cc.problem
LANGUAGE sql STABLE
RETURN cc.problem('42710', format('%s %s already exists', kind, cc.quoted(name)), 'Choose another id.', '.id');

CREATE FUNCTION cc.cyclic(kind text, name text) RETURNS cc.problem
LANGUAGE sql STABLE
RETURN cc.problem('42P19', format('%s %s would contain itself', kind, cc.quoted(name)),
                  'Remove the link that leads back to it first.');

CREATE FUNCTION cc.in_use(kind text, name text, reason text, hint text) RETURNS cc.problem
LANGUAGE sql STABLE
RETURN cc.problem('2BP01', format('cannot drop %s %s: %s', kind, cc.quoted(name), reason), hint);

CREATE FUNCTION cc.wrong_kind(kind text, valid text[], field text) RETURNS cc.problem
LANGUAGE sql STABLE
RETURN cc.problem('22023', format('invalid kind %s', cc.quoted(kind)),
                  format('Valid kinds are %s.', array_to_string(valid, ', ')), field);

CREATE FUNCTION cc.fail_unknown(kind text, name text) RETURNS void
LANGUAGE sql
RETURN cc.raise(cc.unknown(kind, name));

CREATE FUNCTION cc.fail_in_use(kind text, name text, reason text, hint text) RETURNS void
LANGUAGE sql
RETURN cc.raise(cc.in_use(kind, name, reason, hint));
