-- On each server that enforces the permissions, as a superuser, in a database whose extension is still empty.
--   psql --set name=shard_0 --set publisher='host=... dbname=... user=...' --file subscribe.sql

CREATE SUBSCRIPTION :"name" CONNECTION :'publisher' PUBLICATION permissions;

-- Protected tables are shut until the first copy has finished. This waits for it.
DO $$
BEGIN
    WHILE EXISTS (SELECT FROM pg_subscription_rel WHERE srsubstate NOT IN ('s', 'r')) LOOP
        PERFORM pg_sleep(0.1);
    END LOOP;
END $$;
