-- The identity providers whose tokens are trusted.

-- The caller has locked the issuer's row, and so has waited for whoever was making a key through it.
CREATE FUNCTION cc.revoke_keys_of_issuer(gone cc.issuer) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM cc.require_current(gone.tenant, 'directory');
    PERFORM cc.retire_entities(ARRAY(SELECT k.id FROM cc.key k WHERE k.issuer = gone.id));
END $$;

CREATE FUNCTION cc.is_trusted_elsewhere(tenant bigint, issuer text, audience text) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM cc.issuer i
               WHERE (i.name, i.audience) = (issuer, is_trusted_elsewhere.audience)
                 AND i.tenant <> is_trusted_elsewhere.tenant);

CREATE FUNCTION cc.cc_trust_issuer(
    issuer text, jwks text, audience text, tenant text DEFAULT NULL, user_claim text DEFAULT NULL,
    groups_claim text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    old cc.issuer;
    new cc.issuer;
BEGIN
    PERFORM cc.require_operator();
    new.tenant := cc.administered(tenant);
    PERFORM cc.lock_structure(new.tenant, 'directory');
    SELECT * INTO old FROM cc.issuer i WHERE (i.name, i.tenant) = (issuer, new.tenant);
    new.id := coalesce(old.id, nextval('cc.id'));
    new.name := cc.valid_id('issuer', issuer);
    new.audience := cc.valid_id('audience', audience);
    new.keys := cc.as_set(cc.read_jwks(jwks));
    new.user_claim := coalesce(cc.valid_id('user_claim', user_claim), old.user_claim, 'sub');
    new.groups_claim := cc.valid_id('groups_claim', nullif(coalesce(groups_claim, old.groups_claim), ''));
    IF new IS NOT DISTINCT FROM old THEN
        RETURN;
    ELSIF cc.relied(-1, cc.is_trusted_elsewhere(new.tenant, issuer, audience),
                    format('cc.is_trusted_elsewhere(%s, %L, %L)', new.tenant, issuer, audience)) THEN
        PERFORM cc.fail('42710', format('another tenant trusts issuer %s for that audience', cc.quoted(issuer)),
                        'Give each tenant an audience of its own.');
    END IF;
    -- New keys leave open transactions alone, unless theirs has gone. Any other change makes it another issuer.
    IF (new.audience, new.user_claim, new.groups_claim)
       IS DISTINCT FROM (old.audience, old.user_claim, old.groups_claim) THEN
        new.id := nextval('cc.id');
    END IF;
    -- Changed in place, the row is still there for whoever is waiting to hold it.
    PERFORM FROM cc.issuer i WHERE i.id = old.id FOR UPDATE;
    PERFORM cc.revoke_keys_of_issuer(old) WHERE new.id <> old.id OR NOT old.keys <@ new.keys;
    DELETE FROM cc.issuer i WHERE i.id = old.id AND i.id <> new.id;
    INSERT INTO cc.issuer SELECT (new).* ON CONFLICT ON CONSTRAINT issuer_pkey DO UPDATE SET keys = new.keys;
    PERFORM cc.log(new.tenant, 'issuer.trusted', 'issuer', issuer, cc.issuer_details(new)
                   || jsonb_build_object('was', CASE WHEN old.id IS NOT NULL THEN cc.issuer_details(old) END));
END $$;
COMMENT ON FUNCTION cc.cc_trust_issuer IS
    'Trusts an identity provider''s tokens for a tenant''s users. Calling it again replaces the keys.';

-- The ids, between spaces, of the tenant's users whom a token may call by this name. An alias that is a small number
-- is an id within some other system, and the provider's own user of that number is likely to be someone else.
CREATE FUNCTION cc.users_going_by(tenant bigint, name text) RETURNS text
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_variable
BEGIN
    RETURN (SELECT string_agg(u.id::text, ' ') FROM (
                SELECT cc.find_entity(tenant, 'user', name)
                UNION SELECT h.id FROM cc.holders_of(tenant, 'subject', name) h
                UNION SELECT h.id FROM cc.holders_of(tenant, 'alias', name) h WHERE name !~ '^[0-9]{1,9}$'
            ) u(id) JOIN cc.entity_of(u.id) e ON e.tenant = tenant);
END $$;

-- Whether tokens may name a tenant's groups. Any group may then have members that the catalog does not know of.
CREATE FUNCTION cc.tokens_name_groups(tenant bigint) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM cc.issuer i WHERE i.tenant = tokens_name_groups.tenant AND i.groups_claim IS NOT NULL);

-- Tokens would go on carrying the old id, and so escape the group's denies.
CREATE FUNCTION cc.refuse_renaming_for_tokens(entity cc.entity) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF entity.kind = 'group' AND cc.relied(entity.tenant, cc.tokens_name_groups(entity.tenant),
                                           format('cc.tokens_name_groups(%s)', entity.tenant)) THEN
        PERFORM cc.fail('55000', format('tokens may name group %s by that id', cc.quoted(entity.name)),
                        'Give it a display name with cc_describe(), or create a group with the new id and make one '
                        'a member of the other.');
    END IF;
END $$;

CREATE FUNCTION cc.key_ids(keys text[]) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN ARRAY(SELECT k::json ->> 'kid' FROM unnest(keys) k ORDER BY 1);

CREATE FUNCTION cc.issuer_details(issuer cc.issuer) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_build_object('audience', (issuer).audience, 'key_ids', cc.key_ids((issuer).keys),
                          'user_claim', (issuer).user_claim, 'groups_claim', (issuer).groups_claim);

CREATE FUNCTION cc.drop_issuer(name text, tenant text) RETURNS void
LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    old cc.issuer;
BEGIN
    PERFORM cc.require_operator();
    PERFORM cc.lock_structure(cc.administered(tenant), 'directory');
    DELETE FROM cc.issuer i WHERE (i.name, i.tenant) = (name, cc.administered(tenant)) RETURNING i.* INTO old;
    IF NOT FOUND THEN
        PERFORM cc.fail_unknown('issuer', name);
    END IF;
    PERFORM cc.revoke_keys_of_issuer(old);
    PERFORM cc.log(old.tenant, 'issuer.dropped', 'issuer', name, jsonb_build_object('was', cc.issuer_details(old)));
END $$;
