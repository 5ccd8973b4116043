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

CREATE FUNCTION postack.after_peer(words text) RETURNS text
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT substr(words, strpos(words, ' ') + 1)
$$;

CREATE FUNCTION postack.answer(producer text, id text, ok boolean, result bytea) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN "postack".record_answer(producer, id, ok, result);
END
$$;

CREATE FUNCTION postack.answer(producer text, id text, ok boolean, result json) RETURNS text
    LANGUAGE sql
    AS $$
    SELECT "postack".answer(producer, id, ok, result::TEXT)
$$;

CREATE FUNCTION postack.answer(producer text, id text, ok boolean, result jsonb) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN "postack".record_answer(producer, id, ok, convert_to(result::TEXT, 'UTF8'));
END
$$;

CREATE FUNCTION postack.answer(producer text, id text, ok boolean, result text DEFAULT NULL::text) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN "postack".record_answer(producer, id, ok, convert_to(result, 'UTF8'));
END
$$;

CREATE FUNCTION postack.answer_in_test(id text, ok boolean, result bytea DEFAULT NULL::bytea) RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    the_id TEXT := id;
    verdict TEXT := CASE WHEN ok THEN 'OK' ELSE 'REJECTED' END;
    stored TEXT;
BEGIN
    IF ok IS NULL THEN
        RAISE EXCEPTION 'postack: ok must be true or false' USING ERRCODE = '22023';
    END IF;
    UPDATE "postack".sent AS m SET
        processing = verdict, answer = "postack".checked_payload('result', result), settled_at = now(), last_error = NULL,
        step = 'HANDLE', lane = '', due_at = now(), handling = 'PENDING', turn = CASE WHEN m.turn IS NOT NULL THEN 'PASSED' END,
        trail = "postack".noted(m.trail, "postack".entry(clock_timestamp(), 'shop', 'answered_in_test', verdict))
    WHERE m.id = the_id AND m.claimed_at IS NULL AND m.processing = 'PENDING'
    RETURNING m.processing INTO stored;
    IF stored IS NOT NULL THEN
        RETURN stored;
    END IF;
    SELECT m.processing INTO stored FROM "postack".sent AS m WHERE m.id = the_id;
    IF stored IS NULL THEN
        RAISE EXCEPTION 'postack: the outbox holds no posting %', quote_nullable(the_id) USING ERRCODE = 'P0002';
    END IF;
    RAISE EXCEPTION 'postack: % has left the outbox, or has a verdict', quote_nullable(the_id) USING ERRCODE = '55000';
    RETURN NULL;
END
$$;

CREATE FUNCTION postack.attempt_cause(the_lease bigint, due timestamp with time zone, error text) RETURNS text[]
    LANGUAGE sql STABLE
    AS $$
    SELECT CASE
        WHEN the_lease IS NOT NULL AND (
            due > now()
            OR EXISTS (SELECT 1 FROM "postack".instances AS i WHERE i.id > '' AND i.dead_at > now() AND the_lease = ANY (i.leases))
            OR EXISTS (SELECT 1 FROM "postack".renewals AS r WHERE r.lease = the_lease AND r.ends_at > now())
        ) THEN CASE WHEN error IS NULL THEN ARRAY['handling', 'shop'] ELSE ARRAY['failing', 'shop', error] END
        WHEN the_lease IS NULL AND error IS NOT NULL AND due > now() - INTERVAL '5 seconds' THEN ARRAY['failing', 'shop', error]
        WHEN due > now() THEN ARRAY['snoozed', 'shop']
    END
$$;

CREATE FUNCTION postack.cancel(id text) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    IF NOT "postack".record_cancel(id) THEN
        RAISE SQLSTATE 'PA001';
    END IF;
    RETURN true;
EXCEPTION WHEN SQLSTATE 'PA001' THEN
    RETURN false;
END
$$;

CREATE FUNCTION postack.checked_delay(delay interval) RETURNS interval
    LANGUAGE plpgsql IMMUTABLE
    AS $$
BEGIN
    IF delay IS NULL OR extract(epoch FROM delay) > 366 * 86400 THEN
        RAISE EXCEPTION 'postack: the delay is %: use at most a year', coalesce(delay::TEXT, 'NULL') USING ERRCODE = '22023';
    END IF;
    RETURN greatest(delay, INTERVAL '0 seconds');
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

CREATE FUNCTION postack.checked_participant(expected text) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    IF expected <> 'shop' THEN
        RAISE EXCEPTION 'postack: this transaction is on the database of shop, not of %', expected USING ERRCODE = '3D000';
    END IF;
    RETURN true;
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

CREATE PROCEDURE postack.close_functions()
    LANGUAGE sql
    AS $$
    REVOKE EXECUTE ON FUNCTION
        "postack".post(TEXT, BYTEA, TEXT, TEXT, JSONB, TEXT, TIMESTAMPTZ, TIMESTAMPTZ),
        "postack".post(TEXT, TEXT, TEXT, TEXT, JSONB, TEXT, TIMESTAMPTZ, TIMESTAMPTZ),
        "postack".post(TEXT, JSONB, TEXT, TEXT, JSONB, TEXT, TIMESTAMPTZ, TIMESTAMPTZ),
        "postack".cancel(TEXT),
        "postack".take(BIGINT),
        "postack".take(BIGINT, TEXT[]),
        "postack".renew(TEXT),
        "postack".settle(TEXT, BOOLEAN, BYTEA),
        "postack".settle(TEXT, BOOLEAN, TEXT),
        "postack".settle(TEXT, BOOLEAN, JSONB),
        "postack".fail(TEXT, TEXT),
        "postack".snooze(TEXT, INTERVAL),
        "postack".give_up(TEXT, TEXT, BOOLEAN),
        "postack".defer(TEXT, TIMESTAMPTZ),
        "postack".answer(TEXT, TEXT, BOOLEAN, BYTEA),
        "postack".answer(TEXT, TEXT, BOOLEAN, TEXT),
        "postack".answer(TEXT, TEXT, BOOLEAN, JSONB),
        "postack".recall(TEXT),
        "postack".reject_payload(TEXT, TEXT),
        "postack".verdict(TEXT),
        "postack".why(TEXT),
        "postack".take_results(BIGINT),
        "postack".finish_result(TEXT),
        "postack".fail_result(TEXT, TEXT)
    FROM PUBLIC;
    REVOKE EXECUTE ON PROCEDURE "postack".close_functions() FROM PUBLIC;
$$;

CREATE FUNCTION postack.content_digest(consumer text, message_type text, order_key text, payload bytea) RETURNS text
    LANGUAGE sql STABLE
    AS $$
    SELECT left("postack".sha256_hex(convert_to(
        consumer || E'\n' || coalesce(message_type, '') || E'\n' || coalesce(order_key, '') || E'\n', 'UTF8'
    ) || payload), 32)
$$;

CREATE FUNCTION postack.defer(receipt text, until timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    moment TIMESTAMPTZ := clock_timestamp();
    latest TIMESTAMPTZ := "postack".checked_time('until', nullif(until, 'infinity'::TIMESTAMPTZ));
    stored TEXT;
BEGIN
    UPDATE "postack".received AS m SET
        step = 'DEFERRED', lane = 'new', deferred_at = moment, due_at = coalesce(latest, '9999-12-31 23:59:59.999999+00'),
        attempts = m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END, lease = NULL, deadline = NULL, last_error = NULL,
        trail = "postack".noted(m.trail, "postack".entry(
            moment, 'shop', 'deferred', 'until ' || to_char(latest AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')))
    WHERE m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    RETURNING m.step INTO stored;
    IF stored IS NULL THEN
        RETURN "postack".lease_lost();
    END IF;
    PERFORM "postack".wake('"postack".received');
    RETURN stored;
END
$$;

CREATE FUNCTION postack.delivery(step text, lease bigint, last_error text) RETURNS text
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT CASE
        WHEN step IN ('AWAIT', 'DONE') THEN 'SENT'
        WHEN step IN ('DEAD_PUBLISH', 'DEAD_HANDLE', 'DEAD_DEFERRED') THEN 'DEAD_LETTER'
        WHEN step = 'DEFERRED' THEN 'DEFERRED'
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

CREATE FUNCTION postack.explanation(the_side text, the_id text, the_peer text) RETURNS TABLE(code text, is_fault boolean, sentence text, remedy text, behind text)
    LANGUAGE sql STABLE
    AS $$
    WITH own AS MATERIALIZED (
        SELECT CASE WHEN the_side = 'outbox' THEN "postack".outbox_cause(the_id) ELSE "postack".inbox_cause(the_id, the_peer) END AS cause
    ), both_causes AS MATERIALIZED (
        SELECT cause, CASE WHEN cause[1] = 'behind_key' THEN "postack".outbox_cause(cause[3]) END AS holders FROM own
    )
    SELECT w.code, w.is_fault, w.sentence || coalesce(' Of that posting: ' || h.sentence, ''),
        coalesce('For that posting: ' || h.remedy, w.remedy), CASE WHEN w.code = 'behind_key' THEN c.cause[3] END
    FROM both_causes AS c CROSS JOIN LATERAL "postack".wording(c.cause) AS w LEFT JOIN LATERAL "postack".wording(c.holders) AS h ON true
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
            moment, 'shop', CASE WHEN dead THEN 'dead_letter' ELSE 'failed' END, "postack".one_line(cause, 400)))
    WHERE m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt;
    RETURN CASE WHEN dead THEN 'DEAD_LETTER' ELSE 'FAILED' END;
END
$$;

CREATE FUNCTION postack.fail_result(receipt text, error text) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN "postack".record_result_failure(receipt, error, false);
END
$$;

CREATE FUNCTION postack.finish_result(receipt text) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    stored TEXT;
BEGIN
    UPDATE "postack".sent AS m SET
        handling = 'DONE', attempts = m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END, lease = NULL, last_error = NULL,
        step = 'DONE', lane = m.processing, due_at = m.settled_at,
        trail = "postack".noted(m.trail, "postack".entry(clock_timestamp(), 'shop', 'result_handled', NULL))
    WHERE m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
        AND m.step || '' = 'HANDLE'
    RETURNING m.handling INTO stored;
    IF stored IS NULL THEN
        RETURN "postack".lease_lost();
    END IF;
    RETURN stored;
END
$$;

CREATE FUNCTION postack.give_up(error text) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    RAISE EXCEPTION '%', coalesce(nullif(error, ''), 'the handler gave no cause') USING ERRCODE = 'PA003';
    RETURN NULL;
END
$$;

CREATE FUNCTION postack.give_up(receipt text, error text, has_acted boolean DEFAULT false) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    cause TEXT := coalesce(nullif("postack".one_line(error, 1000), ''), 'the worker gave no cause');
    moment TIMESTAMPTZ := clock_timestamp();
    stored TEXT;
BEGIN
    UPDATE "postack".received AS m SET
        attempts = m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END, lease = NULL, last_error = cause,
        step = 'DEAD_HANDLE', lane = 'new', due_at = moment, deadline = NULL,
        began_outside = m.began_outside OR coalesce(has_acted, true),
        trail = "postack".noted(m.trail, "postack".entry(moment, 'shop', 'dead_letter', "postack".one_line(cause, 400)))
    WHERE m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    RETURNING 'DEAD_LETTER' INTO stored;
    IF stored IS NULL THEN
        RETURN "postack".record_result_failure(receipt, error, true);
    END IF;
    RETURN stored;
END
$$;

CREATE FUNCTION postack.grant_to(grantee text, VARIADIC parts text[]) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
DECLARE
    part TEXT;
    names TEXT[];
    signatures TEXT;
BEGIN
    -- GRANT only warns a caller who has some of the rights, and cannot pass them on.
    IF NOT pg_has_role((SELECT relowner FROM pg_class WHERE oid = '"postack".sent'::REGCLASS), 'USAGE') THEN
        RAISE EXCEPTION 'postack: only the owner of the tables can call grant_to' USING ERRCODE = '42501';
    END IF;
    EXECUTE format('GRANT USAGE ON SCHEMA "postack" TO %I', grantee);
    IF NOT has_schema_privilege(grantee, '"postack"'::REGNAMESPACE, 'USAGE') THEN
        RAISE EXCEPTION 'postack: the owner of the schema must first grant USAGE on it to %', quote_ident(grantee)
            USING ERRCODE = '42501';
    END IF;
    FOREACH part IN ARRAY parts LOOP
        IF part = 'reader' THEN
            EXECUTE format('GRANT SELECT ON "postack".outbox, "postack".inbox, "postack".issues TO %I', grantee);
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
        WHERE p.pronamespace = '"postack"'::REGNAMESPACE AND p.proname = ANY (names);
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %I', signatures, grantee);
    END LOOP;
END
$$;

CREATE FUNCTION postack.hand_out(picked text[]) RETURNS TABLE(receipt text, producer text, id text, type text, payload bytea, metadata jsonb, key text, attempt bigint, expires_at timestamp with time zone, lease_ends_at timestamp with time zone, idempotency_key text, inception_datum timestamp with time zone, replays bigint)
    LANGUAGE sql
    AS $$
    WITH due AS MATERIALIZED (
        SELECT m.id, m.peer, m.attempts, m.lapses + CASE WHEN m.lease IS NULL THEN 0 ELSE 1 END AS lapses
        FROM unnest(picked) AS p (name) JOIN "postack".received AS m
            ON m.id = ANY (ARRAY["postack".after_peer(p.name)]) AND m.peer || '' = split_part(p.name, ' ', 1)
        ORDER BY m.due_at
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
                statement_timestamp(), 'shop', 'dead_letter', 'its worker died or froze during every attempt'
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

CREATE FUNCTION postack.has_handler(the_role text) RETURNS boolean
    LANGUAGE sql STABLE
    AS $$
    SELECT EXISTS (
        SELECT 1 FROM "postack".instances AS i WHERE i.id > '' AND i.role = the_role AND i.dead_at > now() AND i.has_handler
    )
$$;

CREATE FUNCTION postack.has_workers(the_type text) RETURNS boolean
    LANGUAGE sql STABLE
    AS $$
    SELECT EXISTS (SELECT 1 FROM "postack".running AS r WHERE r.message_type IS NOT DISTINCT FROM the_type) OR EXISTS (
        SELECT 1 FROM (
            SELECT m.message_type FROM "postack".received AS m
            WHERE m.step = 'DONE' AND m.lane = 'OK' AND m.due_at > now() - INTERVAL '5 seconds' ORDER BY m.due_at DESC LIMIT 100
        ) AS recent WHERE recent.message_type IS NOT DISTINCT FROM the_type
    )
$$;

CREATE FUNCTION postack.inbox_cause(the_id text, the_peer text) RETURNS text[]
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    cause TEXT[];
BEGIN
    SELECT CASE
        WHEN m.step = 'DEFERRED' THEN ARRAY['deferred', 'shop']
        WHEN m.step = 'DEAD_DEFERRED' THEN ARRAY['unanswered', 'shop']
        WHEN m.step IN ('DEAD_HANDLE', 'DEAD_PUBLISH') THEN ARRAY['dead_letter', 'shop', m.last_error]
        WHEN m.step = 'PUBLISH' THEN coalesce(
            "postack".instances_cause('consumer'),
            -- A rejection by postack keeps its own cause there.
            "postack".refusal_cause(m.lane <> '', CASE WHEN m.lane <> '' OR m.retry_count > 0 THEN m.last_error END))
        WHEN m.step = 'HANDLE' THEN coalesce(
            CASE WHEN m.lease IS NULL THEN "postack".pause_cause('inbox', m.peer || ' ' || coalesce(m.message_type, '')) END,
            "postack".attempt_cause(m.lease, m.due_at, m.last_error),
            CASE WHEN ("postack".instances_cause('consumer'))[1] = 'consumer_away' THEN ARRAY['consumer_away', 'shop']
                WHEN EXISTS (
                    SELECT 1 FROM "postack".limit_room AS r
                    WHERE r.scope = ANY ("postack".scopes(m.peer || ' ' || coalesce(m.message_type, ''))) AND least(r.places, r.starts) <= 0
                ) THEN ARRAY['limited', 'shop']
                WHEN m.due_at < now() - INTERVAL '5 seconds' AND NOT "postack".has_handler('consumer')
                    AND NOT "postack".has_workers(m.message_type) THEN ARRAY['no_worker', 'shop']
                ELSE ARRAY['waiting_for_worker', 'shop']
            END)
    END INTO cause FROM "postack".received AS m
    WHERE m.id = the_id AND m.peer = the_peer;
    RETURN cause;
END
$$;

CREATE FUNCTION postack.instances_cause(the_role text) RETURNS text[]
    LANGUAGE plpgsql STABLE
    AS $$
DECLARE
    found_one BOOLEAN;
    cause TEXT[];
BEGIN
    SELECT true, CASE WHEN i.trouble IS NOT NULL THEN ARRAY[i.trouble_code, 'shop', i.trouble] END INTO found_one, cause
    FROM "postack".instances AS i WHERE i.id > '' AND i.role = the_role AND i.dead_at > now()
    ORDER BY i.trouble IS NOT NULL, i.id LIMIT 1;
    IF found_one THEN
        RETURN cause;
    END IF;
    RETURN ARRAY[CASE WHEN the_role = 'producer' THEN 'no_producer' ELSE 'consumer_away' END, 'shop'];
END
$$;

CREATE FUNCTION postack.key_holder(the_peer text, the_key text, place bigint) RETURNS text
    LANGUAGE sql STABLE
    AS $$
    SELECT coalesce((
        SELECT h.id FROM "postack".sent AS h WHERE h.peer = the_peer AND h.order_key = the_key AND h.turn IN ('HELD', 'RETAKEN') LIMIT 1
    ), (
        SELECT w.id FROM "postack".sent AS w
        WHERE w.peer = the_peer AND w.order_key = the_key AND w.turn IN ('ASKED', 'WAITING') AND w.turn_number < place
        ORDER BY w.turn_number LIMIT 1
    ))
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

CREATE FUNCTION postack.lock_oldest(the_lane text, most bigint, picked text[]) RETURNS text[]
    LANGUAGE plpgsql
    AS $$
DECLARE
    oldest TEXT[];
BEGIN
    SELECT array_agg(due.name) INTO oldest FROM (
        SELECT m.peer || ' ' || m.id AS name FROM "postack".received AS m
        WHERE m.step = 'HANDLE' AND octet_length(m.lane) = 0 AND m.peer || ' ' || coalesce(m.message_type, '') = the_lane
            AND m.due_at <= statement_timestamp() AND coalesce(m.deadline > statement_timestamp(), true)
            AND (SELECT r.id FROM "postack".recalls AS r WHERE r.side = 'inbox' AND r.id = m.id AND r.peer = m.peer) IS NULL
            AND m.peer || ' ' || m.id <> ALL (picked) AND (m.lease IS NULL OR NOT (
                EXISTS (SELECT 1 FROM "postack".instances AS i WHERE i.id > '' AND i.dead_at > now() AND m.lease = ANY (i.leases))
                OR (SELECT r.lease FROM "postack".renewals AS r WHERE r.lease = m.lease AND r.ends_at > now()) IS NOT NULL
            ))
        ORDER BY m.due_at LIMIT most FOR UPDATE SKIP LOCKED
    ) AS due;
    RETURN coalesce(oldest, ARRAY[]::TEXT[]);
END
$$;

CREATE FUNCTION postack.lock_room(the_lane text, picked text[]) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
    locked TEXT[];
    room BIGINT;
BEGIN
    SELECT array_agg(mine.scope) INTO locked FROM (
        SELECT l.scope FROM "postack".limits AS l WHERE l.scope = ANY ("postack".scopes(the_lane)) FOR UPDATE SKIP LOCKED
    ) AS mine;
    -- A statement of its own sees the claim of whoever had the lock before.
    SELECT min(CASE WHEN r.scope = ANY (locked) THEN greatest(0, least(r.starts, r.places - (
        SELECT count(*) FROM unnest(picked) AS p (lane) WHERE r.scope = ANY ("postack".scopes(p.lane))
    ))) ELSE 0 END)
    INTO room FROM "postack".limit_room AS r WHERE r.scope = ANY ("postack".scopes(the_lane));
    RETURN room;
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

CREATE FUNCTION postack.next_turn(the_consumer text, the_key text) RETURNS bigint
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    last_in_line BIGINT;
    number BIGINT;
BEGIN
    IF current_setting('transaction_isolation') <> 'serializable' THEN
        SELECT m.turn_number INTO last_in_line FROM "postack".sent AS m
        WHERE m.peer = the_consumer AND m.order_key = the_key AND m.turn IN ('ASKED', 'WAITING')
        ORDER BY m.turn_number DESC LIMIT 1;
    END IF;
    number := nextval('"postack".counter');
    RETURN CASE WHEN number <= last_in_line THEN setval('"postack".counter', last_in_line + 1) ELSE number END;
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
        CASE WHEN length(s.safe) <= most THEN s.safe
            ELSE left(s.safe, div(most, 3)::INT4) || '...' || right(s.safe, (most - div(most, 3) - 3)::INT4) END,
        E'[\\x01-\\x1f\\x7f]', ' ', 'g')
    -- This encoding takes any bytes, and one that is not UTF-8 would fail every claim that met it.
    FROM (SELECT CASE WHEN current_setting('server_encoding') = 'SQL_ASCII'
        THEN regexp_replace(words, E'[^\\x01-\\x7f]+', '?', 'g') ELSE words END AS safe) AS s
$$;

CREATE FUNCTION postack.open_lanes(types text[]) RETURNS text[]
    LANGUAGE plpgsql
    AS $$
DECLARE
    lanes TEXT[];
    has_rules BOOLEAN;
BEGIN
    SELECT EXISTS (SELECT 1 FROM "postack".pauses WHERE side = 'inbox') OR EXISTS (SELECT 1 FROM "postack".limits WHERE scope > '')
    INTO has_rules;
    WITH RECURSIVE heads (lane, due_at) AS (
        SELECT ''::TEXT COLLATE "C", NULL::TIMESTAMPTZ
        UNION ALL
        SELECT n.lane, n.due_at FROM heads AS h, LATERAL (
            SELECT m.peer || ' ' || coalesce(m.message_type, '') AS lane, m.due_at FROM "postack".received AS m
            WHERE m.step = 'HANDLE' AND octet_length(m.lane) = 0 AND m.peer || ' ' || coalesce(m.message_type, '') > h.lane
            ORDER BY 1, 2 LIMIT 1
        ) AS n
    )
    SELECT array_agg(h.lane) INTO lanes FROM heads AS h
    WHERE h.due_at <= statement_timestamp() AND (types IS NULL OR "postack".after_peer(h.lane) = ANY (types))
        AND CASE WHEN NOT has_rules THEN true
            WHEN EXISTS (SELECT 1 FROM "postack".pauses AS p WHERE p.side = 'inbox' AND p.scope = ANY ("postack".scopes(h.lane)))
                THEN false
            ELSE NOT EXISTS (
                SELECT 1 FROM "postack".limit_room AS r
                WHERE r.scope = ANY ("postack".scopes(h.lane)) AND least(r.places, r.starts) <= 0
            )
        END;
    RETURN lanes;
END
$$;

CREATE FUNCTION postack.outbox_cause(the_id text) RETURNS text[]
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    cause TEXT[];
BEGIN
    SELECT CASE
        WHEN m.step = 'DONE' THEN NULL
        WHEN m.step IN ('DEAD_PUBLISH', 'DEAD_HANDLE') THEN ARRAY['dead_letter', 'shop', m.last_error]
        WHEN m.step = 'HANDLE' THEN coalesce(
            "postack".attempt_cause(m.lease, m.due_at, m.last_error),
            CASE WHEN m.due_at > now() - INTERVAL '5 seconds' OR "postack".has_handler('producer') OR EXISTS (
                SELECT 1 FROM "postack".sent AS t WHERE t.step = 'HANDLE' AND t.lane = '' AND t.due_at > now() AND t.lease IS NOT NULL
            ) THEN ARRAY['waiting_for_result_handler', 'shop'] ELSE ARRAY['no_result_handler', 'shop'] END)
        WHEN m.claimed_at IS NULL AND m.not_before > now()
            THEN ARRAY['scheduled', 'shop', to_char(m.not_before AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"')]
        WHEN m.processing = 'PENDING' AND m.peer_cause = 'dead_letter' THEN ARRAY['dead_at_consumer', m.peer, m.peer_error]
        WHEN m.processing = 'PENDING' AND m.peer_cause = 'unanswered' THEN ARRAY['unanswered', m.peer]
        ELSE coalesce(
            CASE WHEN ("postack".instances_cause('producer'))[1] = 'no_producer' THEN ARRAY['no_producer', 'shop'] END,
            CASE WHEN m.step = 'TURN' AND "postack".key_holder(m.peer, m.order_key, m.turn_number) IS NOT NULL
                THEN ARRAY['behind_key', 'shop', "postack".key_holder(m.peer, m.order_key, m.turn_number)] END,
            CASE WHEN m.step <> 'AWAIT' THEN "postack".pause_cause('outbox', m.peer || ' ' || coalesce(m.message_type, '')) END,
            "postack".instances_cause('producer'),
            CASE WHEN m.step = 'AWAIT' OR m.lane <> '' OR m.replays > 0 THEN "postack".reader_cause(m.peer) END,
            CASE WHEN m.step <> 'AWAIT' AND (m.last_error IS NOT NULL OR m.peer_cause IS NULL)
                    THEN "postack".refusal_cause(m.lane <> '', m.last_error)
                WHEN m.processing = 'PENDING' AND m.peer_cause IS NOT NULL THEN ARRAY[m.peer_cause, m.peer, m.peer_error]
                ELSE ARRAY['with_consumer', m.peer]
            END)
    END INTO cause FROM "postack".sent AS m WHERE m.id = the_id;
    RETURN cause;
END
$$;

CREATE FUNCTION postack.participant_name() RETURNS text
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT 'shop'::TEXT
$$;

CREATE FUNCTION postack.pause_cause(the_side text, the_lane text) RETURNS text[]
    LANGUAGE sql STABLE
    AS $$
    SELECT ARRAY['paused', 'shop'] FROM "postack".pauses AS p
    WHERE p.side = the_side AND p.scope = ANY ("postack".scopes(the_lane)) LIMIT 1
$$;

CREATE FUNCTION postack.pick(n bigint, types text[]) RETURNS text[]
    LANGUAGE plpgsql
    AS $$
DECLARE
    wanted BIGINT := least(greatest(coalesce(n, 0), 0), 1000);
    lanes TEXT[] := "postack".open_lanes(types);
    picked TEXT[] := ARRAY[]::TEXT[];
    picked_lanes TEXT[] := ARRAY[]::TEXT[];
    round_number BIGINT;
    dealt TEXT[];
    shares BIGINT[];
    room BIGINT;
    more TEXT[];
BEGIN
    WHILE cardinality(picked) < wanted AND cardinality(lanes) > 0 LOOP
        IF cardinality(lanes) = 1 THEN
            dealt := lanes;
            shares := ARRAY[wanted - cardinality(picked)];
        ELSE
            round_number := nextval('"postack".takes');
            SELECT array_agg(d.lane), array_agg(d.share) INTO dealt, shares FROM (
                SELECT l.lane, count(*) AS share FROM (
                    SELECT u.lane, dense_rank() OVER (ORDER BY split_part(u.lane, ' ', 1)) - 1 AS peer_number,
                        row_number() OVER (PARTITION BY split_part(u.lane, ' ', 1) ORDER BY u.lane) - 1 AS lane_number,
                        count(*) OVER (PARTITION BY split_part(u.lane, ' ', 1)) AS peers_lanes
                    FROM unnest(lanes) AS u (lane)
                ) AS l,
                (SELECT count(DISTINCT split_part(u.lane, ' ', 1)) AS peers FROM unnest(lanes) AS u (lane)) AS p,
                generate_series(0::BIGINT, wanted - cardinality(picked) - 1) AS t (turn)
                WHERE l.peer_number = ("postack".spread(round_number, 1327217885, p.peers) + t.turn) % p.peers
                    AND l.lane_number
                        = ("postack".spread(round_number, 889516851, l.peers_lanes) + div(t.turn, p.peers)::BIGINT) % l.peers_lanes
                GROUP BY l.lane ORDER BY min(t.turn)
            ) AS d;
        END IF;
        FOR place IN 1 .. cardinality(dealt) LOOP
            room := "postack".lock_room(dealt[place], picked_lanes);
            more := "postack".lock_oldest(dealt[place], least(shares[place], coalesce(room, wanted)), picked);
            IF room IS NOT NULL AND cardinality(more) > 0 THEN
                UPDATE "postack".limits AS l
                SET next_at = r.open_at + cardinality(more)::FLOAT8 * l.spacing * INTERVAL '1 second'
                FROM "postack".limit_room AS r
                WHERE l.scope = ANY ("postack".scopes(dealt[place])) AND r.scope = ANY (ARRAY[l.scope]);
                SELECT picked_lanes || array_agg(dealt[place]) INTO picked_lanes FROM unnest(more) AS u (name);
            END IF;
            picked := picked || more;
            IF cardinality(more) < shares[place] THEN
                lanes := array_remove(lanes, dealt[place]);
            END IF;
        END LOOP;
    END LOOP;
    RETURN picked;
END
$$;

CREATE FUNCTION postack.post(consumer text, payload bytea, id text DEFAULT NULL::text, type text DEFAULT NULL::text, metadata jsonb DEFAULT NULL::jsonb, key text DEFAULT NULL::text, not_before timestamp with time zone DEFAULT NULL::timestamp with time zone, expires_at timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    RETURN "postack".record_posting(
        consumer, payload, id, type, metadata, key, not_before, expires_at);
END
$$;

CREATE FUNCTION postack.post(consumer text, payload json, id text DEFAULT NULL::text, type text DEFAULT NULL::text, metadata jsonb DEFAULT NULL::jsonb, key text DEFAULT NULL::text, not_before timestamp with time zone DEFAULT NULL::timestamp with time zone, expires_at timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS text
    LANGUAGE sql
    AS $$
    SELECT "postack".post(consumer, payload::TEXT, id, type, metadata, key, not_before, expires_at)
$$;

CREATE FUNCTION postack.post(consumer text, payload jsonb, id text DEFAULT NULL::text, type text DEFAULT NULL::text, metadata jsonb DEFAULT NULL::jsonb, key text DEFAULT NULL::text, not_before timestamp with time zone DEFAULT NULL::timestamp with time zone, expires_at timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    RETURN "postack".record_posting(
        consumer, convert_to(payload::TEXT, 'UTF8'), id, type, metadata, key, not_before, expires_at);
END
$$;

CREATE FUNCTION postack.post(consumer text, payload text, id text DEFAULT NULL::text, type text DEFAULT NULL::text, metadata jsonb DEFAULT NULL::jsonb, key text DEFAULT NULL::text, not_before timestamp with time zone DEFAULT NULL::timestamp with time zone, expires_at timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    RETURN "postack".record_posting(
        consumer, convert_to(payload, 'UTF8'), id, type, metadata, key, not_before, expires_at);
END
$$;

CREATE FUNCTION postack.reader_cause(the_peer text) RETURNS text[]
    LANGUAGE sql STABLE
    AS $$
    SELECT ARRAY[p.absence, p.peer] FROM "postack".probes AS p WHERE p.peer = the_peer AND p.absence IS NOT NULL
$$;

CREATE FUNCTION postack.recall(id text) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN "postack".record_recall(id);
END
$$;

CREATE FUNCTION postack.receipt_id(receipt text) RETURNS text
    LANGUAGE sql IMMUTABLE
    AS $_$
    SELECT substring(receipt, '^[^:]*:[^:]*:(.*)$')
$_$;

CREATE FUNCTION postack.record_answer(the_producer text, the_id text, ok boolean, the_answer bytea) RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    verdict TEXT := CASE WHEN ok THEN 'OK' ELSE 'REJECTED' END;
    moment TIMESTAMPTZ := clock_timestamp();
    named TEXT := coalesce('"' || "postack".one_line(the_id, 200) || '" from ' || "postack".one_line(the_producer, 80), 'NULL');
    stored TEXT;
    is_same BOOLEAN;
BEGIN
    IF ok IS NULL THEN
        RAISE EXCEPTION 'postack: ok must be true or false' USING ERRCODE = '22023';
    END IF;
    UPDATE "postack".received AS m SET
        processing = verdict, answer = "postack".checked_payload('result', the_answer), settled_at = moment,
        step = 'PUBLISH', lane = '', due_at = moment, last_error = NULL,
        trail = "postack".noted(m.trail, "postack".entry(moment, 'shop', 'answered', verdict))
    WHERE m.id = the_id AND m.peer = the_producer AND m.step || '' IN ('DEFERRED', 'DEAD_DEFERRED')
    RETURNING m.processing INTO stored;
    IF stored IS NOT NULL THEN
        PERFORM "postack".wake('"postack".received');
        RETURN stored;
    END IF;
    -- An answer that cannot be compared is refused, so that what its transaction has written does not commit.
    SELECT m.processing, m.processing = verdict AND m.reason IS NULL
        AND coalesce("postack".sha256_hex(m.answer), m.answer_digest, '') = "postack".sha256_hex(coalesce(the_answer, ''::BYTEA))
    INTO stored, is_same FROM "postack".received AS m WHERE m.id = the_id AND m.peer = the_producer;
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
        trail = "postack".noted(m.trail, "postack".entry(clock_timestamp(), 'shop', 'cancelled', NULL))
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
    the_id TEXT := coalesce(given_id, "postack".new_id());
    moment TIMESTAMPTZ := clock_timestamp();
    the_digest TEXT;
BEGIN
    -- Each expression is set up anew in every transaction. So the usual posting, whose names are plain ASCII, takes one
    -- test and one statement. Any other, and any that is refused here, goes on to the checks that can say why.
    IF num_nulls(the_metadata, the_key, earliest, latest) = 4
        AND the_consumer !~ '[^a-z0-9_-]' AND concat(the_id, the_type) !~ '[^ -~]'
        AND octet_length(the_consumer) BETWEEN 1 AND 63 AND octet_length(the_id) BETWEEN 1 AND 200
        AND coalesce(octet_length(the_type), 1) BETWEEN 1 AND 200
    THEN
        INSERT INTO "postack".sent (id, peer, payload, digest, message_type, inception_datum, last_datum, due_at, step, trail)
        SELECT the_id, the_consumer, the_payload, "postack".content_digest(the_consumer, the_type, NULL, the_payload),
            the_type, moment, moment, moment, 'PUBLISH', "postack".entry(moment, 'shop', 'recorded', NULL)
        FROM "postack".participant AS p WHERE octet_length(the_payload) <= p.max_payload
        ON CONFLICT (id) DO NOTHING;
        IF FOUND AND "postack".wake('"postack".sent') THEN
            RETURN the_id;
        END IF;
    END IF;
    the_id := "postack".checked_label('id', the_id);
    the_payload := "postack".checked_payload('payload', the_payload);
    IF the_consumer IS NULL OR the_consumer !~ '^[a-z0-9_-]+$' OR length(the_consumer) > 63 THEN
        RAISE EXCEPTION 'postack: % is not a participant''s name: use 1 to 63 of a-z 0-9 _ -',
            quote_nullable("postack".one_line(the_consumer, 80)) USING ERRCODE = '22023';
    END IF;
    the_digest := "postack".content_digest(the_consumer, the_type, the_key, the_payload);
    IF the_digest <> "postack".store_posting(
        the_id, the_consumer, the_payload, the_digest, "postack".checked_label('type', the_type),
        "postack".checked_metadata(the_metadata), "postack".checked_label('key', the_key),
        "postack".checked_time('not_before', earliest), "postack".checked_time('expires_at', latest)
    ) THEN
        RAISE EXCEPTION 'postack: id conflict: "%" was posted before with other content', the_id USING ERRCODE = '23505';
    END IF;
    RETURN the_id;
END
$_$;

CREATE FUNCTION postack.record_recall(the_id text) RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    is_pending BOOLEAN;
BEGIN
    IF "postack".cancel(the_id) THEN
        RETURN 'CANCELLED';
    END IF;
    SELECT m.processing = 'PENDING' INTO is_pending FROM "postack".sent AS m WHERE m.id = the_id;
    INSERT INTO "postack".recalls (side, id, peer)
    SELECT 'outbox', m.id, m.peer FROM "postack".sent AS m WHERE m.id = the_id AND is_pending ON CONFLICT DO NOTHING;
    RETURN CASE WHEN is_pending THEN 'ASKED' ELSE 'SETTLED' END;
END
$$;

CREATE FUNCTION postack.record_result_failure(receipt text, error text, is_final boolean) RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    cause TEXT := coalesce(nullif("postack".one_line(error, 1000), ''), 'the worker gave no cause');
    moment TIMESTAMPTZ := clock_timestamp();
    tried BIGINT;
    dead BOOLEAN;
    retry_at TIMESTAMPTZ;
BEGIN
    SELECT m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END INTO tried FROM "postack".sent AS m
    WHERE m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
        AND m.step || '' = 'HANDLE'
    FOR UPDATE;
    IF tried IS NULL THEN
        RETURN NULL;
    END IF;
    SELECT is_final OR tried >= p.result_max_attempts, moment + least(
        p.result_retry_base * power(2::FLOAT8, least(tried - 1, 20)::FLOAT8), greatest(p.result_retry_base, '5 minutes'::INTERVAL)
    ) * (0.5::FLOAT8 + random() / 2::FLOAT8)
    INTO dead, retry_at FROM "postack".participant AS p WHERE p.one;
    UPDATE "postack".sent AS m SET
        attempts = tried, lease = NULL, last_error = cause,
        step = CASE WHEN dead THEN 'DEAD_HANDLE' ELSE 'HANDLE' END,
        lane = CASE WHEN dead THEN 'new' ELSE '' END,
        due_at = CASE WHEN dead THEN moment ELSE retry_at END,
        trail = "postack".noted(m.trail, "postack".entry(
            moment, 'shop', CASE WHEN dead THEN 'dead_letter' ELSE 'failed' END, "postack".one_line(cause, 400)))
    WHERE m.id = "postack".receipt_id(receipt);
    RETURN CASE WHEN dead THEN 'DEAD_LETTER' ELSE 'FAILED' END;
END
$$;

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
        trail = "postack".noted(m.trail, "postack".entry(moment, 'shop', 'handled', verdict))
    WHERE m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    RETURNING m.processing INTO stored;
    IF stored IS NULL THEN
        RETURN "postack".lease_lost();
    END IF;
    PERFORM "postack".wake('"postack".received');
    RETURN stored;
END
$$;

CREATE FUNCTION postack.refusal_cause(is_set_aside boolean, error text) RETURNS text[]
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT CASE WHEN error IS NULL THEN ARRAY['publishing', 'shop']
        WHEN is_set_aside AND error NOT ILIKE '%permission%' THEN ARRAY['broker_full', 'shop', error]
        ELSE ARRAY['broker_refuses', 'shop', error]
    END
$$;

CREATE FUNCTION postack.reject_payload(receipt text, error text) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    cause TEXT := nullif("postack".one_line(error, 400), '');
    moment TIMESTAMPTZ := clock_timestamp();
    stored TEXT;
BEGIN
    UPDATE "postack".received AS m SET
        processing = 'REJECTED', reason = 'bad_payload', answer = ''::BYTEA, settled_at = moment,
        attempts = m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END,
        step = 'PUBLISH', due_at = moment, lease = NULL, deadline = NULL, last_error = cause,
        trail = "postack".noted(m.trail, "postack".entry(moment, 'shop', 'bad_payload', cause))
    WHERE m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    RETURNING m.processing INTO stored;
    PERFORM "postack".wake('"postack".received');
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
    WHERE p.one AND m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt AND (
        m.due_at > clock_timestamp()
        OR (SELECT r.lease FROM "postack".renewals AS r WHERE r.lease = m.lease AND r.ends_at > clock_timestamp()) IS NOT NULL
        OR NOT EXISTS (
            SELECT 1 FROM "postack".limits AS l
            WHERE l.scope = ANY ("postack".scopes(m.peer || ' ' || coalesce(m.message_type, ''))) AND l.at_once IS NOT NULL
        )
    ) FOR SHARE OF m
    ON CONFLICT (lease) DO UPDATE SET ends_at = excluded.ends_at RETURNING ends_at INTO new_end;
    IF new_end IS NULL THEN
        INSERT INTO "postack".renewals (lease, ends_at)
        SELECT m.lease, clock_timestamp() + p.result_lease FROM "postack".sent AS m, "postack".participant AS p
        WHERE p.one AND m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
        FOR SHARE OF m
        ON CONFLICT (lease) DO UPDATE SET ends_at = excluded.ends_at RETURNING ends_at INTO new_end;
    END IF;
    IF new_end IS NULL THEN
        RETURN "postack".lease_lost()::TIMESTAMPTZ;
    END IF;
    RETURN new_end;
END
$$;

CREATE FUNCTION postack.reset_session(passed text, kept jsonb) RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    durability TEXT := pg_catalog.current_setting('synchronous_commit');
BEGIN
    SET CONSTRAINTS ALL IMMEDIATE;
    SET CONSTRAINTS ALL DEFERRED;
    RESET SESSION AUTHORIZATION;
    RESET ROLE;
    RESET ALL;
    DISCARD SEQUENCES;
    IF pg_catalog.pg_my_temp_schema() <> 0 THEN
        DISCARD TEMP;
    END IF;
    IF kept IS NOT NULL THEN
        PERFORM pg_catalog.set_config(s.key, s.value, false) FROM pg_catalog.jsonb_each_text(kept) AS s;
    END IF;
    IF durability <> 'off' THEN
        durability := pg_catalog.set_config('synchronous_commit', durability, true);
    END IF;
    RETURN passed;
END
$$;

CREATE FUNCTION postack.scopes(lane text) RETURNS text[]
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT ARRAY[' ', split_part(lane, ' ', 1) || ' ', ' ' || "postack".after_peer(lane), lane]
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

CREATE FUNCTION postack.settle(receipt text, ok boolean, result json) RETURNS text
    LANGUAGE sql
    AS $$
    SELECT "postack".settle(receipt, ok, result::TEXT)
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

CREATE FUNCTION postack.snooze(delay interval) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
DECLARE
    seconds TEXT := extract(epoch FROM "postack".checked_delay(delay))::TEXT;
BEGIN
    RAISE EXCEPTION 'postack: snoozed: only a handler function can call snooze without a receipt'
        USING ERRCODE = 'PA002', DETAIL = seconds;
    RETURN NULL;
END
$$;

CREATE FUNCTION postack.snooze(receipt text, delay interval) RETURNS timestamp with time zone
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    moment TIMESTAMPTZ := clock_timestamp();
    wakes_at TIMESTAMPTZ := moment + "postack".checked_delay(delay);
    snoozed TEXT := "postack".entry(
        moment, 'shop', 'snoozed', 'until ' || to_char(wakes_at AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"'));
    stored TIMESTAMPTZ;
BEGIN
    UPDATE "postack".received AS m SET
        attempts = m.attempts - CASE WHEN m.lapses >= 2 THEN 1 ELSE 0 END, lease = NULL, last_error = NULL, due_at = wakes_at,
        trail = "postack".noted(m.trail, snoozed)
    WHERE m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    RETURNING m.due_at INTO stored;
    IF stored IS NULL THEN
        UPDATE "postack".sent AS m SET
            attempts = m.attempts - CASE WHEN m.lapses >= 2 THEN 1 ELSE 0 END, lease = NULL, last_error = NULL, due_at = wakes_at,
            trail = "postack".noted(m.trail, snoozed)
        WHERE m.id = "postack".receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
        RETURNING m.due_at INTO stored;
    END IF;
    RETURN stored;
END
$$;

CREATE FUNCTION postack.spread(round_number bigint, stride bigint, places bigint) RETURNS bigint
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT (((round_number % 2147483648) * stride) % 2147483648 * places) >> 31
$$;

CREATE FUNCTION postack.store_posting(the_id text, the_consumer text, the_payload bytea, the_digest text, the_type text, the_metadata text, the_key text, earliest timestamp with time zone, latest timestamp with time zone) RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    moment TIMESTAMPTZ := clock_timestamp();
    place BIGINT;
    stored TEXT;
BEGIN
    IF the_key IS NOT NULL THEN
        place := "postack".next_turn(the_consumer, the_key);
    END IF;
    -- A second round is for a first posting that was pruned between the two statements.
    LOOP
        INSERT INTO "postack".sent (
            id, peer, payload, digest, message_type, metadata, order_key, not_before, expires_at,
            inception_datum, last_datum, due_at, step, turn, turn_number, trail
        ) VALUES (
            the_id, the_consumer, the_payload, the_digest, the_type, the_metadata, the_key, earliest, latest,
            moment, moment, greatest(moment, earliest), CASE WHEN the_key IS NULL THEN 'PUBLISH' ELSE 'TURN' END,
            CASE WHEN the_key IS NOT NULL THEN 'ASKED' END, place, "postack".entry(moment, 'shop', 'recorded', NULL)
        ) ON CONFLICT (id) DO NOTHING;
        IF FOUND AND "postack".wake('"postack".sent') THEN
            RETURN the_digest;
        END IF;
        stored := "postack".stored_digest(the_id);
        IF stored IS NOT NULL THEN
            RETURN stored;
        END IF;
    END LOOP;
END
$$;

CREATE FUNCTION postack.stored_digest(the_id text) RETURNS text
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
BEGIN
    RETURN (SELECT m.digest FROM "postack".sent AS m WHERE m.id = the_id);
END
$$;

CREATE FUNCTION postack.take(n bigint DEFAULT 1) RETURNS TABLE(receipt text, producer text, id text, type text, payload bytea, metadata jsonb, key text, attempt bigint, expires_at timestamp with time zone, lease_ends_at timestamp with time zone, idempotency_key text, inception_datum timestamp with time zone, replays bigint)
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
    SELECT * FROM "postack".hand_out("postack".pick(n, NULL))
$$;

CREATE FUNCTION postack.take(n bigint, types text[]) RETURNS TABLE(receipt text, producer text, id text, type text, payload bytea, metadata jsonb, key text, attempt bigint, expires_at timestamp with time zone, lease_ends_at timestamp with time zone, idempotency_key text, inception_datum timestamp with time zone, replays bigint)
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
    SELECT * FROM "postack".hand_out("postack".pick(n, types))
$$;

CREATE FUNCTION postack.take_results(n bigint DEFAULT 1) RETURNS TABLE(receipt text, consumer text, id text, type text, payload bytea, metadata jsonb, key text, attempt bigint, lease_ends_at timestamp with time zone, idempotency_key text, inception_datum timestamp with time zone, replays bigint, processing text, result bytea, reason text, result_pruned boolean)
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
    WITH due AS MATERIALIZED (
        SELECT m.id, m.attempts, m.lapses + CASE WHEN m.lease IS NULL THEN 0 ELSE 1 END AS lapses FROM "postack".sent AS m
        WHERE m.step = 'HANDLE' AND m.lane = '' AND m.due_at <= statement_timestamp() AND (m.lease IS NULL OR NOT (
            EXISTS (SELECT 1 FROM "postack".instances AS i WHERE i.id > '' AND i.dead_at > now() AND m.lease = ANY (i.leases))
            OR (SELECT r.lease FROM "postack".renewals AS r WHERE r.lease = m.lease AND r.ends_at > now()) IS NOT NULL
        ))
        ORDER BY m.due_at LIMIT least(greatest(coalesce(n, 0), 0), 1000) FOR UPDATE SKIP LOCKED
    ), judged AS (
        SELECT due.id, due.lapses, due.lapses >= 2 AS suspect, p.result_lease AS term,
            due.lapses >= 2 AND due.attempts >= p.result_max_attempts AS dead, row_number() OVER () AS place
        FROM due, "postack".participant AS p WHERE p.one
    ), alone AS (
        SELECT min(j.place) AS place FROM judged AS j WHERE j.suspect AND NOT j.dead
    ), taken AS (
        UPDATE "postack".sent AS m SET
            lapses = u.lapses,
            attempts = m.attempts + CASE WHEN u.suspect AND NOT u.dead THEN 1 ELSE 0 END,
            lease = CASE WHEN NOT u.dead THEN nextval('"postack".counter') END,
            due_at = CASE WHEN u.dead THEN statement_timestamp() ELSE statement_timestamp() + u.term END,
            step = CASE WHEN u.dead THEN 'DEAD_HANDLE' ELSE 'HANDLE' END,
            lane = CASE WHEN u.dead THEN 'new' ELSE '' END,
            last_error = CASE WHEN u.dead THEN 'its worker died or froze during every attempt' ELSE m.last_error END,
            trail = CASE WHEN u.dead THEN "postack".noted(m.trail, "postack".entry(
                statement_timestamp(), 'shop', 'dead_letter', 'its worker died or froze during every attempt'
            )) ELSE m.trail END
        FROM judged AS u, alone
        WHERE m.id = ANY (ARRAY[u.id]) AND (u.dead OR alone.place IS NULL OR u.place = alone.place)
        RETURNING m.lease, m.peer, m.id, m.message_type, m.payload, m.metadata, m.order_key, m.attempts, m.due_at,
            m.inception_datum, m.replays, m.processing, m.answer, m.reason, m.pruned, u.suspect, u.place
    )
    SELECT t.lease::TEXT || ':' || t.peer || ':' || t.id, t.peer, t.id, t.message_type, t.payload,
        coalesce(t.metadata, '{}')::JSONB, t.order_key, t.attempts + CASE WHEN t.suspect THEN 0 ELSE 1 END,
        t.due_at, 'result:shop:' || t.id, t.inception_datum, t.replays, t.processing, t.answer, t.reason, t.pruned
    FROM taken AS t WHERE t.lease IS NOT NULL ORDER BY t.place
$$;

CREATE FUNCTION postack.timeline(trails text) RETURNS jsonb
    LANGUAGE sql STABLE
    AS $$
    SELECT coalesce(jsonb_agg(e.entry ORDER BY (e.entry ->> 'at') COLLATE "C", e.place), '[]'::JSONB)
    FROM jsonb_array_elements(('[' || rtrim(trails, E',\n') || ']')::JSONB) WITH ORDINALITY AS e (entry, place)
$$;

CREATE FUNCTION postack.verdict(id text) RETURNS TABLE(processing text, result bytea, reason text, result_pruned boolean)
    LANGUAGE sql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
    SELECT m.processing, m.answer, m.reason, m.pruned FROM "postack".sent AS m WHERE m.id = verdict.id
$$;

CREATE FUNCTION postack.wake(queue regclass) RETURNS boolean
    LANGUAGE sql
    AS $$
    SELECT CASE WHEN pg_try_advisory_xact_lock_shared(1886352244, queue::OID::INT4) THEN true
        ELSE pg_notify('postack', queue::OID::TEXT) IS NOT NULL END
$$;

CREATE FUNCTION postack.why(id text) RETURNS TABLE(code text, sentence text, remedy text)
    LANGUAGE sql STABLE SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
    SELECT e.code, e.sentence, e.remedy FROM "postack".explanation('outbox', why.id, NULL) AS e
$$;

CREATE FUNCTION postack.wording(cause text[]) RETURNS TABLE(code text, is_fault boolean, sentence text, remedy text)
    LANGUAGE sql STABLE
    AS $_$
    SELECT w.code, w.is_fault, format(w.sentence, cause[2], cause[3]), format(w.remedy, cause[2]) FROM (VALUES
        ('scheduled', false, 'It is scheduled for %2$s.', 'Wait, or withdraw it with `postack cancel ID`.'),
        ('behind_key', false, 'It waits behind "%2$s", which has its key.', 'Wait for the verdict on that posting.'),
        ('paused', true, 'It is paused at %1$s.', 'When the pause has served its purpose, run `postack resume` at %1$s, with the flags of that pause.'),
        ('limited', false, 'It waits for its turn under a limit at %1$s.', 'Wait, or raise the limit with `postack limit` at %1$s.'),
        ('no_producer', true, 'No producer instance of %1$s is running.', 'Start `postack producer` for %1$s.'),
        ('broker_away', true, 'The broker is out of reach of %1$s: %2$s.',
            'Start the broker, or mend the network or --nats-url. Nothing is lost meanwhile.'),
        ('broker_full', true, 'The broker has no room for it: %2$s.',
            'See that the other side reads its backlog, or raise the limits with `postack provision`.'),
        ('broker_refuses', true, '%1$s cannot use the broker: %2$s.',
            'Mend what the error names. `postack provision` and `postack nats-config` set a broker up.'),
        ('publishing', false, 'It is about to be published.', 'Wait.'),
        ('no_consumer', true, 'No consumer has ever read under the name %1$s.',
            'Start the consumer of %1$s. If the name is mistyped, end the posting with `postack reject --force ID`, and post it under a new id.'),
        ('consumer_away', true, 'No consumer instance of %1$s is reading from the broker.',
            'Start the consumer of %1$s. If one runs, see its log or its /readyz.'),
        ('with_consumer', false, 'It is published, and %1$s has yet to answer.',
            'Wait. When the verdict is overdue, postack asks %1$s why.'),
        ('waiting_for_worker', false, 'It waits for a free worker at %1$s.',
            'Wait, or give %1$s more workers or a higher --concurrency.'),
        ('no_worker', true, 'No worker at %1$s has lately taken a posting of its type.',
            'Start a worker at %1$s that handles this type, or another if those are busy with other types.'),
        ('handling', false, 'A handler at %1$s is at work on it.', 'Wait.'),
        ('snoozed', false, 'Its handler at %1$s has put it off.', 'Wait. Its audit trail says until when.'),
        ('failing', true, 'Its handler at %1$s is failing: %2$s.',
            'Mend the cause. It is retried by itself, or at once by `postack redrive --status failed` at %1$s.'),
        ('dead_letter', true, 'It is a dead letter: %2$s.',
            'Mend the cause and run `postack redrive ID`. To end it instead, try `postack reject ID`.'),
        ('dead_at_consumer', true, 'It is a dead letter at %1$s: %2$s.',
            'At %1$s, mend the cause and run `postack redrive ID`, or end it with `postack reject ID`.'),
        ('deferred', false, '%1$s has deferred it, and answers later.', 'Wait, or give the verdict with `postack answer` at %1$s.'),
        ('unanswered', true, '%1$s has deferred it, and no answer came in time, so it is a dead letter there.',
            'Find out what happened, and give the verdict with `postack answer` at %1$s.'),
        ('waiting_for_result_handler', false, 'Its verdict waits for the result handler.', 'Wait.'),
        ('no_result_handler', true, 'Its verdict waits for a result handler, and none is running.',
            'Start a producer with --on-result, and for `pull` a worker that calls take_results.')
    ) AS w (code, is_fault, sentence, remedy) WHERE w.code = cause[1]
$_$;

SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE TABLE postack.consumers (
    peer text NOT NULL COLLATE pg_catalog."C",
    pruned_until timestamp with time zone,
    next_check_at timestamp with time zone,
    misses bigint DEFAULT 0 NOT NULL,
    busy_until timestamp with time zone,
    checked_until timestamp with time zone,
    stamp bigint,
    issue bigint,
    differs_since timestamp with time zone,
    differs_until timestamp with time zone
);

CREATE TABLE postack.counted (
    number bigint NOT NULL,
    side text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    peer text NOT NULL COLLATE pg_catalog."C",
    at timestamp with time zone DEFAULT now() NOT NULL
);

CREATE SEQUENCE postack.counter
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;

CREATE TABLE postack.recalls (
    side text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL COLLATE pg_catalog."C",
    peer text NOT NULL COLLATE pg_catalog."C",
    asked_at timestamp with time zone DEFAULT now() NOT NULL
);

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
    deferred_at timestamp with time zone,
    recall_asked_at timestamp with time zone,
    answer_digest text,
    met_version_1 boolean DEFAULT true NOT NULL,
    CONSTRAINT a_verdict_has_its_time CHECK (((processing = 'PENDING'::text) = (settled_at IS NULL)))
)
WITH (autovacuum_vacuum_scale_factor='0.05', autovacuum_vacuum_threshold='50000');

CREATE VIEW postack.inbox AS
 SELECT m.peer AS producer,
    m.id,
    m.message_type AS type,
    m.order_key AS key,
    m.ack,
    m.processing,
    postack.delivery(m.step, m.lease, m.last_error) AS delivery,
    m.replays,
    m.inception_datum,
    m.last_datum,
    m.not_before,
    m.expires_at,
    m.published_at,
    m.settled_at,
    m.payload,
    (COALESCE(m.metadata, '{}'::text))::jsonb AS metadata,
    m.digest,
    m.answer AS result,
    m.reason,
    m.attempts,
    m.retry_count,
        CASE
            WHEN (postack.delivery(m.step, m.lease, m.last_error) = 'FAILED'::text) THEN m.due_at
            ELSE NULL::timestamp with time zone
        END AS next_retry_at,
    m.last_error,
    postack.timeline((m.peer_trail || m.trail)) AS audit,
    m.deferred_at,
    COALESCE(m.recall_asked_at, ( SELECT r.asked_at
           FROM postack.recalls r
          WHERE ((r.side = 'inbox'::text) AND (r.id = m.id) AND (r.peer = m.peer)))) AS recall_asked_at
   FROM postack.received m
  WHERE (NOT m.pruned);

CREATE TABLE postack.instances (
    id text NOT NULL,
    role text NOT NULL,
    host text NOT NULL,
    version text NOT NULL,
    sessions text NOT NULL,
    leases bigint[] NOT NULL,
    started_at timestamp with time zone DEFAULT now() NOT NULL,
    seen_at timestamp with time zone DEFAULT now() NOT NULL,
    dead_at timestamp with time zone NOT NULL,
    is_version_1 boolean DEFAULT true NOT NULL,
    has_handler boolean DEFAULT true NOT NULL,
    trouble_code text,
    trouble text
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

CREATE TABLE postack.limits (
    scope text NOT NULL COLLATE pg_catalog."C",
    peer text NOT NULL COLLATE pg_catalog."C",
    message_type text NOT NULL,
    at_once bigint,
    rate text,
    spacing double precision NOT NULL,
    next_at timestamp with time zone DEFAULT now() NOT NULL,
    since timestamp with time zone DEFAULT now() NOT NULL,
    CONSTRAINT limits_at_once_check CHECK ((at_once > 0)),
    CONSTRAINT limits_spacing_check CHECK ((spacing >= (0)::double precision))
);

CREATE TABLE postack.renewals (
    lease bigint NOT NULL,
    ends_at timestamp with time zone NOT NULL
);

CREATE VIEW postack.running AS
 SELECT m.peer,
    m.message_type
   FROM postack.received m
  WHERE ((m.lease IS NOT NULL) AND (m.processing = 'PENDING'::text) AND ((m.due_at > statement_timestamp()) OR (EXISTS ( SELECT 1
           FROM postack.instances i
          WHERE ((i.id > ''::text) AND (i.dead_at > now()) AND (m.lease = ANY (i.leases))))) OR (( SELECT r.lease
           FROM postack.renewals r
          WHERE ((r.lease = m.lease) AND (r.ends_at > now()))) IS NOT NULL)));

CREATE VIEW postack.limit_room AS
 SELECT l.scope,
    l.open_at,
        CASE
            WHEN (l.at_once IS NULL) THEN (1000000)::bigint
            WHEN (l.message_type = ''::text) THEN (l.at_once - ( SELECT count(*) AS count
               FROM postack.running r
              WHERE ((l.peer = ''::text) OR (l.peer = r.peer))))
            ELSE (l.at_once - ( SELECT count(*) AS count
               FROM postack.running r
              WHERE ((r.message_type = l.message_type) AND ((l.peer = ''::text) OR (l.peer = r.peer)))))
        END AS places,
        CASE
            WHEN (l.rate IS NULL) THEN (1000000)::bigint
            ELSE ((floor(((EXTRACT(epoch FROM (statement_timestamp() - l.open_at)))::double precision / l.spacing)))::bigint + 1)
        END AS starts
   FROM ( SELECT limits.scope,
            limits.peer,
            limits.message_type,
            limits.at_once,
            limits.rate,
            limits.spacing,
                CASE
                    WHEN (limits.next_at > (statement_timestamp() + ((limits.spacing + (60)::double precision) * '00:00:01'::interval))) THEN statement_timestamp()
                    ELSE GREATEST(limits.next_at, (statement_timestamp() - '00:00:00.25'::interval))
                END AS open_at
           FROM postack.limits) l;

CREATE TABLE postack.migration (
    one boolean DEFAULT true NOT NULL,
    participant text NOT NULL,
    version bigint DEFAULT 0 NOT NULL,
    lease bigint,
    lease_ends_at timestamp with time zone,
    compatible_from bigint DEFAULT 2 NOT NULL,
    CONSTRAINT migration_one_check CHECK (one)
);

CREATE TABLE postack.notices (
    id text NOT NULL COLLATE pg_catalog."C",
    peer text NOT NULL COLLATE pg_catalog."C"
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
    commanded_replay bigint,
    confirmed_at timestamp with time zone,
    held_copy bigint,
    peer_cause text,
    peer_error text,
    deferred_at timestamp with time zone,
    recall_asked_at timestamp with time zone,
    CONSTRAINT a_verdict_has_its_time CHECK (((processing = 'PENDING'::text) = (settled_at IS NULL)))
)
WITH (autovacuum_vacuum_scale_factor='0.05', autovacuum_vacuum_threshold='50000');

CREATE VIEW postack.outbox AS
 SELECT m.id,
    m.peer AS consumer,
    m.message_type AS type,
    m.order_key AS key,
    m.ack,
    m.processing,
        CASE
            WHEN (m.step = ANY (ARRAY['HANDLE'::text, 'DEAD_HANDLE'::text])) THEN 'SENT'::text
            ELSE postack.delivery(m.step, m.lease, m.last_error)
        END AS delivery,
    m.replays,
    m.inception_datum,
    m.last_datum,
    m.not_before,
    m.expires_at,
    m.published_at,
    m.settled_at,
    m.payload,
    (COALESCE(m.metadata, '{}'::text))::jsonb AS metadata,
    m.digest,
    m.answer AS result,
    m.pruned AS result_pruned,
    m.reason,
        CASE
            WHEN (m.step = ANY (ARRAY['HANDLE'::text, 'DEAD_HANDLE'::text])) THEN postack.delivery(m.step, m.lease, m.last_error)
            ELSE m.handling
        END AS result_handler,
    m.attempts AS result_handler_attempts,
    m.retry_count,
        CASE
            WHEN (postack.delivery(m.step, m.lease, m.last_error) = 'FAILED'::text) THEN m.due_at
            ELSE NULL::timestamp with time zone
        END AS next_retry_at,
    m.last_error,
    postack.timeline((m.trail || m.peer_trail)) AS audit,
    m.deferred_at,
    COALESCE(m.recall_asked_at, ( SELECT r.asked_at
           FROM postack.recalls r
          WHERE ((r.side = 'outbox'::text) AND (r.id = m.id) AND (r.peer = m.peer)))) AS recall_asked_at
   FROM postack.sent m;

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
    result_lease interval DEFAULT '00:00:15'::interval NOT NULL,
    result_retry_base interval DEFAULT '00:00:01'::interval NOT NULL,
    result_max_attempts bigint DEFAULT 10 NOT NULL,
    rules_version bigint DEFAULT 0 NOT NULL,
    producer_streams text,
    consumer_streams text,
    upgraded_at timestamp with time zone,
    CONSTRAINT participant_one_check CHECK (one)
);

CREATE TABLE postack.pauses (
    side text NOT NULL,
    scope text NOT NULL COLLATE pg_catalog."C",
    peer text NOT NULL COLLATE pg_catalog."C",
    message_type text NOT NULL,
    since timestamp with time zone DEFAULT now() NOT NULL
);

CREATE TABLE postack.probes (
    peer text NOT NULL,
    probed_at timestamp with time zone,
    passed_at timestamp with time zone,
    absence text,
    forced_at timestamp with time zone,
    removed_until timestamp with time zone,
    removed_at timestamp with time zone
);

CREATE TABLE postack.producers (
    peer text NOT NULL COLLATE pg_catalog."C",
    stamp bigint,
    begun_until timestamp with time zone,
    checked_until timestamp with time zone,
    asked_at timestamp with time zone
);

CREATE TABLE postack.replies (
    number bigint NOT NULL,
    peer text NOT NULL COLLATE pg_catalog."C",
    note text NOT NULL,
    at timestamp with time zone DEFAULT now() NOT NULL
);

CREATE SEQUENCE postack.takes
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;

INSERT INTO postack.consumers VALUES ('bank', NULL, '2024-01-01 16:59:51.98537+00', 0, NULL, '2024-01-01 16:59:39.44062+00', 1277073967, NULL, NULL, NULL);

INSERT INTO postack.migration VALUES (true, 'shop', 2, NULL, '2024-01-01 16:59:40.777047+00', 2);

INSERT INTO postack.participant VALUES (true, 524288, true, '00:00:15', '00:00:01', 10, 4194304, '', NULL, '00:00:15', '00:00:01', 10, 0, '{"POSTINGS":{"description":"postack aee2376171cc5082","discard":"new","discard_new_per_subject":true,"duplicate_window":120000000000,"max_age":0,"max_bytes":-1,"max_consumers":-1,"max_msg_size":-1,"max_msgs":-1,"max_msgs_per_subject":10000,"name":"POSTINGS","num_replicas":1,"retention":"workqueue","storage":"file","subjects":["POSTINGS.*.*"]},"RESULTS":{"description":"postack 875ed6112705382a","discard":"new","discard_new_per_subject":true,"duplicate_window":120000000000,"max_age":0,"max_bytes":-1,"max_consumers":-1,"max_msg_size":-1,"max_msgs":-1,"max_msgs_per_subject":10000,"name":"RESULTS","num_replicas":1,"retention":"workqueue","storage":"file","subjects":["RESULTS.*.*"]}}', NULL, NULL);

INSERT INTO postack.probes VALUES ('bank', NULL, '2024-01-01 16:59:43.347825+00', NULL, NULL, NULL, NULL);
INSERT INTO postack.probes VALUES ('bnak', NULL, NULL, NULL, '2024-01-01 16:59:43.680911+00', NULL, NULL);

INSERT INTO postack.sent VALUES ('2024-01-01 16:59:31.720599+00', '2024-01-01 16:59:32.008604+00', '2024-01-01 16:59:31.777434+00', 1, 0, 1, 0, NULL, '2024-01-01 16:59:32.241221+00', NULL, '2024-01-01 16:59:31.736842+00', '2024-01-01 16:59:31.777434+00', NULL, NULL, NULL, false, false, 'pruned', 'bank', 'DONE', 'OK', 'ACKED_RESULT', 'OK', 'DONE', NULL, NULL, NULL, 'ef873be0e75f26c907d888007931977e', NULL, NULL, NULL, '\x7b22616d6f756e74223a317d', '\x7b22616d6f756e74223a317d', '{"at":"2024-01-01T16:59:31.720599Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:31.736842Z","by":"shop","action":"published"},
{"at":"2024-01-01T16:59:31.777434Z","by":"shop","action":"settled","detail":"OK"},
{"at":"2024-01-01T16:59:31.801261Z","by":"shop","action":"result_handled"},
{"at":"2024-01-01T16:59:32.008604Z","by":"shop","action":"replayed","detail":"by command"},
', '{"at":"2024-01-01T16:59:31.750406Z","by":"bank","action":"received"},
{"at":"2024-01-01T16:59:31.762505Z","by":"bank","action":"handled","detail":"OK"},
', NULL, '2024-01-01 16:59:32.259259+00', NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:32.313246+00', '2024-01-01 16:59:32.313246+00', '2024-01-01 16:59:32.34996+00', 0, 0, 1, 0, NULL, '2024-01-01 16:59:32.33221+00', NULL, '2024-01-01 16:59:32.33221+00', '2024-01-01 16:59:32.34996+00', '2020-01-01 00:00:00+00', '2999-01-01 00:00:00+00', 1, false, false, 'ok', 'bank', 'DONE', 'OK', 'ACKED_RESULT', 'OK', 'DONE', NULL, 'account-7', 'charge', 'aa3447e1548b04cc0e0c8da3699ca9bd', NULL, NULL, '{"note": "Grüße"}', '\x7b22616d6f756e74223a20313230307d', '\x7b22616d6f756e74223a20313230307d', '{"at":"2024-01-01T16:59:32.313246Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:32.332210Z","by":"shop","action":"published"},
{"at":"2024-01-01T16:59:32.349960Z","by":"shop","action":"settled","detail":"OK"},
{"at":"2024-01-01T16:59:32.362141Z","by":"shop","action":"result_handled"},
', '{"at":"2024-01-01T16:59:32.336963Z","by":"bank","action":"received"},
{"at":"2024-01-01T16:59:32.338934Z","by":"bank","action":"handled","detail":"OK"},
', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:32.477919+00', '2024-01-01 16:59:32.477919+00', '2024-01-01 16:59:32.499771+00', 0, 0, 1, 0, NULL, '2024-01-01 16:59:32.482182+00', NULL, '2024-01-01 16:59:32.482182+00', '2024-01-01 16:59:32.499771+00', NULL, NULL, NULL, false, false, 'rejected', 'bank', 'DONE', 'REJECTED', 'ACKED_RESULT', 'REJECTED', 'DONE', NULL, NULL, NULL, 'ab82ae744496e03722cd145cf139709c', NULL, NULL, NULL, '\x226e6f2066756e647322', '\x226e6f2066756e647322', '{"at":"2024-01-01T16:59:32.477919Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:32.482182Z","by":"shop","action":"published"},
{"at":"2024-01-01T16:59:32.499771Z","by":"shop","action":"settled","detail":"REJECTED"},
{"at":"2024-01-01T16:59:32.507811Z","by":"shop","action":"result_handled"},
', '{"at":"2024-01-01T16:59:32.485803Z","by":"bank","action":"received"},
{"at":"2024-01-01T16:59:32.488194Z","by":"bank","action":"handled","detail":"REJECTED"},
', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:32.647476+00', '2024-01-01 16:59:32.647476+00', '2024-01-01 16:59:32.666662+00', 0, 0, 1, 0, NULL, '2024-01-01 16:59:32.653642+00', NULL, '2024-01-01 16:59:32.653642+00', '2024-01-01 16:59:32.666662+00', NULL, NULL, NULL, false, false, 'binary', 'bank', 'DONE', 'OK', 'ACKED_RESULT', 'OK', 'DONE', NULL, NULL, NULL, 'c2d8d19cb45ff137c3af201550a108a9', NULL, NULL, NULL, '\x00ff80', '\x00ff80', '{"at":"2024-01-01T16:59:32.647476Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:32.653642Z","by":"shop","action":"published"},
{"at":"2024-01-01T16:59:32.666662Z","by":"shop","action":"settled","detail":"OK"},
{"at":"2024-01-01T16:59:32.676482Z","by":"shop","action":"result_handled"},
', '{"at":"2024-01-01T16:59:32.659136Z","by":"bank","action":"received"},
{"at":"2024-01-01T16:59:32.660760Z","by":"bank","action":"handled","detail":"OK"},
', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:32.825063+00', '2024-01-01 16:59:32.825063+00', '2024-01-01 16:59:32.85243+00', 0, 0, 1, 0, NULL, '2024-01-01 16:59:32.835906+00', NULL, '2024-01-01 16:59:32.835906+00', '2024-01-01 16:59:32.85243+00', NULL, '2020-01-01 00:00:00+00', NULL, false, false, 'expired', 'bank', 'DONE', 'REJECTED', 'ACKED_RESULT', 'REJECTED', 'DONE', NULL, NULL, NULL, 'e7034ceb64573d5953bf39b35a503736', 'expired', NULL, NULL, '\x7b7d', '\x', '{"at":"2024-01-01T16:59:32.825063Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:32.835906Z","by":"shop","action":"published"},
{"at":"2024-01-01T16:59:32.852430Z","by":"shop","action":"settled","detail":"REJECTED"},
{"at":"2024-01-01T16:59:32.858068Z","by":"shop","action":"result_handled"},
', '{"at":"2024-01-01T16:59:32.840990Z","by":"bank","action":"received"},
{"at":"2024-01-01T16:59:32.841296Z","by":"bank","action":"expired"},
', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:41.385287+00', '2024-01-01 16:59:41.385287+00', '2024-01-01 16:59:41.971976+00', 0, 0, 0, 0, NULL, '2024-01-01 16:59:41.943423+00', NULL, '2024-01-01 16:59:41.943423+00', '2024-01-01 16:59:41.971976+00', NULL, NULL, NULL, false, false, 'unheard', 'bank', 'HANDLE', '', 'ACKED_RESULT', 'OK', 'PENDING', NULL, NULL, NULL, 'e7034ceb64573d5953bf39b35a503736', NULL, NULL, NULL, '\x7b7d', '\x7b7d', '{"at":"2024-01-01T16:59:41.385287Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:41.943423Z","by":"shop","action":"published"},
{"at":"2024-01-01T16:59:41.971976Z","by":"shop","action":"settled","detail":"OK"},
', '{"at":"2024-01-01T16:59:41.950312Z","by":"bank","action":"received"},
{"at":"2024-01-01T16:59:41.957325Z","by":"bank","action":"handled","detail":"OK"},
', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:33.134794+00', '2024-01-01 16:59:41.137007+00', '2024-01-01 17:00:42.231657+00', 1, 0, 0, 0, NULL, '2024-01-01 16:59:41.943423+00', 12, '2024-01-01 16:59:41.943423+00', NULL, NULL, NULL, NULL, true, false, 'dead', 'bank', 'AWAIT', 'bank/held', 'ACKED_POSTING', 'PENDING', NULL, NULL, NULL, NULL, 'e7034ceb64573d5953bf39b35a503736', NULL, NULL, NULL, '\x7b7d', NULL, '{"at":"2024-01-01T16:59:33.134794Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:33.141636Z","by":"shop","action":"published"},
{"at":"2024-01-01T16:59:41.137007Z","by":"shop","action":"replayed","detail":"by command"},
{"at":"2024-01-01T16:59:41.943423Z","by":"shop","action":"published"},
', '{"at":"2024-01-01T16:59:33.150564Z","by":"bank","action":"received"},
{"at":"2024-01-01T16:59:33.155849Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:33.268315Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:33.283317Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:33.378782Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:33.764840Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:33.874809Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:34.249943Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:34.249943Z","by":"bank","action":"omitted","count":5},
{"at":"2024-01-01T16:59:35.702923Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:35.812112Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:36.186639Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:36.285375Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:36.671122Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:36.767126Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:37.154822Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:37.246004Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:37.637901Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:37.743873Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:38.121587Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:38.212671Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:38.611305Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:38.665451Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:39.091589Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:39.185924Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:39.576638Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:39.653166Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:40.063238Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:40.130106Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:40.555439Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
{"at":"2024-01-01T16:59:40.682279Z","by":"bank","action":"redriven","detail":"by command"},
{"at":"2024-01-01T16:59:41.036302Z","by":"bank","action":"dead_letter","detail":"db error: ERROR: the ledger is closed"},
', 1, NULL, 1, 'dead_letter', 'db error: ERROR: the ledger is closed', NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:42.127912+00', '2024-01-01 16:59:42.127912+00', '2024-01-01 17:00:12.231657+00', 0, 0, 0, 0, NULL, '2024-01-01 16:59:42.134044+00', 14, '2024-01-01 16:59:42.134044+00', NULL, NULL, NULL, NULL, false, false, 'failed', 'bank', 'AWAIT', 'bank', 'ACKED_POSTING', 'PENDING', NULL, NULL, NULL, NULL, '7de8cafb14d4ce52c163dd2ceeb34230', NULL, NULL, NULL, '\x32', NULL, '{"at":"2024-01-01T16:59:42.127912Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:42.134044Z","by":"shop","action":"published"},
', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:42.124174+00', '2024-01-01 16:59:42.124174+00', '2024-01-01 17:00:12.231657+00', 0, 0, 0, 0, NULL, '2024-01-01 16:59:42.134044+00', 14, '2024-01-01 16:59:42.134044+00', NULL, NULL, NULL, NULL, false, false, 'unanswered', 'bank', 'AWAIT', 'bank', 'ACKED_POSTING', 'PENDING', NULL, NULL, NULL, NULL, '3221a4700ab421bfc8e68e0b75187bf3', NULL, NULL, NULL, '\x31', NULL, '{"at":"2024-01-01T16:59:42.124174Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:42.134044Z","by":"shop","action":"published"},
', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:42.820881+00', '2024-01-01 16:59:42.820881+00', '2024-01-01 17:00:13.083221+00', 0, 0, 0, 0, NULL, '2024-01-01 16:59:42.826858+00', 15, '2024-01-01 16:59:42.826858+00', NULL, NULL, NULL, NULL, false, false, 'deferred', 'bank', 'AWAIT', 'bank/deferred', 'ACKED_POSTING', 'PENDING', NULL, NULL, NULL, 'deferred', '6b9d5051e3478a815cf0b256520d0216', NULL, NULL, NULL, '\x7b7d', NULL, '{"at":"2024-01-01T16:59:42.820881Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:42.826858Z","by":"shop","action":"published"},
', '{"at":"2024-01-01T16:59:42.831075Z","by":"bank","action":"received"},
{"at":"2024-01-01T16:59:43.023204Z","by":"bank","action":"deferred","detail":"until 2999-01-01T00:00:00.000000Z"},
', NULL, NULL, 0, 'deferred', NULL, '2024-01-01 16:59:43.038222+00', NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:42.925801+00', '2024-01-01 16:59:43.347825+00', '2024-01-01 16:59:43.382081+00', 1, 0, 0, 0, NULL, '2024-01-01 16:59:43.350668+00', 16, '2024-01-01 16:59:42.931271+00', '2024-01-01 16:59:43.382081+00', NULL, NULL, NULL, false, false, 'recalled', 'bank', 'HANDLE', '', 'ACKED_RESULT', 'REJECTED', 'PENDING', NULL, NULL, 'recalled', 'a186a646b329cad9831c14b5168c4210', 'recalled', NULL, NULL, '\x7b7d', '\x', '{"at":"2024-01-01T16:59:42.925801Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:42.931271Z","by":"shop","action":"published"},
{"at":"2024-01-01T16:59:43.075762Z","by":"shop","action":"recall_asked"},
{"at":"2024-01-01T16:59:43.350668Z","by":"shop","action":"published"},
{"at":"2024-01-01T16:59:43.382081Z","by":"shop","action":"settled","detail":"REJECTED"},
', '{"at":"2024-01-01T16:59:42.939815Z","by":"bank","action":"received"},
{"at":"2024-01-01T16:59:43.372007Z","by":"bank","action":"recalled"},
', NULL, NULL, 1, 'waiting_for_worker', NULL, NULL, '2024-01-01 16:59:43.347825+00');
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:43.579922+00', '2024-01-01 16:59:43.579922+00', '2024-01-01 17:00:13.635172+00', 0, 0, 0, 0, NULL, '2024-01-01 16:59:43.584907+00', 18, '2024-01-01 16:59:43.584907+00', NULL, NULL, NULL, NULL, false, false, 'paused', 'bank', 'AWAIT', 'bank', 'ACKED_POSTING', 'PENDING', NULL, NULL, NULL, 'paused', '81db57c3f53d6071e97a234c2d914723', NULL, NULL, NULL, '\x7b7d', NULL, '{"at":"2024-01-01T16:59:43.579922Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:43.584907Z","by":"shop","action":"published"},
', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:43.582825+00', '2024-01-01 16:59:43.582825+00', '2024-01-01 16:59:43.680911+00', 0, 0, 0, 0, NULL, '2024-01-01 16:59:43.584907+00', 19, '2024-01-01 16:59:43.584907+00', '2024-01-01 16:59:43.680911+00', NULL, NULL, NULL, false, false, 'forced', 'bnak', 'HANDLE', '', 'ACKED_POSTING', 'REJECTED', 'PENDING', NULL, NULL, NULL, 'e03abb17abb25c9ae8bf3fd40153352e', 'forced', NULL, NULL, '\x7b7d', '\x', '{"at":"2024-01-01T16:59:43.582825Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:43.584907Z","by":"shop","action":"published"},
{"at":"2024-01-01T16:59:43.680911Z","by":"shop","action":"forced","detail":"by command"},
', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:43.943364+00', '2024-01-01 16:59:43.943364+00', '2024-01-01 16:59:43.943364+00', 0, 0, 0, 0, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 3, false, false, 'key-b', 'bank', 'TURN', '', 'NACKED', 'PENDING', NULL, 'WAITING', 'k', NULL, '27e9e3ef1f9e941b3064df36ce5e040b', NULL, NULL, NULL, '\x7b7d', NULL, '{"at":"2024-01-01T16:59:43.943364Z","by":"shop","action":"recorded"},
', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:43.943743+00', '2024-01-01 16:59:43.943743+00', '2024-01-01 16:59:43.943743+00', 0, 0, 0, 0, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 4, false, false, 'key-a', 'bank', 'TURN', '', 'NACKED', 'PENDING', NULL, 'WAITING', 'k', NULL, '27e9e3ef1f9e941b3064df36ce5e040b', NULL, NULL, NULL, '\x7b7d', NULL, '{"at":"2024-01-01T16:59:43.943743Z","by":"shop","action":"recorded"},
', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:43.941788+00', '2024-01-01 16:59:43.941788+00', '2024-01-01 17:00:13.995106+00', 0, 0, 0, 0, NULL, '2024-01-01 16:59:43.959275+00', 22, '2024-01-01 16:59:43.959275+00', NULL, NULL, NULL, 2, false, false, 'key-c', 'bank', 'AWAIT', 'bank', 'ACKED_POSTING', 'PENDING', NULL, 'HELD', 'k', NULL, '27e9e3ef1f9e941b3064df36ce5e040b', NULL, NULL, NULL, '\x7b7d', NULL, '{"at":"2024-01-01T16:59:43.941788Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:43.959275Z","by":"shop","action":"published"},
', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:43.937254+00', '2024-01-01 16:59:43.937254+00', '2024-01-01 17:00:13.995106+00', 0, 0, 0, 0, NULL, '2024-01-01 16:59:43.946774+00', 21, '2024-01-01 16:59:43.946774+00', NULL, NULL, NULL, NULL, false, false, 'published', 'bank', 'AWAIT', 'bank', 'ACKED_POSTING', 'PENDING', NULL, NULL, NULL, NULL, 'e7034ceb64573d5953bf39b35a503736', NULL, NULL, NULL, '\x7b7d', NULL, '{"at":"2024-01-01T16:59:43.937254Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:43.946774Z","by":"shop","action":"published"},
', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:43.736369+00', '2024-01-01 16:59:43.736369+00', '2024-01-01 17:00:13.995106+00', 0, 0, 0, 0, NULL, '2024-01-01 16:59:43.739944+00', 20, '2024-01-01 16:59:43.739944+00', NULL, NULL, NULL, NULL, false, false, 'received', 'bank', 'AWAIT', 'bank', 'ACKED_POSTING', 'PENDING', NULL, NULL, NULL, NULL, 'e7034ceb64573d5953bf39b35a503736', NULL, NULL, NULL, '\x7b7d', NULL, '{"at":"2024-01-01T16:59:43.736369Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:43.739944Z","by":"shop","action":"published"},
', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:44.001852+00', '2024-01-01 16:59:44.001852+00', '2999-01-01 00:00:00+00', 0, 0, 0, 0, NULL, NULL, NULL, NULL, NULL, '2999-01-01 00:00:00+00', NULL, NULL, false, false, 'scheduled', 'bank', 'PUBLISH', '', 'NACKED', 'PENDING', NULL, NULL, NULL, NULL, 'e7034ceb64573d5953bf39b35a503736', NULL, NULL, NULL, '\x7b7d', NULL, '{"at":"2024-01-01T16:59:44.001852Z","by":"shop","action":"recorded"},
', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:44.100518+00', '2024-01-01 16:59:44.100518+00', '2024-01-01 16:59:44.100518+00', 0, 0, 0, 0, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, false, false, 'unpublished', 'bank', 'PUBLISH', '', 'NACKED', 'PENDING', NULL, NULL, NULL, NULL, 'e7034ceb64573d5953bf39b35a503736', NULL, NULL, NULL, '\x7b7d', NULL, '{"at":"2024-01-01T16:59:44.100518Z","by":"shop","action":"recorded"},
', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO postack.sent VALUES ('2024-01-01 16:59:44.103395+00', '2024-01-01 16:59:44.103395+00', '2024-01-01 16:59:44.098509+00', 0, 0, 0, 0, NULL, NULL, NULL, NULL, '2024-01-01 16:59:44.098509+00', NULL, NULL, NULL, false, false, 'cancelled', 'bank', 'HANDLE', '', 'NACKED', 'REJECTED', 'PENDING', NULL, NULL, NULL, 'e7034ceb64573d5953bf39b35a503736', 'cancelled', NULL, NULL, '\x7b7d', '\x', '{"at":"2024-01-01T16:59:44.103395Z","by":"shop","action":"recorded"},
{"at":"2024-01-01T16:59:44.104595Z","by":"shop","action":"cancelled"},
', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL);

SELECT pg_catalog.setval('postack.counter', 4, true);

SELECT pg_catalog.setval('postack.takes', 1, false);

ALTER TABLE ONLY postack.consumers
    ADD CONSTRAINT consumers_pkey PRIMARY KEY (peer);

ALTER TABLE ONLY postack.counted
    ADD CONSTRAINT counted_pkey PRIMARY KEY (number, side, id, peer);

ALTER TABLE ONLY postack.instances
    ADD CONSTRAINT instances_pkey PRIMARY KEY (id);

ALTER TABLE ONLY postack.limits
    ADD CONSTRAINT limits_pkey PRIMARY KEY (scope);

ALTER TABLE ONLY postack.migration
    ADD CONSTRAINT migration_pkey PRIMARY KEY (one);

ALTER TABLE ONLY postack.notices
    ADD CONSTRAINT notices_pkey PRIMARY KEY (id, peer);

ALTER TABLE ONLY postack.participant
    ADD CONSTRAINT participant_pkey PRIMARY KEY (one);

ALTER TABLE ONLY postack.pauses
    ADD CONSTRAINT pauses_pkey PRIMARY KEY (side, scope);

ALTER TABLE ONLY postack.probes
    ADD CONSTRAINT probes_pkey PRIMARY KEY (peer);

ALTER TABLE ONLY postack.producers
    ADD CONSTRAINT producers_pkey PRIMARY KEY (peer);

ALTER TABLE ONLY postack.raised
    ADD CONSTRAINT raised_pkey PRIMARY KEY (id);

ALTER TABLE ONLY postack.recalls
    ADD CONSTRAINT recalls_pkey PRIMARY KEY (side, id, peer);

ALTER TABLE ONLY postack.received
    ADD CONSTRAINT received_pkey PRIMARY KEY (id, peer);

ALTER TABLE ONLY postack.renewals
    ADD CONSTRAINT renewals_pkey PRIMARY KEY (lease);

ALTER TABLE ONLY postack.replies
    ADD CONSTRAINT replies_pkey PRIMARY KEY (number, peer);

ALTER TABLE ONLY postack.sent
    ADD CONSTRAINT sent_pkey PRIMARY KEY (id);

CREATE INDEX raised_by_resolution ON postack.raised USING btree (resolved_at, id);

CREATE INDEX received_deadlines ON postack.received USING btree (deadline) WHERE (deadline IS NOT NULL);

CREATE INDEX received_lanes ON postack.received USING btree ((((peer || ' '::text) || COALESCE(message_type, ''::text))), due_at) WHERE ((step = 'HANDLE'::text) AND (octet_length(lane) = 0));

CREATE INDEX received_queues ON postack.received USING btree (step, lane, due_at);

CREATE INDEX received_running ON postack.received USING btree (message_type) WHERE ((lease IS NOT NULL) AND (processing = 'PENDING'::text));

CREATE INDEX received_settled ON postack.received USING btree (peer, inception_datum) WHERE (ack = 'ACKED_RESULT'::text);

CREATE INDEX sent_confirmations ON postack.sent USING btree (confirmed_at) WHERE (confirmed_at IS NOT NULL);

CREATE INDEX sent_lanes ON postack.sent USING btree (step, (((peer || ' '::text) || COALESCE(message_type, ''::text))), due_at) WHERE ((step = ANY (ARRAY['PUBLISH'::text, 'HANDLE'::text])) AND (octet_length(lane) = 0));

CREATE UNIQUE INDEX sent_one_turn_per_key ON postack.sent USING btree (peer, order_key, turn) WHERE (turn = ANY (ARRAY['HELD'::text, 'RETAKEN'::text]));

CREATE INDEX sent_queues ON postack.sent USING btree (step, lane, due_at);

CREATE INDEX sent_settled ON postack.sent USING btree (peer, inception_datum) WHERE (ack = 'ACKED_RESULT'::text);

CREATE INDEX sent_turn_changes ON postack.sent USING btree (turn_number) WHERE (turn = ANY (ARRAY['ASKED'::text, 'PASSED'::text]));

CREATE INDEX sent_turns_wanted ON postack.sent USING btree (peer, order_key, turn_number) WHERE (turn = ANY (ARRAY['ASKED'::text, 'WAITING'::text]));

REVOKE ALL ON FUNCTION postack.answer(producer text, id text, ok boolean, result bytea) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.answer(producer text, id text, ok boolean, result jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.answer(producer text, id text, ok boolean, result text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.cancel(id text) FROM PUBLIC;

REVOKE ALL ON PROCEDURE postack.close_functions() FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.defer(receipt text, until timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.fail(receipt text, error text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.fail_result(receipt text, error text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.finish_result(receipt text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.give_up(receipt text, error text, has_acted boolean) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.post(consumer text, payload bytea, id text, type text, metadata jsonb, key text, not_before timestamp with time zone, expires_at timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.post(consumer text, payload jsonb, id text, type text, metadata jsonb, key text, not_before timestamp with time zone, expires_at timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.post(consumer text, payload text, id text, type text, metadata jsonb, key text, not_before timestamp with time zone, expires_at timestamp with time zone) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.recall(id text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.reject_payload(receipt text, error text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.renew(receipt text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.settle(receipt text, ok boolean, result bytea) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.settle(receipt text, ok boolean, result jsonb) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.settle(receipt text, ok boolean, result text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.snooze(receipt text, delay interval) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.take(n bigint) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.take(n bigint, types text[]) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.take_results(n bigint) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.verdict(id text) FROM PUBLIC;

REVOKE ALL ON FUNCTION postack.why(id text) FROM PUBLIC;

-- PostgreSQL database dump complete

