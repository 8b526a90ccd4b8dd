-- The options of a database.

CREATE FUNCTION cc.option_names() RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN '{log_reads, confine_external_groups, allow_sign_up, require_connection_labels}'::text[];

-- One option is on until it is turned off. src/catalog/records/directory.rs has the same defaults.
CREATE FUNCTION cc.is_on(option text) RETURNS boolean
LANGUAGE sql STABLE
RETURN coalesce((SELECT o.enabled FROM cc.option o WHERE o.name = option), option = 'confine_external_groups');

CREATE FUNCTION cc.cc_set_option(name text, value boolean) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    option text := lower(btrim(name) COLLATE "C");
    was boolean := cc.is_on(option);
BEGIN
    PERFORM cc.require_operator();
    IF option <> ALL (cc.option_names()) THEN
        PERFORM cc.fail('22023', format('invalid option %s', cc.quoted(name)),
                        format('Valid options are %s.', array_to_string(cc.option_names(), ', ')));
    END IF;
    INSERT INTO cc.option VALUES (option, value) ON CONFLICT ON CONSTRAINT option_pkey DO UPDATE SET enabled = value;
    PERFORM cc.log(NULL, 'option.set', 'option', option,
                   jsonb_build_object('value', value, 'was', jsonb_build_object('value', was)));
END $$;
COMMENT ON FUNCTION cc.cc_set_option IS 'Turns an option of the whole database on or off.';
