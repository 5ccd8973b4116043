-- Who may call what.

-- Grants a role all that each of its parts needs. It runs with the caller's rights, and finds the functions by name.
CREATE OR REPLACE FUNCTION {schema}.grant_to(grantee TEXT, VARIADIC parts TEXT[])
RETURNS VOID VOLATILE SET search_path = pg_catalog, pg_temp LANGUAGE plpgsql AS $$
DECLARE
    part TEXT;
    names TEXT[];
    signatures TEXT;
BEGIN
    -- GRANT only warns a caller who has some of the rights, and cannot pass them on.
    IF NOT pg_has_role((SELECT relowner FROM pg_class WHERE oid = '{schema}.sent'::REGCLASS), 'USAGE') THEN
        RAISE EXCEPTION 'postack: only the owner of the tables can call grant_to' USING ERRCODE = '42501';
    END IF;
    EXECUTE format('GRANT USAGE ON SCHEMA {schema} TO %I', grantee);
    IF NOT has_schema_privilege(grantee, '{schema}'::REGNAMESPACE, 'USAGE') THEN
        RAISE EXCEPTION 'postack: the owner of the schema must first grant USAGE on it to %', quote_ident(grantee)
            USING ERRCODE = '42501';
    END IF;
    FOREACH part IN ARRAY parts LOOP
        IF part = 'reader' THEN
            EXECUTE format('GRANT SELECT ON {schema}.outbox, {schema}.inbox, {schema}.issues TO %I', grantee);
        END IF;
        -- The functions in a view are called with the reader's rights, and a database may give PUBLIC none.
        names := CASE part
            WHEN 'reader' THEN ARRAY['delivery', 'timeline']
            WHEN 'poster' THEN ARRAY['post', 'cancel', 'recall', 'verdict', 'why']
            WHEN 'worker' THEN ARRAY[
                'take', 'renew', 'settle', 'defer', 'answer', 'fail', 'snooze', 'give_up', 'reject_payload',
                'take_results', 'finish_result', 'fail_result'
            ]
        END;
        IF names IS NULL THEN
            RAISE EXCEPTION 'postack: % is not a part: use poster, worker or reader', quote_nullable(part) USING ERRCODE = '22023';
        END IF;
        SELECT string_agg(p.oid::REGPROCEDURE::TEXT, ', ') INTO signatures FROM pg_proc AS p
        WHERE p.pronamespace = '{schema}'::REGNAMESPACE AND p.proname = ANY (names);
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %I', signatures, grantee);
    END LOOP;
END
$$;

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
        {schema}.give_up(TEXT, TEXT, BOOLEAN),
        {schema}.defer(TEXT, TIMESTAMPTZ),
        {schema}.answer(TEXT, TEXT, BOOLEAN, BYTEA),
        {schema}.answer(TEXT, TEXT, BOOLEAN, TEXT),
        {schema}.answer(TEXT, TEXT, BOOLEAN, JSONB),
        {schema}.recall(TEXT),
        {schema}.reject_payload(TEXT, TEXT),
        {schema}.verdict(TEXT),
        {schema}.why(TEXT),
        {schema}.take_results(BIGINT),
        {schema}.finish_result(TEXT),
        {schema}.fail_result(TEXT, TEXT)
    FROM PUBLIC;
    REVOKE EXECUTE ON PROCEDURE {schema}.close_functions() FROM PUBLIC;
$$;

-- Version 1 may have been restored in that way too. PUBLIC's right then leads a function's list of rights, if it has a
-- list, whereas a right that was granted on purpose follows the owner's.
DO $$
BEGIN
    IF (SELECT coalesce(proacl[1]::TEXT LIKE '=%', true) FROM pg_catalog.pg_proc WHERE oid = '{schema}.renew(TEXT)'::REGPROCEDURE) THEN
        CALL {schema}.close_functions();
    END IF;
    REVOKE EXECUTE ON PROCEDURE {schema}.close_functions() FROM PUBLIC;
END
$$;
