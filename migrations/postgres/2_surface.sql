-- The stable surface. Functions are replaced or altered, never dropped, so grants on them and views on them stay.

-- The planner's settings cost time on every call. The statements that need them now have their own functions.
ALTER FUNCTION {schema}.post(TEXT, BYTEA, TEXT, TEXT, JSONB, TEXT, TIMESTAMPTZ, TIMESTAMPTZ)
    RESET enable_seqscan RESET enable_bitmapscan RESET enable_sort RESET jit;

ALTER FUNCTION {schema}.post(TEXT, TEXT, TEXT, TEXT, JSONB, TEXT, TIMESTAMPTZ, TIMESTAMPTZ)
    RESET enable_seqscan RESET enable_bitmapscan RESET enable_sort RESET jit;

ALTER FUNCTION {schema}.post(TEXT, JSONB, TEXT, TEXT, JSONB, TEXT, TIMESTAMPTZ, TIMESTAMPTZ)
    RESET enable_seqscan RESET enable_bitmapscan RESET enable_sort RESET jit;

-- These two run with the caller's rights, so they need the grant on the form that takes text, and none of their own.
CREATE OR REPLACE FUNCTION {schema}.post(
    consumer TEXT, payload JSON, id TEXT DEFAULT NULL, type TEXT DEFAULT NULL, metadata JSONB DEFAULT NULL,
    key TEXT DEFAULT NULL, not_before TIMESTAMPTZ DEFAULT NULL, expires_at TIMESTAMPTZ DEFAULT NULL
) RETURNS TEXT VOLATILE LANGUAGE sql AS $$
    SELECT {schema}.post(consumer, payload::TEXT, id, type, metadata, key, not_before, expires_at)
$$;

CREATE OR REPLACE FUNCTION {schema}.settle(receipt TEXT, ok BOOLEAN, result JSON) RETURNS TEXT VOLATILE LANGUAGE sql AS $$
    SELECT {schema}.settle(receipt, ok, result::TEXT)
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
    PERFORM {schema}.wake('{schema}.received');
    RETURN stored;
END
$$;

-- An update that waits for the relay's claim, and then finds it, still leaves the row locked. That would hold up the
-- verdicts of all postings until the caller's transaction ends. So a cancel that comes too late is rolled back.
CREATE OR REPLACE FUNCTION {schema}.cancel(id TEXT) RETURNS BOOLEAN VOLATILE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off LANGUAGE plpgsql AS $$
BEGIN
    IF NOT {schema}.record_cancel(id) THEN
        RAISE SQLSTATE 'PA001';
    END IF;
    RETURN true;
EXCEPTION WHEN SQLSTATE 'PA001' THEN
    RETURN false;
END
$$;
