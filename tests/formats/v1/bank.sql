-- PostgreSQL database dump

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

CREATE SCHEMA postack;

CREATE FUNCTION postack.cancel(id text) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN "postack".record_cancel(id);
END
$$;

CREATE FUNCTION postack.checked_label(field text, label text) RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    IF octet_length(label) NOT BETWEEN 1 AND 200 THEN
        RAISE EXCEPTION 'postack: the % has % bytes: use 1 to 200', field, octet_length(label) USING ERRCODE = '22023';
    END IF;
    IF encode(convert_to(label, 'UTF8'), 'hex') ~ '^(?:..)*(?:[01].|7f|c2[89].)' THEN
        RAISE EXCEPTION 'postack: the % holds a control character', field USING ERRCODE = '22023';
    END IF;
    RETURN label;
END
$$;

CREATE FUNCTION postack.checked_metadata(map jsonb) RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
DECLARE
    size BIGINT;
    all_text BOOLEAN := false;
BEGIN
    IF map IS NULL OR map = '{}'::JSONB THEN
        RETURN NULL;
    END IF;
    IF jsonb_typeof(map) = 'object' THEN
        SELECT sum(octet_length(e.key) + octet_length(map ->> e.key))::BIGINT, bool_and(jsonb_typeof(e.value) = 'string')
        INTO size, all_text FROM jsonb_each(map) AS e;
    END IF;
    IF NOT all_text THEN
        RAISE EXCEPTION 'postack: the metadata must be a JSON object whose values are strings' USING ERRCODE = '22023';
    END IF;
    IF size > 8192 THEN
        RAISE EXCEPTION 'postack: the metadata has % bytes: the limit is 8192', size USING ERRCODE = '22023';
    END IF;
    -- Raises for bytes that are not UTF-8, which a SQL_ASCII database lets in.
    RETURN convert_from(convert_to(map::TEXT, 'UTF8'), 'UTF8');
END
$$;

CREATE FUNCTION postack.checked_payload(field text, content bytea) RETURNS bytea
    LANGUAGE plpgsql STABLE
    AS $$
DECLARE
    most BIGINT;
BEGIN
    SELECT CASE WHEN field = 'result' THEN least(p.max_payload, p.max_answer) ELSE p.max_payload END
    INTO most FROM "postack".participant AS p WHERE p.one;
    IF octet_length(content) > most THEN
        RAISE EXCEPTION 'postack: the % has % bytes: the limit is %', field, octet_length(content), most
            USING ERRCODE = '54000';
    END IF;
    RETURN coalesce(content, ''::BYTEA);
END
$$;

CREATE FUNCTION postack.checked_time(field text, moment timestamp with time zone) RETURNS timestamp with time zone
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    IF moment NOT BETWEEN '0001-01-01 00:00:00+00'::TIMESTAMPTZ AND '9999-12-31 23:59:59.999999+00'::TIMESTAMPTZ THEN
        RAISE EXCEPTION 'postack: % must be in the years 1 to 9999', field USING ERRCODE = '22023';
    END IF;
    RETURN moment;
END
$$;

CREATE FUNCTION postack.content_digest(consumer text, message_type text, order_key text, payload bytea) RETURNS text
    LANGUAGE sql STABLE
    AS $$
    SELECT left("postack".sha256_hex(convert_to(
        consumer || E'\n' || coalesce(message_type, '') || E'\n' || coalesce(order_key, '') || E'\n', 'UTF8'
    ) || payload), 32)
$$;

CREATE FUNCTION postack.delivery(step text, lease bigint, last_error text) RETURNS text
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT CASE
        WHEN step IN ('AWAIT', 'DONE') THEN 'SENT'
        WHEN step IN ('DEAD_PUBLISH', 'DEAD_HANDLE') THEN 'DEAD_LETTER'
        WHEN lease IS NOT NULL THEN 'CLAIMED'
        WHEN last_error IS NOT NULL THEN 'FAILED'
        ELSE 'PENDING'
    END
$$;

CREATE FUNCTION postack.entry(moment timestamp with time zone, who text, what text, detail text) RETURNS text
    LANGUAGE sql STABLE
    AS $$
    SELECT '{"at":"' || to_char(moment AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')
        || '","by":"' || who || '","action":"' || what || '"'
        || coalesce(',"detail":' || to_json(detail)::TEXT, '') || E'},\n'
$$;

CREATE FUNCTION postack.fail(receipt text, error text) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    cause TEXT := coalesce("postack".one_line(error, 1000), 'the worker gave no cause');
    moment TIMESTAMPTZ := clock_timestamp();
    tried BIGINT;
    dead BOOLEAN;
    retry_at TIMESTAMPTZ;
BEGIN
    SELECT m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END INTO tried
    FROM "postack".received AS m
    WHERE m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    FOR UPDATE;
    IF tried IS NULL THEN
        RETURN NULL;
    END IF;
    SELECT tried >= p.max_attempts, moment + least(
        p.retry_base * power(2::FLOAT8, least(tried - 1, 20)::FLOAT8), greatest(p.retry_base, '5 minutes'::INTERVAL)
    ) * (0.5::FLOAT8 + random() / 2::FLOAT8)
    INTO dead, retry_at FROM "postack".participant AS p WHERE p.one;
    UPDATE "postack".received AS m SET
        attempts = tried, lease = NULL, last_error = cause,
        step = CASE WHEN dead THEN 'DEAD_HANDLE' ELSE 'HANDLE' END,
        lane = CASE WHEN dead THEN 'new' ELSE '' END,
        due_at = CASE WHEN dead THEN moment ELSE retry_at END,
        deadline = CASE WHEN dead THEN NULL WHEN m.deadline <= retry_at THEN moment ELSE m.deadline END,
        trail = "postack".noted(m.trail, "postack".entry(
            moment, 'bank', CASE WHEN dead THEN 'dead_letter' ELSE 'failed' END, "postack".one_line(cause, 400)))
    WHERE m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt;
    RETURN CASE WHEN dead THEN 'DEAD_LETTER' ELSE 'FAILED' END;
END
$$;

CREATE FUNCTION postack.lease_lost() RETURNS text
    LANGUAGE plpgsql
    AS $$
BEGIN
    RAISE EXCEPTION 'postack: the lease has passed to another, or the posting is settled: roll back'
        USING ERRCODE = '55000';
    RETURN NULL;
END
$$;

CREATE FUNCTION postack.make_room(trail text, more bigint) RETURNS text
    LANGUAGE plpgsql IMMUTABLE
    AS $$
DECLARE
    shorter TEXT := trail;
    excess BIGINT := length(trail) - length(replace(trail, E'\n', '')) + more - 32;
BEGIN
    WHILE excess > 0 LOOP
        shorter := regexp_replace(
            shorter,
            E'^((?:[^\\n]*\\n){7})(\\{"at":"[^"]*","by":"[^"]*")([^\\n]*\\n)[^\\n]*\\n[^\\n]*\\n',
            E'\\1\\2\\3\\2,"action":"omitted","count":'
                || (coalesce(substring(shorter, '"action":"omitted","count":([0-9]+)')::BIGINT, 1) + 1)::TEXT || E'},\n');
        excess := excess - 1;
    END LOOP;
    RETURN shorter;
END
$$;

CREATE FUNCTION postack.new_id() RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    millis TEXT := lpad(to_hex(floor(extract(epoch FROM clock_timestamp()) * 1000)::BIGINT), 12, '0');
BEGIN
    -- A UUIDv7: the time, then the random tail of a version 4.
    RETURN left(millis, 8) || '-' || right(millis, 4) || '-7' || substr(gen_random_uuid()::TEXT, 16);
END
$$;

CREATE FUNCTION postack.noted(trail text, entry text) RETURNS text
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT CASE WHEN octet_length(trail) < 1600 THEN trail ELSE "postack".make_room(trail, 1) END || entry
$$;

CREATE FUNCTION postack.one_line(words text, most bigint) RETURNS text
    LANGUAGE sql STABLE
    AS $$
    SELECT regexp_replace(
        left(
            -- This encoding takes any bytes, and one that is not UTF-8 would fail every claim that met it.
            CASE WHEN current_setting('server_encoding') = 'SQL_ASCII'
                THEN regexp_replace(words, E'[^\\x01-\\x7f]+', '?', 'g') ELSE words END,
            most::INT4),
        E'[\\x01-\\x1f\\x7f]', ' ', 'g')
$$;

CREATE FUNCTION postack.post(consumer text, payload bytea, id text DEFAULT NULL::text, type text DEFAULT NULL::text, metadata jsonb DEFAULT NULL::jsonb, key text DEFAULT NULL::text, not_before timestamp with time zone DEFAULT NULL::timestamp with time zone, expires_at timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN "postack".record_posting(
        consumer, payload, id, type, metadata, key, not_before, expires_at);
END
$$;

CREATE FUNCTION postack.post(consumer text, payload jsonb, id text DEFAULT NULL::text, type text DEFAULT NULL::text, metadata jsonb DEFAULT NULL::jsonb, key text DEFAULT NULL::text, not_before timestamp with time zone DEFAULT NULL::timestamp with time zone, expires_at timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN "postack".record_posting(
        consumer, convert_to(payload::TEXT, 'UTF8'), id, type, metadata, key, not_before, expires_at);
END
$$;

CREATE FUNCTION postack.post(consumer text, payload text, id text DEFAULT NULL::text, type text DEFAULT NULL::text, metadata jsonb DEFAULT NULL::jsonb, key text DEFAULT NULL::text, not_before timestamp with time zone DEFAULT NULL::timestamp with time zone, expires_at timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN "postack".record_posting(
        consumer, convert_to(payload, 'UTF8'), id, type, metadata, key, not_before, expires_at);
END
$$;

CREATE FUNCTION postack.receipt_id(receipt text) RETURNS text
    LANGUAGE sql IMMUTABLE
    AS $_$
    SELECT substring(receipt, '^[^:]*:[^:]*:(.*)$')
$_$;

CREATE FUNCTION postack.record_cancel(the_id text) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
DECLARE
    cancelled BOOLEAN;
BEGIN
    UPDATE "postack".sent AS m SET
        settled_at = now(), due_at = now(), lease = NULL, last_error = NULL, turn = CASE WHEN m.turn IS NOT NULL THEN 'PASSED' END,
        step = CASE WHEN (SELECT p.handles_results FROM "postack".participant AS p WHERE p.one) THEN 'HANDLE' ELSE 'DONE' END,
        handling = CASE WHEN (SELECT p.handles_results FROM "postack".participant AS p WHERE p.one) THEN 'PENDING' END, processing = 'REJECTED', answer = ''::BYTEA,
        lane = CASE WHEN (SELECT p.handles_results FROM "postack".participant AS p WHERE p.one) THEN '' ELSE 'REJECTED' END, reason = 'cancelled',
        trail = "postack".noted(m.trail, "postack".entry(clock_timestamp(), 'bank', 'cancelled', NULL))
    WHERE m.id = the_id AND m.claimed_at IS NULL AND m.processing = 'PENDING';
    SELECT coalesce(m.reason = 'cancelled', false) INTO cancelled FROM "postack".sent AS m WHERE m.id = the_id;
    IF cancelled IS NULL THEN
        RAISE EXCEPTION 'postack: the outbox holds no posting %', quote_nullable(the_id) USING ERRCODE = 'P0002';
    END IF;
    RETURN cancelled;
END
$$;

CREATE FUNCTION postack.record_posting(the_consumer text, the_payload bytea, given_id text, the_type text, the_metadata jsonb, the_key text, earliest timestamp with time zone, latest timestamp with time zone) RETURNS text
    LANGUAGE plpgsql
    AS $_$
DECLARE
    the_id TEXT := coalesce("postack".checked_label('id', given_id), "postack".new_id());
    content BYTEA := "postack".checked_payload('payload', the_payload);
    the_digest TEXT := "postack".content_digest(the_consumer, the_type, the_key, content);
    moment TIMESTAMPTZ := clock_timestamp();
    stored TEXT;
BEGIN
    IF the_consumer IS NULL OR the_consumer !~ '^[a-z0-9_-]+$' OR length(the_consumer) > 63 THEN
        RAISE EXCEPTION 'postack: % is not a participant''s name: use 1 to 63 of a-z 0-9 _ -',
            quote_nullable("postack".one_line(the_consumer, 80)) USING ERRCODE = '22023';
    END IF;
    -- A second round is for a first posting that was pruned between the two statements.
    WHILE stored IS NULL LOOP
        INSERT INTO "postack".sent (
            id, peer, payload, digest, message_type, metadata, order_key, not_before, expires_at,
            inception_datum, last_datum, due_at, step, turn, turn_number, trail
        ) VALUES (
            the_id, the_consumer, content, the_digest, "postack".checked_label('type', the_type),
            "postack".checked_metadata(the_metadata), "postack".checked_label('key', the_key),
            "postack".checked_time('not_before', earliest), "postack".checked_time('expires_at', latest),
            moment, moment, greatest(moment, coalesce(earliest, moment)),
            CASE WHEN the_key IS NULL THEN 'PUBLISH' ELSE 'TURN' END,
            CASE WHEN the_key IS NOT NULL THEN 'ASKED' END,
            CASE WHEN the_key IS NOT NULL THEN nextval('"postack".counter') END,
            "postack".entry(moment, 'bank', 'recorded', NULL)
        ) ON CONFLICT (id) DO NOTHING RETURNING digest INTO stored;
        IF stored IS NULL THEN
            SELECT m.digest INTO stored FROM "postack".sent AS m WHERE m.id = the_id;
        END IF;
    END LOOP;
    IF stored <> the_digest THEN
        RAISE EXCEPTION 'postack: id conflict: "%" was posted before with other content', the_id USING ERRCODE = '23505';
    END IF;
    RETURN the_id;
END
$_$;

CREATE FUNCTION postack.record_verdict(receipt text, ok boolean, the_answer bytea) RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    verdict TEXT := CASE WHEN ok THEN 'OK' ELSE 'REJECTED' END;
    moment TIMESTAMPTZ := clock_timestamp();
    stored TEXT;
BEGIN
    IF ok IS NULL THEN
        RAISE EXCEPTION 'postack: ok must be true or false' USING ERRCODE = '22023';
    END IF;
    UPDATE "postack".received AS m SET
        processing = verdict, answer = "postack".checked_payload('result', the_answer), settled_at = moment,
        attempts = m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END,
        step = 'PUBLISH', due_at = moment, lease = NULL, deadline = NULL, last_error = NULL,
        trail = "postack".noted(m.trail, "postack".entry(moment, 'bank', 'handled', verdict))
    WHERE m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    RETURNING m.processing INTO stored;
    IF stored IS NULL THEN
        RETURN "postack".lease_lost();
    END IF;
    RETURN stored;
END
$$;

CREATE FUNCTION postack.renew(receipt text) RETURNS timestamp with time zone
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    new_end TIMESTAMPTZ;
BEGIN
    INSERT INTO "postack".renewals (lease, ends_at)
    SELECT m.lease, clock_timestamp() + p.lease FROM "postack".received AS m, "postack".participant AS p
    WHERE p.one AND m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt FOR SHARE OF m
    ON CONFLICT (lease) DO UPDATE SET ends_at = excluded.ends_at RETURNING ends_at INTO new_end;
    IF new_end IS NULL THEN
        RETURN "postack".lease_lost()::TIMESTAMPTZ;
    END IF;
    RETURN new_end;
END
$$;

CREATE FUNCTION postack.settle(receipt text, ok boolean, result bytea) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN "postack".record_verdict(receipt, ok, result);
END
$$;

CREATE FUNCTION postack.settle(receipt text, ok boolean, result jsonb) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN "postack".record_verdict(receipt, ok, convert_to(result::TEXT, 'UTF8'));
END
$$;

CREATE FUNCTION postack.settle(receipt text, ok boolean, result text DEFAULT NULL::text) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN "postack".record_verdict(receipt, ok, convert_to(result, 'UTF8'));
END
$$;

CREATE FUNCTION postack.sha256_hex(content bytea) RETURNS text
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT encode(sha256(content), 'hex')
$$;

CREATE FUNCTION postack.take(n bigint DEFAULT 1) RETURNS TABLE(receipt text, producer text, id text, type text, payload bytea, metadata jsonb, key text, attempt bigint, expires_at timestamp with time zone, lease_ends_at timestamp with time zone, idempotency_key text, inception_datum timestamp with time zone, replays bigint)
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
    WITH due AS MATERIALIZED (
        SELECT m.id, m.peer, m.attempts, m.lapses + CASE WHEN m.lease IS NULL THEN 0 ELSE 1 END AS lapses
        FROM "postack".received AS m
        WHERE m.step = 'HANDLE' AND m.lane = '' AND m.due_at <= statement_timestamp()
            AND coalesce(m.deadline > statement_timestamp(), true) AND (m.lease IS NULL OR NOT EXISTS (
            SELECT 1 FROM "postack".instances AS i WHERE i.id > '' AND i.dead_at > now() AND m.lease = ANY (i.leases)
        ) AND (SELECT r.lease FROM "postack".renewals AS r WHERE r.lease = m.lease AND r.ends_at > now()) IS NULL)
        ORDER BY m.due_at LIMIT least(greatest(coalesce(n, 0), 0), 1000) FOR UPDATE SKIP LOCKED
    ), judged AS (
        SELECT due.id, due.peer, due.lapses, due.lapses >= 2 AS suspect, p.lease AS term,
            due.lapses >= 2 AND due.attempts >= p.max_attempts AS dead, row_number() OVER () AS place
        FROM due, "postack".participant AS p WHERE p.one
    ), alone AS (
        SELECT min(j.place) AS place FROM judged AS j WHERE j.suspect AND NOT j.dead
    ), taken AS (
        UPDATE "postack".received AS m SET
            lapses = u.lapses,
            attempts = m.attempts + CASE WHEN u.suspect AND NOT u.dead THEN 1 ELSE 0 END,
            lease = CASE WHEN NOT u.dead THEN nextval('"postack".counter') END,
            due_at = CASE WHEN u.dead THEN statement_timestamp() ELSE statement_timestamp() + u.term END,
            step = CASE WHEN u.dead THEN 'DEAD_HANDLE' ELSE 'HANDLE' END,
            lane = CASE WHEN u.dead THEN 'new' ELSE '' END,
            deadline = CASE WHEN NOT u.dead THEN m.deadline END,
            last_error = CASE WHEN u.dead THEN 'its worker died or froze during every attempt' ELSE m.last_error END,
            trail = CASE WHEN u.dead THEN "postack".noted(m.trail, "postack".entry(
                statement_timestamp(), 'bank', 'dead_letter', 'its worker died or froze during every attempt'
            )) ELSE m.trail END
        FROM judged AS u, alone
        WHERE m.id = ANY (ARRAY[u.id]) AND m.peer = u.peer AND (u.dead OR alone.place IS NULL OR u.place = alone.place)
        RETURNING m.lease, m.peer, m.id, m.message_type, m.payload, m.metadata, m.order_key, m.attempts, m.expires_at,
            m.due_at, m.inception_datum, m.replays, u.suspect, u.place
    )
    SELECT t.lease::TEXT || ':' || t.peer || ':' || t.id, t.peer, t.id, t.message_type, t.payload,
        coalesce(t.metadata, '{}')::JSONB, t.order_key, t.attempts + CASE WHEN t.suspect THEN 0 ELSE 1 END,
        t.expires_at, t.due_at, 'posting:' || t.peer || ':' || t.id, t.inception_datum, t.replays
    FROM taken AS t WHERE t.lease IS NOT NULL ORDER BY t.place
$$;

CREATE FUNCTION postack.timeline(trails text) RETURNS jsonb
    LANGUAGE sql STABLE
    AS $$
    SELECT coalesce(jsonb_agg(e.entry ORDER BY (e.entry ->> 'at') COLLATE "C", e.place), '[]'::JSONB)
    FROM jsonb_array_elements(('[' || rtrim(trails, E',\n') || ']')::JSONB) WITH ORDINALITY AS e (entry, place)
$$;

CREATE SEQUENCE postack.counter
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;

SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE TABLE postack.received (
    inception_datum timestamp with time zone NOT NULL,
    last_datum timestamp with time zone NOT NULL,
    due_at timestamp with time zone NOT NULL,
    replays bigint DEFAULT 0 NOT NULL,
    retry_count bigint DEFAULT 0 NOT NULL,
    attempts bigint DEFAULT 0 NOT NULL,
    lapses bigint DEFAULT 0 NOT NULL,
    lease bigint,
    published_at timestamp with time zone,
    settled_at timestamp with time zone,
    not_before timestamp with time zone,
    expires_at timestamp with time zone,
    deadline timestamp with time zone,
    began_outside boolean DEFAULT false NOT NULL,
    pruned boolean DEFAULT false NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C",
    peer text NOT NULL COLLATE pg_catalog."C",
    step text NOT NULL COLLATE pg_catalog."C",
    lane text DEFAULT ''::text NOT NULL COLLATE pg_catalog."C",
    ack text DEFAULT 'ACKED_POSTING'::text NOT NULL,
    processing text DEFAULT 'PENDING'::text NOT NULL,
    order_key text,
    message_type text,
    digest text,
    reason text,
    last_error text,
    metadata text,
    payload bytea NOT NULL,
    answer bytea,
    trail text NOT NULL,
    peer_trail text DEFAULT ''::text NOT NULL,
    CONSTRAINT a_verdict_has_its_time CHECK (((processing = 'PENDING'::text) = (settled_at IS NULL)))
)
WITH (autovacuum_vacuum_scale_factor='0.05', autovacuum_vacuum_threshold='50000');

CREATE VIEW postack.inbox AS
 SELECT received.peer AS producer,
    received.id,
    received.message_type AS type,
    received.order_key AS key,
    received.ack,
    received.processing,
    postack.delivery(received.step, received.lease, received.last_error) AS delivery,
    received.replays,
    received.inception_datum,
    received.last_datum,
    received.not_before,
    received.expires_at,
    received.published_at,
    received.settled_at,
    received.payload,
    (COALESCE(received.metadata, '{}'::text))::jsonb AS metadata,
    received.digest,
    received.answer AS result,
    received.reason,
    received.attempts,
    received.retry_count,
        CASE
            WHEN (postack.delivery(received.step, received.lease, received.last_error) = 'FAILED'::text) THEN received.due_at
            ELSE NULL::timestamp with time zone
        END AS next_retry_at,
    received.last_error,
    postack.timeline((received.peer_trail || received.trail)) AS audit
   FROM postack.received
  WHERE (NOT received.pruned);

CREATE TABLE postack.instances (
    id text NOT NULL,
    role text NOT NULL,
    host text NOT NULL,
    version text NOT NULL,
    sessions text NOT NULL,
    leases bigint[] NOT NULL,
    started_at timestamp with time zone DEFAULT now() NOT NULL,
    seen_at timestamp with time zone DEFAULT now() NOT NULL,
    dead_at timestamp with time zone NOT NULL
);

CREATE TABLE postack.raised (
    id bigint NOT NULL,
    at timestamp with time zone DEFAULT now() NOT NULL,
    kind text NOT NULL,
    subject text NOT NULL,
    detail text NOT NULL,
    body bytea NOT NULL,
    resolved_at timestamp with time zone,
    resolution text
);

CREATE VIEW postack.issues AS
 SELECT raised.id,
    raised.at,
    raised.kind,
    raised.subject,
    raised.detail,
    raised.body,
    raised.resolved_at,
    raised.resolution
   FROM postack.raised;

CREATE TABLE postack.migration (
    one boolean DEFAULT true NOT NULL,
    participant text NOT NULL,
    version bigint DEFAULT 0 NOT NULL,
    lease bigint,
    lease_ends_at timestamp with time zone,
    CONSTRAINT migration_one_check CHECK (one)
);

CREATE TABLE postack.sent (
    inception_datum timestamp with time zone NOT NULL,
    last_datum timestamp with time zone NOT NULL,
    due_at timestamp with time zone NOT NULL,
    replays bigint DEFAULT 0 NOT NULL,
    retry_count bigint DEFAULT 0 NOT NULL,
    attempts bigint DEFAULT 0 NOT NULL,
    lapses bigint DEFAULT 0 NOT NULL,
    lease bigint,
    claimed_at timestamp with time zone,
    stream_position bigint,
    published_at timestamp with time zone,
    settled_at timestamp with time zone,
    not_before timestamp with time zone,
    expires_at timestamp with time zone,
    turn_number bigint,
    may_be_out boolean DEFAULT false NOT NULL,
    pruned boolean DEFAULT false NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C",
    peer text NOT NULL COLLATE pg_catalog."C",
    step text NOT NULL COLLATE pg_catalog."C",
    lane text DEFAULT ''::text NOT NULL COLLATE pg_catalog."C",
    ack text DEFAULT 'NACKED'::text NOT NULL,
    processing text DEFAULT 'PENDING'::text NOT NULL,
    handling text,
    turn text,
    order_key text COLLATE pg_catalog."C",
    message_type text,
    digest text NOT NULL,
    reason text,
    last_error text,
    metadata text,
    payload bytea NOT NULL,
    answer bytea,
    trail text NOT NULL,
    peer_trail text DEFAULT ''::text NOT NULL,
    CONSTRAINT a_verdict_has_its_time CHECK (((processing = 'PENDING'::text) = (settled_at IS NULL)))
)
WITH (autovacuum_vacuum_scale_factor='0.05', autovacuum_vacuum_threshold='50000');

CREATE VIEW postack.outbox AS
 SELECT sent.id,
    sent.peer AS consumer,
    sent.message_type AS type,
    sent.order_key AS key,
    sent.ack,
    sent.processing,
        CASE
            WHEN (sent.step = ANY (ARRAY['HANDLE'::text, 'DEAD_HANDLE'::text])) THEN 'SENT'::text
            ELSE postack.delivery(sent.step, sent.lease, sent.last_error)
        END AS delivery,
    sent.replays,
    sent.inception_datum,
    sent.last_datum,
    sent.not_before,
    sent.expires_at,
    sent.published_at,
    sent.settled_at,
    sent.payload,
    (COALESCE(sent.metadata, '{}'::text))::jsonb AS metadata,
    sent.digest,
    sent.answer AS result,
    sent.pruned AS result_pruned,
    sent.reason,
        CASE
            WHEN (sent.step = ANY (ARRAY['HANDLE'::text, 'DEAD_HANDLE'::text])) THEN postack.delivery(sent.step, sent.lease, sent.last_error)
            ELSE sent.handling
        END AS result_handler,
    sent.attempts AS result_handler_attempts,
    sent.retry_count,
        CASE
            WHEN (postack.delivery(sent.step, sent.lease, sent.last_error) = 'FAILED'::text) THEN sent.due_at
            ELSE NULL::timestamp with time zone
        END AS next_retry_at,
    sent.last_error,
    postack.timeline((sent.trail || sent.peer_trail)) AS audit
   FROM postack.sent;

CREATE TABLE postack.participant (
    one boolean DEFAULT true NOT NULL,
    max_payload bigint DEFAULT 524288 NOT NULL,
    handles_results boolean DEFAULT false NOT NULL,
    lease interval DEFAULT '00:00:15'::interval NOT NULL,
    retry_base interval DEFAULT '00:00:01'::interval NOT NULL,
    max_attempts bigint DEFAULT 10 NOT NULL,
    max_answer bigint DEFAULT 4194304 NOT NULL,
    loss text DEFAULT ''::text NOT NULL,
    lost_at timestamp with time zone,
    CONSTRAINT participant_one_check CHECK (one)
);

CREATE TABLE postack.probes (
    peer text NOT NULL,
    probed_at timestamp with time zone,
    passed_at timestamp with time zone
);

CREATE TABLE postack.renewals (
    lease bigint NOT NULL,
    ends_at timestamp with time zone NOT NULL
);

INSERT INTO postack.migration VALUES (true, 'bank', 1, NULL, '2024-01-01 07:55:26.706831+00');

INSERT INTO postack.participant VALUES (true, 524288, false, '00:00:15', '00:00:01', 10, 712704, '', NULL);

INSERT INTO postack.raised VALUES (2, '2024-01-01 07:55:26.215861+00', 'unknown_version', 'POSTINGS.bank.shop', 'its v is 99, not 1', '\x7b2276223a39397d', NULL, NULL);
INSERT INTO postack.raised VALUES (1, '2024-01-01 07:55:26.183165+00', 'malformed', 'POSTINGS.bank.shop', 'it is not a JSON object', '\x6e6f74206a736f6e', '2024-01-01 07:55:26.29944+00', 'a typo');

INSERT INTO postack.received VALUES ('2024-01-01 07:55:16.913261+00', '2024-01-01 07:55:16.913261+00', '2024-01-01 07:55:16.952708+00', 0, 0, 1, 0, NULL, NULL, '2024-01-01 07:55:16.952708+00', NULL, NULL, NULL, false, true, 'pruned', 'shop', 'PRUNED', '', 'ACKED_RESULT', 'OK', NULL, NULL, 'ef873be0e75f26c907d888007931977e', NULL, NULL, NULL, '\x', NULL, '', '');
INSERT INTO postack.received VALUES ('2024-01-01 07:55:17.125735+00', '2024-01-01 07:55:17.125735+00', '2024-01-01 07:55:17.369763+00', 0, 0, 1, 0, NULL, '2024-01-01 07:55:17.383806+00', '2024-01-01 07:55:17.369763+00', '2020-01-01 00:00:00+00', '2999-01-01 00:00:00+00', NULL, false, false, 'ok', 'shop', 'DONE', 'OK', 'ACKED_RESULT', 'OK', 'account-7', 'charge', 'aa3447e1548b04cc0e0c8da3699ca9bd', NULL, NULL, '{"note":"Grüße"}', '\x7b22616d6f756e74223a20313230307d', '\x7b22616d6f756e74223a20313230307d', '{"at":"2024-01-01T07:55:17.362396Z","by":"bank","action":"received"},
{"at":"2024-01-01T07:55:17.364680Z","by":"bank","action":"handled","detail":"OK"},
', '{"at":"2024-01-01T07:55:17.125735Z","by":"shop","action":"recorded"},
');
INSERT INTO postack.received VALUES ('2024-01-01 07:55:17.486987+00', '2024-01-01 07:55:17.486987+00', '2024-01-01 07:55:17.501672+00', 0, 0, 1, 0, NULL, '2024-01-01 07:55:17.514972+00', '2024-01-01 07:55:17.501672+00', NULL, NULL, NULL, false, false, 'rejected', 'shop', 'DONE', 'REJECTED', 'ACKED_RESULT', 'REJECTED', NULL, NULL, 'ab82ae744496e03722cd145cf139709c', NULL, NULL, NULL, '\x226e6f2066756e647322', '\x226e6f2066756e647322', '{"at":"2024-01-01T07:55:17.495505Z","by":"bank","action":"received"},
{"at":"2024-01-01T07:55:17.496685Z","by":"bank","action":"handled","detail":"REJECTED"},
', '{"at":"2024-01-01T07:55:17.486987Z","by":"shop","action":"recorded"},
');
INSERT INTO postack.received VALUES ('2024-01-01 07:55:17.591832+00', '2024-01-01 07:55:17.591832+00', '2024-01-01 07:55:17.607514+00', 0, 0, 1, 0, NULL, '2024-01-01 07:55:17.620552+00', '2024-01-01 07:55:17.607514+00', NULL, NULL, NULL, false, false, 'binary', 'shop', 'DONE', 'OK', 'ACKED_RESULT', 'OK', NULL, NULL, 'c2d8d19cb45ff137c3af201550a108a9', NULL, NULL, NULL, '\x00ff80', '\x00ff80', '{"at":"2024-01-01T07:55:17.605077Z","by":"bank","action":"received"},
{"at":"2024-01-01T07:55:17.606137Z","by":"bank","action":"handled","detail":"OK"},
', '{"at":"2024-01-01T07:55:17.591832Z","by":"shop","action":"recorded"},
');
INSERT INTO postack.received VALUES ('2024-01-01 07:55:17.690124+00', '2024-01-01 07:55:17.690124+00', '2024-01-01 07:55:17.708303+00', 0, 0, 0, 0, NULL, '2024-01-01 07:55:17.724319+00', '2024-01-01 07:55:17.708303+00', NULL, '2020-01-01 00:00:00+00', NULL, false, false, 'expired', 'shop', 'DONE', 'REJECTED', 'ACKED_RESULT', 'REJECTED', NULL, NULL, 'e7034ceb64573d5953bf39b35a503736', 'expired', NULL, NULL, '\x7b7d', '\x', '{"at":"2024-01-01T07:55:17.705530Z","by":"bank","action":"received"},
{"at":"2024-01-01T07:55:17.705955Z","by":"bank","action":"expired"},
', '{"at":"2024-01-01T07:55:17.690124Z","by":"shop","action":"recorded"},
');
INSERT INTO postack.received VALUES ('2024-01-01 07:55:26.370133+00', '2024-01-01 07:55:26.370133+00', '2024-01-01 07:55:26.38992+00', 0, 0, 1, 0, NULL, '2024-01-01 07:55:26.404389+00', '2024-01-01 07:55:26.38992+00', NULL, NULL, NULL, false, false, 'unheard', 'shop', 'DONE', 'OK', 'ACKED_RESULT', 'OK', NULL, NULL, 'e7034ceb64573d5953bf39b35a503736', NULL, NULL, NULL, '\x7b7d', '\x7b7d', '{"at":"2024-01-01T07:55:26.386441Z","by":"bank","action":"received"},
{"at":"2024-01-01T07:55:26.387952Z","by":"bank","action":"handled","detail":"OK"},
', '{"at":"2024-01-01T07:55:26.370133Z","by":"shop","action":"recorded"},
');
INSERT INTO postack.received VALUES ('2024-01-01 07:55:17.794019+00', '2024-01-01 07:55:26.353457+00', '2024-01-01 07:55:26.046879+00', 2, 0, 1, 0, NULL, NULL, NULL, NULL, NULL, NULL, false, false, 'dead', 'shop', 'DEAD_HANDLE', '', 'ACKED_POSTING', 'PENDING', NULL, NULL, 'e7034ceb64573d5953bf39b35a503736', NULL, 'db error: ERROR: the ledger is closed', NULL, '\x7b7d', NULL, '{"at":"2024-01-01T07:55:17.818758Z","by":"bank","action":"received"},
{"at":"2024-01-01T07:55:17.824043Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:17.854798Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:18.317412Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:18.364499Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:18.798000Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:18.837027Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:19.281238Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:19.281238Z","by":"bank","action":"omitted","count":5},
{"at":"2024-01-01T07:55:20.732511Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:20.761806Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:21.215763Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:21.292633Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:21.696957Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:21.752620Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:22.180522Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:22.223106Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:22.664475Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:22.701837Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:23.147842Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:23.189353Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:23.630517Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:23.696072Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:24.114241Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:24.165110Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:24.596569Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:24.642400Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:25.079875Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:25.155762Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:25.565679Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T07:55:25.615768Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T07:55:26.046879Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
', '{"at":"2024-01-01T07:55:17.794019Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T07:55:17.815469Z","by":"shop","action":"published"},
{"at":"2024-01-01T07:55:26.130677Z","by":"shop","action":"replayed","detail":"by command"},
{"at":"2024-01-01T07:55:26.150619Z","by":"shop","action":"published"},
{"at":"2024-01-01T07:55:26.353457Z","by":"shop","action":"replayed","detail":"an instance started"},
');
INSERT INTO postack.received VALUES ('2024-01-01 07:55:26.62553+00', '2024-01-01 07:55:26.62553+00', '2024-01-01 07:55:26.635525+00', 0, 0, 0, 0, NULL, NULL, NULL, NULL, NULL, NULL, false, false, 'received', 'shop', 'HANDLE', '', 'ACKED_POSTING', 'PENDING', NULL, NULL, 'e7034ceb64573d5953bf39b35a503736', NULL, NULL, NULL, '\x7b7d', NULL, '{"at":"2024-01-01T07:55:26.635525Z","by":"bank","action":"received"},
', '{"at":"2024-01-01T07:55:26.625530Z","by":"shop","action":"recorded"},
');
INSERT INTO postack.received VALUES ('2024-01-01 07:55:26.512568+00', '2024-01-01 07:55:26.512568+00', '2024-01-01 07:55:26.701686+00', 0, 0, 1, 0, NULL, NULL, '2024-01-01 07:55:26.701686+00', NULL, NULL, NULL, false, false, 'unanswered', 'shop', 'PUBLISH', '', 'ACKED_POSTING', 'OK', NULL, NULL, '3221a4700ab421bfc8e68e0b75187bf3', NULL, NULL, NULL, '\x31', '\x6b657074', '{"at":"2024-01-01T07:55:26.546982Z","by":"bank","action":"received"},
{"at":"2024-01-01T07:55:26.701686Z","by":"bank","action":"handled","detail":"OK"},
', '{"at":"2024-01-01T07:55:26.512568Z","by":"shop","action":"recorded"},
');
INSERT INTO postack.received VALUES ('2024-01-01 07:55:26.513971+00', '2024-01-01 07:55:26.513971+00', '2024-01-01 07:55:27.695536+00', 0, 0, 1, 0, NULL, NULL, NULL, NULL, NULL, NULL, false, false, 'failed', 'shop', 'HANDLE', '', 'ACKED_POSTING', 'PENDING', NULL, NULL, '7de8cafb14d4ce52c163dd2ceeb34230', NULL, 'try later', NULL, '\x32', NULL, '{"at":"2024-01-01T07:55:26.546982Z","by":"bank","action":"received"},
{"at":"2024-01-01T07:55:26.736731Z","by":"bank","action":"failed","detail":"try later"},
', '{"at":"2024-01-01T07:55:26.513971Z","by":"shop","action":"recorded"},
');

SELECT pg_catalog.setval('postack.counter', 4, true);

ALTER TABLE ONLY postack.instances
    ADD CONSTRAINT instances_pkey PRIMARY KEY (id);

ALTER TABLE ONLY postack.migration
    ADD CONSTRAINT migration_pkey PRIMARY KEY (one);

ALTER TABLE ONLY postack.participant
    ADD CONSTRAINT participant_pkey PRIMARY KEY (one);

ALTER TABLE ONLY postack.probes
    ADD CONSTRAINT probes_pkey PRIMARY KEY (peer);

ALTER TABLE ONLY postack.raised
    ADD CONSTRAINT raised_pkey PRIMARY KEY (id);

ALTER TABLE ONLY postack.received
    ADD CONSTRAINT received_pkey PRIMARY KEY (id, peer);

ALTER TABLE ONLY postack.renewals
    ADD CONSTRAINT renewals_pkey PRIMARY KEY (lease);

ALTER TABLE ONLY postack.sent
    ADD CONSTRAINT sent_pkey PRIMARY KEY (id);

CREATE INDEX raised_by_resolution ON postack.raised USING btree (resolved_at, id);

CREATE INDEX received_deadlines ON postack.received USING btree (deadline) WHERE (deadline IS NOT NULL);

CREATE INDEX received_queues ON postack.received USING btree (step, lane, due_at);

CREATE UNIQUE INDEX sent_one_turn_per_key ON postack.sent USING btree (peer, order_key, turn) WHERE (turn = ANY (ARRAY['HELD'::text, 'RETAKEN'::text]));

CREATE INDEX sent_queues ON postack.sent USING btree (step, lane, due_at);

CREATE INDEX sent_turn_changes ON postack.sent USING btree (turn_number) WHERE (turn = ANY (ARRAY['ASKED'::text, 'PASSED'::text]));

CREATE INDEX sent_turns_wanted ON postack.sent USING btree (peer, order_key, turn_number) WHERE (turn = ANY (ARRAY['ASKED'::text, 'WAITING'::text]));

REVOKE ALL ON FUNCTION postack.cancel(id text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.fail(receipt text, error text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.post(consumer text, payload bytea, id text, type text, metadata jsonb, key text, not_before timestamp with time zone, expires_at timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.post(consumer text, payload jsonb, id text, type text, metadata jsonb, key text, not_before timestamp with time zone, expires_at timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.post(consumer text, payload text, id text, type text, metadata jsonb, key text, not_before timestamp with time zone, expires_at timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.renew(receipt text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.settle(receipt text, ok boolean, result bytea) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.settle(receipt text, ok boolean, result jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.settle(receipt text, ok boolean, result text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.take(n bigint) FROM PUBLIC;

-- PostgreSQL database dump complete

