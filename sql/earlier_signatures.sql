-- GRANT and REVOKE may leave out the arguments that a function has gained. See src/pg/grants.rs.

CREATE FUNCTION cc.complete_signatures() RETURNS event_trigger
AS 'MODULE_PATHNAME', 'complete_signatures_wrapper' LANGUAGE c;

CREATE EVENT TRIGGER cc_complete_signatures ON ddl_command_start
WHEN TAG IN ('GRANT', 'REVOKE') EXECUTE FUNCTION cc.complete_signatures();
ALTER EVENT TRIGGER cc_complete_signatures ENABLE ALWAYS;
