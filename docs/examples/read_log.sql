-- The lines of log_reads in the server's current log file. It needs logging_collector = on, and jsonlog in
-- log_destination. Only superusers can read the view, unless you grant it and pg_read_server_files.
CREATE VIEW read_log AS
SELECT (line ->> 'timestamp')::timestamptz AS at, read.user_id, read.key_name, read.db_role, read.tables
FROM (SELECT text::jsonb AS line
      FROM string_to_table(pg_read_file(pg_current_logfile('jsonlog')), E'\n') text
      WHERE text LIKE '%cc.read%}' OFFSET 0) lines,
     jsonb_to_record(CASE WHEN line ->> 'message' LIKE '{%"event":"cc.read"%' AND line ->> 'error_severity' = 'LOG'
                          THEN (line ->> 'message')::jsonb END)
         read(event text, user_id text, key_name text, db_role text, tables text[])
WHERE read.event = 'cc.read' AND line ->> 'dbname' = current_database();
