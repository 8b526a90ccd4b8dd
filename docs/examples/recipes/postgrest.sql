-- PostgREST: each request acts as the "sub" claim of its JWT. Run it as a superuser; requests run as web_user or web_anon.
-- Then set db-pre-request = "request.act_as_subject", and keep the schema request out of db-schemas.

CREATE ROLE gatekeeper IN ROLE cc_service;
CREATE SCHEMA request;

CREATE FUNCTION request.act_as_subject() RETURNS void LANGUAGE sql SECURITY DEFINER
BEGIN ATOMIC
    SELECT cc_act_as_nobody();
    SELECT cc_act_as(claims ->> 'sub')
    FROM CAST(nullif(current_setting('request.jwt.claims', true), '') AS jsonb) claims
    WHERE claims ->> 'sub' IS NOT NULL;
END;

ALTER FUNCTION request.act_as_subject OWNER TO gatekeeper;
REVOKE EXECUTE ON FUNCTION request.act_as_subject FROM PUBLIC;
GRANT USAGE ON SCHEMA request TO web_user, web_anon;
GRANT EXECUTE ON FUNCTION request.act_as_subject TO web_user, web_anon;
