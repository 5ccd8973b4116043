-- Private functions, shared by the public ones and by the instances' statements.

-- `words` as one line of at most `most` characters.
CREATE OR REPLACE FUNCTION {schema}.one_line(words TEXT, most BIGINT) RETURNS TEXT STABLE LANGUAGE sql AS $$
    SELECT regexp_replace(
        left(
            -- This encoding takes any bytes, and one that is not UTF-8 would fail every claim that met it.
            CASE WHEN current_setting('server_encoding') = 'SQL_ASCII'
                THEN regexp_replace(words, E'[^\\x01-\\x7f]+', '?', 'g') ELSE words END,
            most::INT4),
        E'[\\x01-\\x1f\\x7f]', ' ', 'g')
$$;

-- One audit entry in its stored form. `who` and `what` are ours and need no escaping.
CREATE OR REPLACE FUNCTION {schema}.entry(moment TIMESTAMPTZ, who TEXT, what TEXT, detail TEXT)
RETURNS TEXT STABLE LANGUAGE sql AS $$
    SELECT '{"at":"' || to_char(moment AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')
        || '","by":"' || who || '","action":"' || what || '"'
        || coalesce(',"detail":' || to_json(detail)::TEXT, '') || E'},\n'
$$;

-- `trail` with room for `more` entries under its limit of 32. Its ninth and tenth are folded into one that counts what is
-- left out.
CREATE OR REPLACE FUNCTION {schema}.make_room(trail TEXT, more BIGINT) RETURNS TEXT IMMUTABLE LANGUAGE plpgsql AS $$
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

-- `trail` with one more entry. A short trail cannot be full, and skips the call.
CREATE OR REPLACE FUNCTION {schema}.noted(trail TEXT, entry TEXT) RETURNS TEXT IMMUTABLE LANGUAGE sql AS $$
    SELECT CASE WHEN octet_length(trail) < 1600 THEN trail ELSE {schema}.make_room(trail, 1) END || entry
$$;

-- Both sides' entries as one timeline.
CREATE OR REPLACE FUNCTION {schema}.timeline(trails TEXT) RETURNS JSONB STABLE LANGUAGE sql AS $$
    SELECT coalesce(jsonb_agg(e.entry ORDER BY (e.entry ->> 'at') COLLATE "C", e.place), '[]'::JSONB)
    FROM jsonb_array_elements(('[' || rtrim(trails, E',\n') || ']')::JSONB) WITH ORDINALITY AS e (entry, place)
$$;

CREATE OR REPLACE FUNCTION {schema}.delivery(step TEXT, lease BIGINT, last_error TEXT)
RETURNS TEXT IMMUTABLE LANGUAGE sql AS $$
    SELECT CASE
        WHEN step IN ('AWAIT', 'DONE') THEN 'SENT'
        WHEN step IN ('DEAD_PUBLISH', 'DEAD_HANDLE') THEN 'DEAD_LETTER'
        WHEN lease IS NOT NULL THEN 'CLAIMED'
        WHEN last_error IS NOT NULL THEN 'FAILED'
        ELSE 'PENDING'
    END
$$;

-- PostgreSQL only
CREATE OR REPLACE FUNCTION {schema}.sha256_hex(content BYTEA) RETURNS TEXT IMMUTABLE LANGUAGE sql AS $$
    SELECT encode(sha256(content), 'hex')
$$;

CREATE OR REPLACE FUNCTION {schema}.content_digest(consumer TEXT, message_type TEXT, order_key TEXT, payload BYTEA)
RETURNS TEXT STABLE LANGUAGE sql AS $$
    SELECT left({schema}.sha256_hex(convert_to(
        consumer || E'\n' || coalesce(message_type, '') || E'\n' || coalesce(order_key, '') || E'\n', 'UTF8'
    ) || payload), 32)
$$;

-- Aborts the transaction, so that whatever the holder of a lost lease has written goes with it.
CREATE OR REPLACE FUNCTION {schema}.lease_lost() RETURNS TEXT VOLATILE LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'postack: the lease has passed to another, or the posting is settled: roll back'
        USING ERRCODE = '55000';
    RETURN NULL;
END
$$;

-- An id, a type or a key, if it keeps to the rule. The pattern finds a control character in UTF-8.
CREATE OR REPLACE FUNCTION {schema}.checked_label(field TEXT, label TEXT) RETURNS TEXT STABLE LANGUAGE plpgsql AS $$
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

CREATE OR REPLACE FUNCTION {schema}.checked_payload(field TEXT, content BYTEA) RETURNS BYTEA STABLE LANGUAGE plpgsql AS $$
DECLARE
    most BIGINT;
BEGIN
    SELECT CASE WHEN field = 'result' THEN least(p.max_payload, p.max_answer) ELSE p.max_payload END
    INTO most FROM {schema}.participant AS p WHERE p.one;
    IF octet_length(content) > most THEN
        RAISE EXCEPTION 'postack: the % has % bytes: the limit is %', field, octet_length(content), most
            USING ERRCODE = '54000';
    END IF;
    RETURN coalesce(content, ''::BYTEA);
END
$$;

CREATE OR REPLACE FUNCTION {schema}.checked_metadata(map JSONB) RETURNS TEXT STABLE LANGUAGE plpgsql AS $$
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

CREATE OR REPLACE FUNCTION {schema}.checked_time(field TEXT, moment TIMESTAMPTZ)
RETURNS TIMESTAMPTZ STABLE LANGUAGE plpgsql AS $$
BEGIN
    IF moment NOT BETWEEN '0001-01-01 00:00:00+00'::TIMESTAMPTZ AND '9999-12-31 23:59:59.999999+00'::TIMESTAMPTZ THEN
        RAISE EXCEPTION 'postack: % must be in the years 1 to 9999', field USING ERRCODE = '22023';
    END IF;
    RETURN moment;
END
$$;

CREATE OR REPLACE FUNCTION {schema}.new_id() RETURNS TEXT VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    millis TEXT := lpad(to_hex(floor(extract(epoch FROM clock_timestamp()) * 1000)::BIGINT), 12, '0');
BEGIN
    -- A UUIDv7: the time, then the random tail of a version 4.
    RETURN left(millis, 8) || '-' || right(millis, 4) || '-7' || substr(gen_random_uuid()::TEXT, 16);
END
$$;

-- What `post` does, whatever the type of its payload.
CREATE OR REPLACE FUNCTION {schema}.record_posting(
    the_consumer TEXT, the_payload BYTEA, given_id TEXT, the_type TEXT, the_metadata JSONB, the_key TEXT,
    earliest TIMESTAMPTZ, latest TIMESTAMPTZ
) RETURNS TEXT VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    the_id TEXT := coalesce({schema}.checked_label('id', given_id), {schema}.new_id());
    content BYTEA := {schema}.checked_payload('payload', the_payload);
    the_digest TEXT := {schema}.content_digest(the_consumer, the_type, the_key, content);
    moment TIMESTAMPTZ := clock_timestamp();
    stored TEXT;
BEGIN
    IF the_consumer IS NULL OR the_consumer !~ '^[a-z0-9_-]+$' OR length(the_consumer) > 63 THEN
        RAISE EXCEPTION 'postack: % is not a participant''s name: use 1 to 63 of a-z 0-9 _ -',
            quote_nullable({schema}.one_line(the_consumer, 80)) USING ERRCODE = '22023';
    END IF;
    -- A second round is for a first posting that was pruned between the two statements.
    WHILE stored IS NULL LOOP
        INSERT INTO {schema}.sent (
            id, peer, payload, digest, message_type, metadata, order_key, not_before, expires_at,
            inception_datum, last_datum, due_at, step, turn, turn_number, trail
        ) VALUES (
            the_id, the_consumer, content, the_digest, {schema}.checked_label('type', the_type),
            {schema}.checked_metadata(the_metadata), {schema}.checked_label('key', the_key),
            {schema}.checked_time('not_before', earliest), {schema}.checked_time('expires_at', latest),
            moment, moment, greatest(moment, coalesce(earliest, moment)),
            CASE WHEN the_key IS NULL THEN 'PUBLISH' ELSE 'TURN' END,
            CASE WHEN the_key IS NOT NULL THEN 'ASKED' END,
            CASE WHEN the_key IS NOT NULL THEN nextval('{schema}.counter') END,
            {schema}.entry(moment, '{me}', 'recorded', NULL)
        ) ON CONFLICT (id) DO NOTHING RETURNING digest INTO stored;
        IF stored IS NULL THEN
            SELECT m.digest INTO stored FROM {schema}.sent AS m WHERE m.id = the_id;
        END IF;
    END LOOP;
    IF stored <> the_digest THEN
        RAISE EXCEPTION 'postack: id conflict: "%" was posted before with other content', the_id USING ERRCODE = '23505';
    END IF;
    RETURN the_id;
END
$$;
