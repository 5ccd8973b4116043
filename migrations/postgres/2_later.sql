-- Answers that take time: `defer`, `answer` and `recall`, and how the views show them.

CREATE OR REPLACE FUNCTION {schema}.delivery(step TEXT, lease BIGINT, last_error TEXT)
RETURNS TEXT IMMUTABLE LANGUAGE sql AS $$
    SELECT CASE
        WHEN step IN ('AWAIT', 'DONE') THEN 'SENT'
        WHEN step IN ('DEAD_PUBLISH', 'DEAD_HANDLE', 'DEAD_DEFERRED') THEN 'DEAD_LETTER'
        WHEN step = 'DEFERRED' THEN 'DEFERRED'
        WHEN lease IS NOT NULL THEN 'CLAIMED'
        WHEN last_error IS NOT NULL THEN 'FAILED'
        ELSE 'PENDING'
    END
$$;

CREATE OR REPLACE VIEW {schema}.outbox AS
SELECT
    id, peer AS consumer, message_type AS type, order_key AS key, ack, processing,
    CASE WHEN step IN ('HANDLE', 'DEAD_HANDLE') THEN 'SENT' ELSE {schema}.delivery(step, lease, last_error) END
        AS delivery,
    replays, inception_datum, last_datum, not_before, expires_at, published_at, settled_at,
    payload, coalesce(metadata, '{}')::JSONB AS metadata, digest, answer AS result, pruned AS result_pruned, reason,
    CASE WHEN step IN ('HANDLE', 'DEAD_HANDLE') THEN {schema}.delivery(step, lease, last_error) ELSE handling END
        AS result_handler,
    attempts AS result_handler_attempts,
    retry_count,
    CASE WHEN {schema}.delivery(step, lease, last_error) = 'FAILED' THEN due_at END AS next_retry_at,
    last_error, {schema}.timeline(trail || peer_trail) AS audit,
    deferred_at, coalesce(recall_asked_at, (
        SELECT r.asked_at FROM {schema}.recalls AS r WHERE r.side = 'outbox' AND r.id = m.id AND r.peer = m.peer
    )) AS recall_asked_at
FROM {schema}.sent AS m;

CREATE OR REPLACE VIEW {schema}.inbox AS
SELECT
    peer AS producer, id, message_type AS type, order_key AS key, ack, processing,
    {schema}.delivery(step, lease, last_error) AS delivery,
    replays, inception_datum, last_datum, not_before, expires_at, published_at, settled_at,
    payload, coalesce(metadata, '{}')::JSONB AS metadata, digest, answer AS result, reason, attempts, retry_count,
    CASE WHEN {schema}.delivery(step, lease, last_error) = 'FAILED' THEN due_at END AS next_retry_at,
    last_error, {schema}.timeline(peer_trail || trail) AS audit,
    deferred_at, coalesce(recall_asked_at, (
        SELECT r.asked_at FROM {schema}.recalls AS r WHERE r.side = 'inbox' AND r.id = m.id AND r.peer = m.peer
    )) AS recall_asked_at
FROM {schema}.received AS m
WHERE NOT pruned;

-- Like `settle`, it aborts the transaction if the lease has passed to another.
CREATE OR REPLACE FUNCTION {schema}.defer(receipt TEXT, until TIMESTAMPTZ DEFAULT NULL)
RETURNS TEXT VOLATILE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off LANGUAGE plpgsql AS $$
DECLARE
    moment TIMESTAMPTZ := clock_timestamp();
    latest TIMESTAMPTZ := {schema}.checked_time('until', nullif(until, 'infinity'::TIMESTAMPTZ));
    stored TEXT;
BEGIN
    UPDATE {schema}.received AS m SET
        step = 'DEFERRED', lane = 'new', deferred_at = moment, due_at = coalesce(latest, '9999-12-31 23:59:59.999999+00'),
        attempts = m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END, lease = NULL, deadline = NULL, last_error = NULL,
        trail = {schema}.noted(m.trail, {schema}.entry(
            moment, '{me}', 'deferred', 'until ' || to_char(latest AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')))
    WHERE m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    RETURNING m.step INTO stored;
    IF stored IS NULL THEN
        RETURN {schema}.lease_lost();
    END IF;
    PERFORM {schema}.wake('{schema}.received');
    RETURN stored;
END
$$; REVOKE EXECUTE ON FUNCTION {schema}.defer(TEXT, TIMESTAMPTZ) FROM PUBLIC;

-- What `answer` does, whatever the type of its result.
CREATE OR REPLACE FUNCTION {schema}.record_answer(the_producer TEXT, the_id TEXT, ok BOOLEAN, the_answer BYTEA)
RETURNS TEXT VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    verdict TEXT := CASE WHEN ok THEN 'OK' ELSE 'REJECTED' END;
    moment TIMESTAMPTZ := clock_timestamp();
    named TEXT := coalesce('"' || {schema}.one_line(the_id, 200) || '" from ' || {schema}.one_line(the_producer, 80), 'NULL');
    stored TEXT;
    is_same BOOLEAN;
BEGIN
    IF ok IS NULL THEN
        RAISE EXCEPTION 'postack: ok must be true or false' USING ERRCODE = '22023';
    END IF;
    UPDATE {schema}.received AS m SET
        processing = verdict, answer = {schema}.checked_payload('result', the_answer), settled_at = moment,
        step = 'PUBLISH', lane = '', due_at = moment, last_error = NULL,
        trail = {schema}.noted(m.trail, {schema}.entry(moment, '{me}', 'answered', verdict))
    WHERE m.id = the_id AND m.peer = the_producer AND m.step || '' IN ('DEFERRED', 'DEAD_DEFERRED')
    RETURNING m.processing INTO stored;
    IF stored IS NOT NULL THEN
        PERFORM {schema}.wake('{schema}.received');
        RETURN stored;
    END IF;
    -- An answer that cannot be compared is refused, so that what its transaction has written does not commit.
    SELECT m.processing, m.processing = verdict AND m.reason IS NULL
        AND coalesce({schema}.sha256_hex(m.answer), m.answer_digest, '') = {schema}.sha256_hex(coalesce(the_answer, ''::BYTEA))
    INTO stored, is_same FROM {schema}.received AS m WHERE m.id = the_id AND m.peer = the_producer;
    IF stored IS NULL THEN
        RAISE EXCEPTION 'postack: the inbox holds no posting %', named USING ERRCODE = 'P0002';
    ELSIF stored = 'PENDING' THEN
        RAISE EXCEPTION 'postack: % is not deferred, or its handler has yet to commit: try again', named
            USING ERRCODE = '55006';
    ELSIF NOT is_same THEN
        RAISE EXCEPTION 'postack: % has another verdict or answer already, and is %', named, stored USING ERRCODE = '23505';
    END IF;
    RETURN stored;
END
$$;

CREATE OR REPLACE FUNCTION {schema}.answer(producer TEXT, id TEXT, ok BOOLEAN, result BYTEA)
RETURNS TEXT VOLATILE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off LANGUAGE plpgsql AS $$
BEGIN
    RETURN {schema}.record_answer(producer, id, ok, result);
END
$$; REVOKE EXECUTE ON FUNCTION {schema}.answer(TEXT, TEXT, BOOLEAN, BYTEA) FROM PUBLIC;

CREATE OR REPLACE FUNCTION {schema}.answer(producer TEXT, id TEXT, ok BOOLEAN, result TEXT DEFAULT NULL)
RETURNS TEXT VOLATILE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off LANGUAGE plpgsql AS $$
BEGIN
    RETURN {schema}.record_answer(producer, id, ok, convert_to(result, 'UTF8'));
END
$$; REVOKE EXECUTE ON FUNCTION {schema}.answer(TEXT, TEXT, BOOLEAN, TEXT) FROM PUBLIC;

CREATE OR REPLACE FUNCTION {schema}.answer(producer TEXT, id TEXT, ok BOOLEAN, result JSONB)
RETURNS TEXT VOLATILE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off LANGUAGE plpgsql AS $$
BEGIN
    RETURN {schema}.record_answer(producer, id, ok, convert_to(result::TEXT, 'UTF8'));
END
$$; REVOKE EXECUTE ON FUNCTION {schema}.answer(TEXT, TEXT, BOOLEAN, JSONB) FROM PUBLIC;

-- It runs with the caller's rights, so it needs the grant on the form that takes text.
CREATE OR REPLACE FUNCTION {schema}.answer(producer TEXT, id TEXT, ok BOOLEAN, result JSON)
RETURNS TEXT VOLATILE LANGUAGE sql AS $$
    SELECT {schema}.answer(producer, id, ok, result::TEXT)
$$;

-- What `recall` does.
CREATE OR REPLACE FUNCTION {schema}.record_recall(the_id TEXT) RETURNS TEXT VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    is_pending BOOLEAN;
BEGIN
    IF {schema}.cancel(the_id) THEN
        RETURN 'CANCELLED';
    END IF;
    SELECT m.processing = 'PENDING' INTO is_pending FROM {schema}.sent AS m WHERE m.id = the_id;
    INSERT INTO {schema}.recalls (side, id, peer)
    SELECT 'outbox', m.id, m.peer FROM {schema}.sent AS m WHERE m.id = the_id AND is_pending ON CONFLICT DO NOTHING;
    RETURN CASE WHEN is_pending THEN 'ASKED' ELSE 'SETTLED' END;
END
$$;

CREATE OR REPLACE FUNCTION {schema}.recall(id TEXT)
RETURNS TEXT VOLATILE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off LANGUAGE plpgsql AS $$
BEGIN
    RETURN {schema}.record_recall(id);
END
$$; REVOKE EXECUTE ON FUNCTION {schema}.recall(TEXT) FROM PUBLIC;
