CREATE SCHEMA request;

CREATE FUNCTION request.login_with_token() RETURNS void LANGUAGE sql
BEGIN ATOMIC
    SELECT cc_act_as_nobody();
    SELECT cc_login_token(btrim(substr(headers ->> 'authorization', 8)))
    FROM CAST(nullif(current_setting('request.headers', true), '') AS jsonb) headers
    WHERE headers ->> 'authorization' ILIKE 'bearer %';
END;

GRANT USAGE ON SCHEMA request TO web_user, web_anon;
