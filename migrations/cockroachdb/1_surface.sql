-- The stable surface: three views, and the functions for producers and workers.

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
    last_error, {schema}.timeline(trail || peer_trail) AS audit
FROM {schema}.sent;

CREATE OR REPLACE VIEW {schema}.inbox AS
SELECT
    peer AS producer, id, message_type AS type, order_key AS key, ack, processing,
    {schema}.delivery(step, lease, last_error) AS delivery,
    replays, inception_datum, last_datum, not_before, expires_at, published_at, settled_at,
    payload, coalesce(metadata, '{}')::JSONB AS metadata, digest, answer AS result, reason, attempts, retry_count,
    CASE WHEN {schema}.delivery(step, lease, last_error) = 'FAILED' THEN due_at END AS next_retry_at,
    last_error, {schema}.timeline(peer_trail || trail) AS audit
FROM {schema}.received
WHERE NOT pruned;

CREATE OR REPLACE VIEW {schema}.issues AS
SELECT id, at, kind, subject, detail, body, resolved_at, resolution FROM {schema}.raised;

CREATE OR REPLACE FUNCTION {schema}.post(
    consumer TEXT, payload BYTEA, id TEXT DEFAULT NULL, type TEXT DEFAULT NULL, metadata JSONB DEFAULT NULL,
    key TEXT DEFAULT NULL, not_before TIMESTAMPTZ DEFAULT NULL, expires_at TIMESTAMPTZ DEFAULT NULL
) RETURNS TEXT VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
BEGIN
    RETURN {schema}.record_posting(
        consumer, payload, id, type, metadata, key, not_before, expires_at);
END
$$;

CREATE OR REPLACE FUNCTION {schema}.post(
    consumer TEXT, payload TEXT, id TEXT DEFAULT NULL, type TEXT DEFAULT NULL, metadata JSONB DEFAULT NULL,
    key TEXT DEFAULT NULL, not_before TIMESTAMPTZ DEFAULT NULL, expires_at TIMESTAMPTZ DEFAULT NULL
) RETURNS TEXT VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
BEGIN
    RETURN {schema}.record_posting(
        consumer, convert_to(payload, 'UTF8'), id, type, metadata, key, not_before, expires_at);
END
$$;

CREATE OR REPLACE FUNCTION {schema}.post(
    consumer TEXT, payload JSONB, id TEXT DEFAULT NULL, type TEXT DEFAULT NULL, metadata JSONB DEFAULT NULL,
    key TEXT DEFAULT NULL, not_before TIMESTAMPTZ DEFAULT NULL, expires_at TIMESTAMPTZ DEFAULT NULL
) RETURNS TEXT VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
BEGIN
    RETURN {schema}.record_posting(
        consumer, convert_to(payload::TEXT, 'UTF8'), id, type, metadata, key, not_before, expires_at);
END
$$;

-- What `cancel` does.
CREATE OR REPLACE FUNCTION {schema}.record_cancel(the_id TEXT) RETURNS BOOLEAN VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    cancelled BOOLEAN;
BEGIN
    UPDATE {schema}.sent AS m SET
        settled_at = now(), due_at = now(), lease = NULL, last_error = NULL, turn = CASE WHEN m.turn IS NOT NULL THEN 'PASSED' END,
        step = CASE WHEN (SELECT p.handles_results FROM {schema}.participant AS p WHERE p.one) THEN 'HANDLE' ELSE 'DONE' END,
        handling = CASE WHEN (SELECT p.handles_results FROM {schema}.participant AS p WHERE p.one) THEN 'PENDING' END, processing = 'REJECTED', answer = ''::BYTEA,
        lane = CASE WHEN (SELECT p.handles_results FROM {schema}.participant AS p WHERE p.one) THEN '' ELSE 'REJECTED' END, reason = 'cancelled',
        trail = {schema}.noted(m.trail, {schema}.entry(clock_timestamp(), '{me}', 'cancelled', NULL))
    WHERE m.id = the_id AND m.claimed_at IS NULL AND m.processing = 'PENDING';
    SELECT coalesce(m.reason = 'cancelled', false) INTO cancelled FROM {schema}.sent AS m WHERE m.id = the_id;
    IF cancelled IS NULL THEN
        RAISE EXCEPTION 'postack: the outbox holds no posting %', quote_nullable(the_id) USING ERRCODE = 'P0002';
    END IF;
    RETURN cancelled;
END
$$;

-- True if the posting is cancelled, now or before; false if it is too late. It is decided by the row's lock: either the
-- relay's claim skips the row, or this waits for that claim and then sees it.
CREATE OR REPLACE FUNCTION {schema}.cancel(id TEXT) RETURNS BOOLEAN VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
BEGIN
    RETURN {schema}.record_cancel(id);
END
$$;

-- A receipt reads LEASE:PRODUCER:ID, and so finds its row by the primary key.
CREATE OR REPLACE FUNCTION {schema}.receipt_id(receipt TEXT) RETURNS TEXT IMMUTABLE LANGUAGE sql AS $$
    SELECT substring(receipt, '^[^:]*:[^:]*:(.*)$')
$$;

-- A posting whose lease has run out twice may be what kills its workers. It is handed out alone, and its attempt
-- counts from the start, so that it becomes a dead letter and those taken with it do not.
CREATE OR REPLACE FUNCTION {schema}.take(n BIGINT DEFAULT 1) RETURNS TABLE (
    receipt TEXT, producer TEXT, id TEXT, type TEXT, payload BYTEA, metadata JSONB, key TEXT, attempt BIGINT,
    expires_at TIMESTAMPTZ, lease_ends_at TIMESTAMPTZ, idempotency_key TEXT, inception_datum TIMESTAMPTZ, replays BIGINT
) VOLATILE SECURITY DEFINER LANGUAGE sql AS $$
    WITH due AS MATERIALIZED (
        SELECT m.id, m.peer, m.attempts, m.lapses + CASE WHEN m.lease IS NULL THEN 0 ELSE 1 END AS lapses
        FROM {schema}.received AS m
        WHERE m.step = 'HANDLE' AND m.lane = '' AND m.due_at <= statement_timestamp()
            AND coalesce(m.deadline > statement_timestamp(), true) AND (m.lease IS NULL OR NOT EXISTS (
            SELECT 1 FROM {schema}.instances AS i WHERE i.id > '' AND i.dead_at > now() AND m.lease = ANY (i.leases)
        ) AND (SELECT r.lease FROM {schema}.renewals AS r WHERE r.lease = m.lease AND r.ends_at > now()) IS NULL)
        ORDER BY m.due_at LIMIT least(greatest(coalesce(n, 0), 0), 1000) FOR UPDATE SKIP LOCKED
    ), judged AS (
        SELECT due.id, due.peer, due.lapses, due.lapses >= 2 AS suspect, p.lease AS term,
            due.lapses >= 2 AND due.attempts >= p.max_attempts AS dead, row_number() OVER () AS place
        FROM due, {schema}.participant AS p WHERE p.one
    ), alone AS (
        SELECT min(j.place) AS place FROM judged AS j WHERE j.suspect AND NOT j.dead
    ), taken AS (
        UPDATE {schema}.received AS m SET
            lapses = u.lapses,
            attempts = m.attempts + CASE WHEN u.suspect AND NOT u.dead THEN 1 ELSE 0 END,
            lease = CASE WHEN NOT u.dead THEN nextval('{schema}.counter') END,
            due_at = CASE WHEN u.dead THEN statement_timestamp() ELSE statement_timestamp() + u.term END,
            step = CASE WHEN u.dead THEN 'DEAD_HANDLE' ELSE 'HANDLE' END,
            lane = CASE WHEN u.dead THEN 'new' ELSE '' END,
            deadline = CASE WHEN NOT u.dead THEN m.deadline END,
            last_error = CASE WHEN u.dead THEN 'its worker died or froze during every attempt' ELSE m.last_error END,
            trail = CASE WHEN u.dead THEN {schema}.noted(m.trail, {schema}.entry(
                statement_timestamp(), '{me}', 'dead_letter', 'its worker died or froze during every attempt'
            )) ELSE m.trail END
        FROM judged AS u, alone
        WHERE m.id = u.id AND m.peer = u.peer AND (u.dead OR alone.place IS NULL OR u.place = alone.place)
        RETURNING m.lease, m.peer, m.id, m.message_type, m.payload, m.metadata, m.order_key, m.attempts, m.expires_at,
            m.due_at, m.inception_datum, m.replays, u.suspect, u.place
    )
    SELECT t.lease::TEXT || ':' || t.peer || ':' || t.id, t.peer, t.id, t.message_type, t.payload,
        coalesce(t.metadata, '{}')::JSONB, t.order_key, t.attempts + CASE WHEN t.suspect THEN 0 ELSE 1 END,
        t.expires_at, t.due_at, 'posting:' || t.peer || ':' || t.id, t.inception_datum, t.replays
    FROM taken AS t WHERE t.lease IS NOT NULL ORDER BY t.place
$$;

CREATE OR REPLACE FUNCTION {schema}.renew(receipt TEXT) RETURNS TIMESTAMPTZ VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
DECLARE
    new_end TIMESTAMPTZ;
BEGIN
    INSERT INTO {schema}.renewals (lease, ends_at)
    SELECT m.lease, clock_timestamp() + p.lease FROM {schema}.received AS m, {schema}.participant AS p
    WHERE p.one AND m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt FOR UPDATE OF m
    ON CONFLICT (lease) DO UPDATE SET ends_at = excluded.ends_at RETURNING ends_at INTO new_end;
    IF new_end IS NULL THEN
        RETURN {schema}.lease_lost()::TIMESTAMPTZ;
    END IF;
    RETURN new_end;
END
$$;

-- What `settle` does, whatever the type of its result.
CREATE OR REPLACE FUNCTION {schema}.record_verdict(receipt TEXT, ok BOOLEAN, the_answer BYTEA)
RETURNS TEXT VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    verdict TEXT := CASE WHEN ok THEN 'OK' ELSE 'REJECTED' END;
    moment TIMESTAMPTZ := clock_timestamp();
    stored TEXT;
BEGIN
    IF ok IS NULL THEN
        RAISE EXCEPTION 'postack: ok must be true or false' USING ERRCODE = '22023';
    END IF;
    UPDATE {schema}.received AS m SET
        processing = verdict, answer = {schema}.checked_payload('result', the_answer), settled_at = moment,
        attempts = m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END,
        step = 'PUBLISH', due_at = moment, lease = NULL, deadline = NULL, last_error = NULL,
        trail = {schema}.noted(m.trail, {schema}.entry(moment, '{me}', 'handled', verdict))
    WHERE m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    RETURNING m.processing INTO stored;
    IF stored IS NULL THEN
        RETURN {schema}.lease_lost();
    END IF;
    RETURN stored;
END
$$;

CREATE OR REPLACE FUNCTION {schema}.settle(receipt TEXT, ok BOOLEAN, result BYTEA)
RETURNS TEXT VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
BEGIN
    RETURN {schema}.record_verdict(receipt, ok, result);
END
$$;

CREATE OR REPLACE FUNCTION {schema}.settle(receipt TEXT, ok BOOLEAN, result TEXT DEFAULT NULL)
RETURNS TEXT VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
BEGIN
    RETURN {schema}.record_verdict(receipt, ok, convert_to(result, 'UTF8'));
END
$$;

CREATE OR REPLACE FUNCTION {schema}.settle(receipt TEXT, ok BOOLEAN, result JSONB)
RETURNS TEXT VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
BEGIN
    RETURN {schema}.record_verdict(receipt, ok, convert_to(result::TEXT, 'UTF8'));
END
$$;

-- Returns the new `delivery`, or NULL if the lease has passed to another: then there is nothing left to fail.
CREATE OR REPLACE FUNCTION {schema}.fail(receipt TEXT, error TEXT) RETURNS TEXT VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
DECLARE
    cause TEXT := coalesce({schema}.one_line(error, 1000), 'the worker gave no cause');
    moment TIMESTAMPTZ := clock_timestamp();
    tried BIGINT;
    dead BOOLEAN;
    retry_at TIMESTAMPTZ;
BEGIN
    SELECT m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END INTO tried
    FROM {schema}.received AS m
    WHERE m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    FOR UPDATE;
    IF tried IS NULL THEN
        RETURN NULL;
    END IF;
    SELECT tried >= p.max_attempts, moment + least(
        p.retry_base * power(2::FLOAT8, least(tried - 1, 20)::FLOAT8), greatest(p.retry_base, '5 minutes'::INTERVAL)
    ) * (0.5::FLOAT8 + random() / 2::FLOAT8)
    INTO dead, retry_at FROM {schema}.participant AS p WHERE p.one;
    UPDATE {schema}.received AS m SET
        attempts = tried, lease = NULL, last_error = cause,
        step = CASE WHEN dead THEN 'DEAD_HANDLE' ELSE 'HANDLE' END,
        lane = CASE WHEN dead THEN 'new' ELSE '' END,
        due_at = CASE WHEN dead THEN moment ELSE retry_at END,
        deadline = CASE WHEN dead THEN NULL WHEN m.deadline <= retry_at THEN moment ELSE m.deadline END,
        trail = {schema}.noted(m.trail, {schema}.entry(
            moment, '{me}', CASE WHEN dead THEN 'dead_letter' ELSE 'failed' END, {schema}.one_line(cause, 400)))
    WHERE m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt;
    RETURN CASE WHEN dead THEN 'DEAD_LETTER' ELSE 'FAILED' END;
END
$$;

-- These run with the owner's rights, so nobody may call them without a grant.
REVOKE EXECUTE ON FUNCTION
    {schema}.post(TEXT, BYTEA, TEXT, TEXT, JSONB, TEXT, TIMESTAMPTZ, TIMESTAMPTZ),
    {schema}.post(TEXT, TEXT, TEXT, TEXT, JSONB, TEXT, TIMESTAMPTZ, TIMESTAMPTZ),
    {schema}.post(TEXT, JSONB, TEXT, TEXT, JSONB, TEXT, TIMESTAMPTZ, TIMESTAMPTZ),
    {schema}.cancel(TEXT),
    {schema}.take(BIGINT),
    {schema}.renew(TEXT),
    {schema}.settle(TEXT, BOOLEAN, BYTEA),
    {schema}.settle(TEXT, BOOLEAN, TEXT),
    {schema}.settle(TEXT, BOOLEAN, JSONB),
    {schema}.fail(TEXT, TEXT)
FROM PUBLIC;
