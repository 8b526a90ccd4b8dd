-- Whether the transaction that sealed a message is still open. src/citus/origin.rs says when a worker asks.

-- On the coordinator. The worker gives both ends of its client's connection.
CREATE FUNCTION cc.state_of_origin(process bigint, began bigint, client inet, client_port int, server inet, server_port int)
RETURNS text LANGUAGE sql
RETURN CASE WHEN NOT EXISTS (
                SELECT FROM pg_locks l
                WHERE (l.locktype, l.classid, l.pid) = ('object', 'cc.cluster'::regclass, process)
                  AND l.objid::bigint = (began >> 16) & 4294967295 AND l.objsubid & 65535 = began & 65535)
            THEN 'ended'
            WHEN cc.has_connection(process, host(client), client_port, host(server), server_port) THEN 'direct'
            ELSE 'open' END;

-- On a worker. All the workers may ask at once, and find the coordinator short of connections.
CREATE FUNCTION cc.ask_about_origin(process bigint, began bigint) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    answer record;
BEGIN
    FOR attempt IN 0 .. 7 LOOP
        PERFORM pg_sleep(0.01 * 2 ^ attempt * random()) WHERE attempt > 0;
        SELECT * INTO answer FROM run_command_on_coordinator(format(
            'SELECT cc.state_of_origin(%s, %s, %L, %L, %L, %L)',
            process, began, inet_client_addr(), inet_client_port(), inet_server_addr(), inet_server_port()));
        IF answer.success THEN
            RETURN answer.result;
        END IF;
    END LOOP;
    PERFORM cc.fail('55000', 'a worker could not ask the coordinator about a ticket',
                    'Let the workers connect to the coordinator as the owner of the extension.', answer.result);
END $$;
