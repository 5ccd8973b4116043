-- Verdicts for the producer's application: one at a time by `verdict`, or each exactly once by `take_results`.

-- No row if the outbox holds no such posting.
CREATE OR REPLACE FUNCTION {schema}.verdict(id TEXT)
RETURNS TABLE (processing TEXT, result BYTEA, reason TEXT, result_pruned BOOLEAN)
STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off LANGUAGE sql AS $$
    SELECT m.processing, m.answer, m.reason, m.pruned FROM {schema}.sent AS m WHERE m.id = verdict.id
$$; REVOKE EXECUTE ON FUNCTION {schema}.verdict(TEXT) FROM PUBLIC;

-- Suspects are treated as in `hand_out`. No pause or limit holds for results, so they go by age.
CREATE OR REPLACE FUNCTION {schema}.take_results(n BIGINT DEFAULT 1) RETURNS TABLE (
    receipt TEXT, consumer TEXT, id TEXT, type TEXT, payload BYTEA, metadata JSONB, key TEXT, attempt BIGINT,
    lease_ends_at TIMESTAMPTZ, idempotency_key TEXT, inception_datum TIMESTAMPTZ, replays BIGINT,
    processing TEXT, result BYTEA, reason TEXT, result_pruned BOOLEAN
) VOLATILE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off LANGUAGE sql AS $$
    WITH due AS MATERIALIZED (
        SELECT m.id, m.attempts, m.lapses + CASE WHEN m.lease IS NULL THEN 0 ELSE 1 END AS lapses FROM {schema}.sent AS m
        WHERE m.step = 'HANDLE' AND m.lane = '' AND m.due_at <= statement_timestamp() AND (m.lease IS NULL OR NOT (
            EXISTS (SELECT 1 FROM {schema}.instances AS i WHERE i.id > '' AND i.dead_at > now() AND m.lease = ANY (i.leases))
            OR (SELECT r.lease FROM {schema}.renewals AS r WHERE r.lease = m.lease AND r.ends_at > now()) IS NOT NULL
        ))
        ORDER BY m.due_at LIMIT least(greatest(coalesce(n, 0), 0), 1000) FOR UPDATE SKIP LOCKED
    ), judged AS (
        SELECT due.id, due.lapses, due.lapses >= 2 AS suspect, p.result_lease AS term,
            due.lapses >= 2 AND due.attempts >= p.result_max_attempts AS dead, row_number() OVER () AS place
        FROM due, {schema}.participant AS p WHERE p.one
    ), alone AS (
        SELECT min(j.place) AS place FROM judged AS j WHERE j.suspect AND NOT j.dead
    ), taken AS (
        UPDATE {schema}.sent AS m SET
            lapses = u.lapses,
            attempts = m.attempts + CASE WHEN u.suspect AND NOT u.dead THEN 1 ELSE 0 END,
            lease = CASE WHEN NOT u.dead THEN nextval('{schema}.counter') END,
            due_at = CASE WHEN u.dead THEN statement_timestamp() ELSE statement_timestamp() + u.term END,
            step = CASE WHEN u.dead THEN 'DEAD_HANDLE' ELSE 'HANDLE' END,
            lane = CASE WHEN u.dead THEN 'new' ELSE '' END,
            last_error = CASE WHEN u.dead THEN 'its worker died or froze during every attempt' ELSE m.last_error END,
            trail = CASE WHEN u.dead THEN {schema}.noted(m.trail, {schema}.entry(
                statement_timestamp(), '{me}', 'dead_letter', 'its worker died or froze during every attempt'
            )) ELSE m.trail END
        FROM judged AS u, alone
        WHERE m.id = ANY (ARRAY[u.id]) AND (u.dead OR alone.place IS NULL OR u.place = alone.place)
        RETURNING m.lease, m.peer, m.id, m.message_type, m.payload, m.metadata, m.order_key, m.attempts, m.due_at,
            m.inception_datum, m.replays, m.processing, m.answer, m.reason, m.pruned, u.suspect, u.place
    )
    SELECT t.lease::TEXT || ':' || t.peer || ':' || t.id, t.peer, t.id, t.message_type, t.payload,
        coalesce(t.metadata, '{}')::JSONB, t.order_key, t.attempts + CASE WHEN t.suspect THEN 0 ELSE 1 END,
        t.due_at, 'result:{me}:' || t.id, t.inception_datum, t.replays, t.processing, t.answer, t.reason, t.pruned
    FROM taken AS t WHERE t.lease IS NOT NULL ORDER BY t.place
$$; REVOKE EXECUTE ON FUNCTION {schema}.take_results(BIGINT) FROM PUBLIC;

-- Like `settle`, it aborts the transaction if the lease has passed to another.
CREATE OR REPLACE FUNCTION {schema}.finish_result(receipt TEXT)
RETURNS TEXT VOLATILE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off LANGUAGE plpgsql AS $$
DECLARE
    stored TEXT;
BEGIN
    UPDATE {schema}.sent AS m SET
        handling = 'DONE', attempts = m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END, lease = NULL, last_error = NULL,
        step = 'DONE', lane = m.processing, due_at = m.settled_at,
        trail = {schema}.noted(m.trail, {schema}.entry(clock_timestamp(), '{me}', 'result_handled', NULL))
    WHERE m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
        AND m.step || '' = 'HANDLE'
    RETURNING m.handling INTO stored;
    IF stored IS NULL THEN
        RETURN {schema}.lease_lost();
    END IF;
    RETURN stored;
END
$$; REVOKE EXECUTE ON FUNCTION {schema}.finish_result(TEXT) FROM PUBLIC;

-- What `fail_result` does, and `give_up` with a result's receipt.
CREATE OR REPLACE FUNCTION {schema}.record_result_failure(receipt TEXT, error TEXT, is_final BOOLEAN)
RETURNS TEXT VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    cause TEXT := coalesce(nullif({schema}.one_line(error, 1000), ''), 'the worker gave no cause');
    moment TIMESTAMPTZ := clock_timestamp();
    tried BIGINT;
    dead BOOLEAN;
    retry_at TIMESTAMPTZ;
BEGIN
    SELECT m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END INTO tried FROM {schema}.sent AS m
    WHERE m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
        AND m.step || '' = 'HANDLE'
    FOR UPDATE;
    IF tried IS NULL THEN
        RETURN NULL;
    END IF;
    SELECT is_final OR tried >= p.result_max_attempts, moment + least(
        p.result_retry_base * power(2::FLOAT8, least(tried - 1, 20)::FLOAT8), greatest(p.result_retry_base, '5 minutes'::INTERVAL)
    ) * (0.5::FLOAT8 + random() / 2::FLOAT8)
    INTO dead, retry_at FROM {schema}.participant AS p WHERE p.one;
    UPDATE {schema}.sent AS m SET
        attempts = tried, lease = NULL, last_error = cause,
        step = CASE WHEN dead THEN 'DEAD_HANDLE' ELSE 'HANDLE' END,
        lane = CASE WHEN dead THEN 'new' ELSE '' END,
        due_at = CASE WHEN dead THEN moment ELSE retry_at END,
        trail = {schema}.noted(m.trail, {schema}.entry(
            moment, '{me}', CASE WHEN dead THEN 'dead_letter' ELSE 'failed' END, {schema}.one_line(cause, 400)))
    WHERE m.id = {schema}.receipt_id(receipt);
    RETURN CASE WHEN dead THEN 'DEAD_LETTER' ELSE 'FAILED' END;
END
$$;

-- Returns the new `result_handler`, or NULL if the lease has passed to another.
CREATE OR REPLACE FUNCTION {schema}.fail_result(receipt TEXT, error TEXT)
RETURNS TEXT VOLATILE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off LANGUAGE plpgsql AS $$
BEGIN
    RETURN {schema}.record_result_failure(receipt, error, false);
END
$$; REVOKE EXECUTE ON FUNCTION {schema}.fail_result(TEXT, TEXT) FROM PUBLIC;

-- Stands in for the consumer. It runs with the caller's rights, so only the schema's owner can call it. No consumer can
-- ever contradict it, since the posting has not left and now never will.
CREATE OR REPLACE FUNCTION {schema}.answer_in_test(id TEXT, ok BOOLEAN, result BYTEA DEFAULT NULL)
RETURNS TEXT VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    the_id TEXT := id;
    verdict TEXT := CASE WHEN ok THEN 'OK' ELSE 'REJECTED' END;
    stored TEXT;
BEGIN
    IF ok IS NULL THEN
        RAISE EXCEPTION 'postack: ok must be true or false' USING ERRCODE = '22023';
    END IF;
    UPDATE {schema}.sent AS m SET
        processing = verdict, answer = {schema}.checked_payload('result', result), settled_at = now(), last_error = NULL,
        step = 'HANDLE', lane = '', due_at = now(), handling = 'PENDING', turn = CASE WHEN m.turn IS NOT NULL THEN 'PASSED' END,
        trail = {schema}.noted(m.trail, {schema}.entry(clock_timestamp(), '{me}', 'answered_in_test', verdict))
    WHERE m.id = the_id AND m.claimed_at IS NULL AND m.processing = 'PENDING'
    RETURNING m.processing INTO stored;
    IF stored IS NOT NULL THEN
        RETURN stored;
    END IF;
    SELECT m.processing INTO stored FROM {schema}.sent AS m WHERE m.id = the_id;
    IF stored IS NULL THEN
        RAISE EXCEPTION 'postack: the outbox holds no posting %', quote_nullable(the_id) USING ERRCODE = 'P0002';
    END IF;
    RAISE EXCEPTION 'postack: % has left the outbox, or has a verdict', quote_nullable(the_id) USING ERRCODE = '55000';
    RETURN NULL;
END
$$;
