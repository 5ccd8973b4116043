-- Takes the functions that run with their owner's rights away from PUBLIC. A restore without grants opens them, and
-- this procedure with them: that is how `postack migrate` knows to call it.
CREATE OR REPLACE PROCEDURE {schema}.close_functions() LANGUAGE sql AS $$
    REVOKE EXECUTE ON FUNCTION
        {schema}.post(TEXT, BYTEA, TEXT, TEXT, JSONB, TEXT, TIMESTAMPTZ, TIMESTAMPTZ),
        {schema}.post(TEXT, TEXT, TEXT, TEXT, JSONB, TEXT, TIMESTAMPTZ, TIMESTAMPTZ),
        {schema}.post(TEXT, JSONB, TEXT, TEXT, JSONB, TEXT, TIMESTAMPTZ, TIMESTAMPTZ),
        {schema}.cancel(TEXT),
        {schema}.take(BIGINT),
        {schema}.take(BIGINT, TEXT[]),
        {schema}.renew(TEXT),
        {schema}.settle(TEXT, BOOLEAN, BYTEA),
        {schema}.settle(TEXT, BOOLEAN, TEXT),
        {schema}.settle(TEXT, BOOLEAN, JSONB),
        {schema}.fail(TEXT, TEXT),
        {schema}.snooze(TEXT, INTERVAL),
        {schema}.give_up(TEXT, TEXT)
    FROM PUBLIC;
    REVOKE EXECUTE ON PROCEDURE {schema}.close_functions() FROM PUBLIC;
$$;

-- Version 1 may have been restored in that way too. A function that was opened on purpose has grants of its own.
DO $$
BEGIN
    IF (SELECT proacl IS NULL FROM pg_catalog.pg_proc WHERE oid = '{schema}.renew(TEXT)'::REGPROCEDURE) THEN
        CALL {schema}.close_functions();
    END IF;
    REVOKE EXECUTE ON PROCEDURE {schema}.close_functions() FROM PUBLIC;
END
$$;
