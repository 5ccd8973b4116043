-- What workers call, and the private functions behind `take`. Leases in both tables come from one sequence, so a receipt
-- holds in at most one, and `renew`, `snooze` and `give_up` try both.

-- `words` as one line of at most `most` characters. A long error names its cause at either end, so the middle goes.
CREATE OR REPLACE FUNCTION {schema}.one_line(words TEXT, most BIGINT) RETURNS TEXT STABLE LANGUAGE sql AS $$
    SELECT regexp_replace(
        CASE WHEN length(s.safe) <= most THEN s.safe
            ELSE left(s.safe, div(most, 3)::INT4) || '...' || right(s.safe, (most - div(most, 3) - 3)::INT4) END,
        E'[\\x01-\\x1f\\x7f]', ' ', 'g')
    -- This encoding takes any bytes, and one that is not UTF-8 would fail every claim that met it.
    FROM (SELECT CASE WHEN current_setting('server_encoding') = 'SQL_ASCII'
        THEN regexp_replace(words, E'[^\\x01-\\x7f]+', '?', 'g') ELSE words END AS safe) AS s
$$;

-- The second part of 'PEER TYPE' or 'PEER ID'.
CREATE OR REPLACE FUNCTION {schema}.after_peer(words TEXT) RETURNS TEXT IMMUTABLE LANGUAGE sql AS $$
    SELECT substr(words, strpos(words, ' ') + 1)
$$;

-- The scopes that cover a lane.
CREATE OR REPLACE FUNCTION {schema}.scopes(lane TEXT) RETURNS TEXT[] IMMUTABLE LANGUAGE sql AS $$
    SELECT ARRAY[' ', split_part(lane, ' ', 1) || ' ', ' ' || {schema}.after_peer(lane), lane]
$$;

-- The lanes of these types in which a posting is due, and is held back by no pause or limit. It leaps through the index
-- from one lane's first row to the next one's.
CREATE OR REPLACE FUNCTION {schema}.open_lanes(types TEXT[]) RETURNS TEXT[] VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    lanes TEXT[];
    has_rules BOOLEAN;
BEGIN
    SELECT EXISTS (SELECT 1 FROM {schema}.pauses WHERE side = 'inbox') OR EXISTS (SELECT 1 FROM {schema}.limits WHERE scope > '')
    INTO has_rules;
    WITH RECURSIVE heads (lane, due_at) AS (
        SELECT ''::TEXT COLLATE "C", NULL::TIMESTAMPTZ
        UNION ALL
        SELECT n.lane, n.due_at FROM heads AS h, LATERAL (
            SELECT m.peer || ' ' || coalesce(m.message_type, '') AS lane, m.due_at FROM {schema}.received AS m
            WHERE m.step = 'HANDLE' AND octet_length(m.lane) = 0 AND m.peer || ' ' || coalesce(m.message_type, '') > h.lane
            ORDER BY 1, 2 LIMIT 1
        ) AS n
    )
    SELECT array_agg(h.lane) INTO lanes FROM heads AS h
    WHERE h.due_at <= statement_timestamp() AND (types IS NULL OR {schema}.after_peer(h.lane) = ANY (types))
        AND CASE WHEN NOT has_rules THEN true
            WHEN EXISTS (SELECT 1 FROM {schema}.pauses AS p WHERE p.side = 'inbox' AND p.scope = ANY ({schema}.scopes(h.lane)))
                THEN false
            ELSE NOT EXISTS (
                SELECT 1 FROM {schema}.limit_room AS r
                WHERE r.scope = ANY ({schema}.scopes(h.lane)) AND least(r.places, r.starts) <= 0
            )
        END;
    RETURN lanes;
END
$$;

-- Locks the limits on a lane, and returns how many postings they allow beside those picked so far, which are given by
-- their lanes. It is 0 if another has one locked, and NULL if there are none.
CREATE OR REPLACE FUNCTION {schema}.lock_room(the_lane TEXT, picked TEXT[]) RETURNS BIGINT VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    locked TEXT[];
    room BIGINT;
BEGIN
    SELECT array_agg(mine.scope) INTO locked FROM (
        SELECT l.scope FROM {schema}.limits AS l WHERE l.scope = ANY ({schema}.scopes(the_lane)) FOR UPDATE SKIP LOCKED
    ) AS mine;
    -- A statement of its own sees the claim of whoever had the lock before.
    SELECT min(CASE WHEN r.scope = ANY (locked) THEN greatest(0, least(r.starts, r.places - (
        SELECT count(*) FROM unnest(picked) AS p (lane) WHERE r.scope = ANY ({schema}.scopes(p.lane))
    ))) ELSE 0 END)
    INTO room FROM {schema}.limit_room AS r WHERE r.scope = ANY ({schema}.scopes(the_lane));
    RETURN room;
END
$$;

-- Locks up to `most` of a lane's postings that are due and not yet `picked`, oldest first. Each is named 'PEER ID'.
CREATE OR REPLACE FUNCTION {schema}.lock_oldest(the_lane TEXT, most BIGINT, picked TEXT[])
RETURNS TEXT[] VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    oldest TEXT[];
BEGIN
    SELECT array_agg(due.name) INTO oldest FROM (
        SELECT m.peer || ' ' || m.id AS name FROM {schema}.received AS m
        WHERE m.step = 'HANDLE' AND octet_length(m.lane) = 0 AND m.peer || ' ' || coalesce(m.message_type, '') = the_lane
            AND m.due_at <= statement_timestamp() AND coalesce(m.deadline > statement_timestamp(), true)
            AND (SELECT r.id FROM {schema}.recalls AS r WHERE r.side = 'inbox' AND r.id = m.id AND r.peer = m.peer) IS NULL
            AND m.peer || ' ' || m.id <> ALL (picked) AND (m.lease IS NULL OR NOT (
                EXISTS (SELECT 1 FROM {schema}.instances AS i WHERE i.id > '' AND i.dead_at > now() AND m.lease = ANY (i.leases))
                OR (SELECT r.lease FROM {schema}.renewals AS r WHERE r.lease = m.lease AND r.ends_at > now()) IS NOT NULL
            ))
        ORDER BY m.due_at LIMIT most FOR UPDATE SKIP LOCKED
    ) AS due;
    RETURN coalesce(oldest, ARRAY[]::TEXT[]);
END
$$;

-- Where a round begins, from 0 to `places` - 1. Each round goes on by `stride` / 2^31 of the circle, which stands for an
-- irrational number. That spreads rounds evenly, and also every second or tenth one, so callers that ask for different
-- things in a fixed pattern starve no lane.
CREATE OR REPLACE FUNCTION {schema}.spread(round_number BIGINT, stride BIGINT, places BIGINT)
RETURNS BIGINT IMMUTABLE LANGUAGE sql AS $$
    SELECT (((round_number % 2147483648) * stride) % 2147483648 * places) >> 31
$$;

-- Locks up to `n` postings and names them. Turns go round the peers, and each peer's turns round its lanes. The turns
-- that a lane cannot use are dealt again among the others.
CREATE OR REPLACE FUNCTION {schema}.pick(n BIGINT, types TEXT[]) RETURNS TEXT[] VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    wanted BIGINT := least(greatest(coalesce(n, 0), 0), 1000);
    lanes TEXT[] := {schema}.open_lanes(types);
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
            round_number := nextval('{schema}.takes');
            SELECT array_agg(d.lane), array_agg(d.share) INTO dealt, shares FROM (
                SELECT l.lane, count(*) AS share FROM (
                    SELECT u.lane, dense_rank() OVER (ORDER BY split_part(u.lane, ' ', 1)) - 1 AS peer_number,
                        row_number() OVER (PARTITION BY split_part(u.lane, ' ', 1) ORDER BY u.lane) - 1 AS lane_number,
                        count(*) OVER (PARTITION BY split_part(u.lane, ' ', 1)) AS peers_lanes
                    FROM unnest(lanes) AS u (lane)
                ) AS l,
                (SELECT count(DISTINCT split_part(u.lane, ' ', 1)) AS peers FROM unnest(lanes) AS u (lane)) AS p,
                generate_series(0::BIGINT, wanted - cardinality(picked) - 1) AS t (turn)
                WHERE l.peer_number = ({schema}.spread(round_number, 1327217885, p.peers) + t.turn) % p.peers
                    AND l.lane_number
                        = ({schema}.spread(round_number, 889516851, l.peers_lanes) + div(t.turn, p.peers)::BIGINT) % l.peers_lanes
                GROUP BY l.lane ORDER BY min(t.turn)
            ) AS d;
        END IF;
        FOR place IN 1 .. cardinality(dealt) LOOP
            room := {schema}.lock_room(dealt[place], picked_lanes);
            more := {schema}.lock_oldest(dealt[place], least(shares[place], coalesce(room, wanted)), picked);
            IF room IS NOT NULL AND cardinality(more) > 0 THEN
                UPDATE {schema}.limits AS l
                SET next_at = r.open_at + cardinality(more)::FLOAT8 * l.spacing * INTERVAL '1 second'
                FROM {schema}.limit_room AS r
                WHERE l.scope = ANY ({schema}.scopes(dealt[place])) AND r.scope = l.scope;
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

-- Leases the postings that were picked. One whose lease has run out twice may be what kills its workers. It is handed
-- out alone, and its attempt counts from the start, so that it becomes a dead letter and those taken with it do not.
CREATE OR REPLACE FUNCTION {schema}.hand_out(picked TEXT[]) RETURNS TABLE (
    receipt TEXT, producer TEXT, id TEXT, type TEXT, payload BYTEA, metadata JSONB, key TEXT, attempt BIGINT,
    expires_at TIMESTAMPTZ, lease_ends_at TIMESTAMPTZ, idempotency_key TEXT, inception_datum TIMESTAMPTZ, replays BIGINT
) VOLATILE LANGUAGE sql AS $$
    WITH due AS MATERIALIZED (
        SELECT m.id, m.peer, m.attempts, m.lapses + CASE WHEN m.lease IS NULL THEN 0 ELSE 1 END AS lapses
        FROM unnest(picked) AS p (name) JOIN {schema}.received AS m
            ON m.id = {schema}.after_peer(p.name) AND m.peer = split_part(p.name, ' ', 1)
        ORDER BY m.due_at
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

CREATE OR REPLACE FUNCTION {schema}.take(n BIGINT DEFAULT 1) RETURNS TABLE (
    receipt TEXT, producer TEXT, id TEXT, type TEXT, payload BYTEA, metadata JSONB, key TEXT, attempt BIGINT,
    expires_at TIMESTAMPTZ, lease_ends_at TIMESTAMPTZ, idempotency_key TEXT, inception_datum TIMESTAMPTZ, replays BIGINT
) VOLATILE SECURITY DEFINER LANGUAGE sql AS $$
    SELECT * FROM {schema}.hand_out({schema}.pick(n, NULL))
$$;

CREATE OR REPLACE FUNCTION {schema}.take(n BIGINT, types TEXT[]) RETURNS TABLE (
    receipt TEXT, producer TEXT, id TEXT, type TEXT, payload BYTEA, metadata JSONB, key TEXT, attempt BIGINT,
    expires_at TIMESTAMPTZ, lease_ends_at TIMESTAMPTZ, idempotency_key TEXT, inception_datum TIMESTAMPTZ, replays BIGINT
) VOLATILE SECURITY DEFINER LANGUAGE sql AS $$
    SELECT * FROM {schema}.hand_out({schema}.pick(n, types))
$$;

REVOKE EXECUTE ON FUNCTION {schema}.take(BIGINT, TEXT[]) FROM PUBLIC;

-- A lease that has run out can be renewed until another takes the posting, unless it has given up a place under a limit.
CREATE OR REPLACE FUNCTION {schema}.renew(receipt TEXT)
RETURNS TIMESTAMPTZ VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
DECLARE
    new_end TIMESTAMPTZ;
BEGIN
    INSERT INTO {schema}.renewals (lease, ends_at)
    SELECT m.lease, clock_timestamp() + p.lease FROM {schema}.received AS m, {schema}.participant AS p
    WHERE p.one AND m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt AND (
        m.due_at > clock_timestamp()
        OR (SELECT r.lease FROM {schema}.renewals AS r WHERE r.lease = m.lease AND r.ends_at > clock_timestamp()) IS NOT NULL
        OR NOT EXISTS (
            SELECT 1 FROM {schema}.limits AS l
            WHERE l.scope = ANY ({schema}.scopes(m.peer || ' ' || coalesce(m.message_type, ''))) AND l.at_once IS NOT NULL
        )
    ) FOR UPDATE OF m
    ON CONFLICT (lease) DO UPDATE SET ends_at = excluded.ends_at RETURNING ends_at INTO new_end;
    IF new_end IS NULL THEN
        INSERT INTO {schema}.renewals (lease, ends_at)
        SELECT m.lease, clock_timestamp() + p.result_lease FROM {schema}.sent AS m, {schema}.participant AS p
        WHERE p.one AND m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
        FOR UPDATE OF m
        ON CONFLICT (lease) DO UPDATE SET ends_at = excluded.ends_at RETURNING ends_at INTO new_end;
    END IF;
    IF new_end IS NULL THEN
        RETURN {schema}.lease_lost()::TIMESTAMPTZ;
    END IF;
    RETURN new_end;
END
$$;

-- A delay that `snooze` can take. One that is negative means now.
CREATE OR REPLACE FUNCTION {schema}.checked_delay(delay INTERVAL) RETURNS INTERVAL IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
    IF delay IS NULL OR extract(epoch FROM delay) > 366 * 86400 THEN
        RAISE EXCEPTION 'postack: the delay is %: use at most a year', coalesce(delay::TEXT, 'NULL') USING ERRCODE = '22023';
    END IF;
    RETURN greatest(delay, INTERVAL '0 seconds');
END
$$;

-- Returns when the posting is due again, or NULL if the lease has passed to another. A suspect gets back the attempt
-- that `take` has counted.
CREATE OR REPLACE FUNCTION {schema}.snooze(receipt TEXT, delay INTERVAL)
RETURNS TIMESTAMPTZ VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
DECLARE
    moment TIMESTAMPTZ := clock_timestamp();
    wakes_at TIMESTAMPTZ := moment + {schema}.checked_delay(delay);
    snoozed TEXT := {schema}.entry(
        moment, '{me}', 'snoozed', 'until ' || to_char(wakes_at AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"'));
    stored TIMESTAMPTZ;
BEGIN
    UPDATE {schema}.received AS m SET
        attempts = m.attempts - CASE WHEN m.lapses >= 2 THEN 1 ELSE 0 END, lease = NULL, last_error = NULL, due_at = wakes_at,
        trail = {schema}.noted(m.trail, snoozed)
    WHERE m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    RETURNING m.due_at INTO stored;
    IF stored IS NULL THEN
        UPDATE {schema}.sent AS m SET
            attempts = m.attempts - CASE WHEN m.lapses >= 2 THEN 1 ELSE 0 END, lease = NULL, last_error = NULL, due_at = wakes_at,
            trail = {schema}.noted(m.trail, snoozed)
        WHERE m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
        RETURNING m.due_at INTO stored;
    END IF;
    RETURN stored;
END
$$;

REVOKE EXECUTE ON FUNCTION {schema}.snooze(TEXT, INTERVAL) FROM PUBLIC;

-- Returns the new `delivery`, or NULL if the lease has passed to another. `has_acted` says that the attempt may have left
-- effects, so the posting can neither expire nor be recalled.
CREATE OR REPLACE FUNCTION {schema}.give_up(receipt TEXT, error TEXT, has_acted BOOLEAN DEFAULT false)
RETURNS TEXT VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
DECLARE
    cause TEXT := coalesce(nullif({schema}.one_line(error, 1000), ''), 'the worker gave no cause');
    moment TIMESTAMPTZ := clock_timestamp();
    stored TEXT;
BEGIN
    UPDATE {schema}.received AS m SET
        attempts = m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END, lease = NULL, last_error = cause,
        step = 'DEAD_HANDLE', lane = 'new', due_at = moment, deadline = NULL,
        began_outside = m.began_outside OR coalesce(has_acted, true),
        trail = {schema}.noted(m.trail, {schema}.entry(moment, '{me}', 'dead_letter', {schema}.one_line(cause, 400)))
    WHERE m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    RETURNING 'DEAD_LETTER' INTO stored;
    IF stored IS NULL THEN
        RETURN {schema}.record_result_failure(receipt, error, true);
    END IF;
    RETURN stored;
END
$$;

REVOKE EXECUTE ON FUNCTION {schema}.give_up(TEXT, TEXT, BOOLEAN) FROM PUBLIC;

-- In place of `fail`, for a payload that no attempt could read. Returns NULL if the lease has passed to another.
CREATE OR REPLACE FUNCTION {schema}.reject_payload(receipt TEXT, error TEXT)
RETURNS TEXT VOLATILE SECURITY DEFINER LANGUAGE plpgsql AS $$
DECLARE
    cause TEXT := nullif({schema}.one_line(error, 400), '');
    moment TIMESTAMPTZ := clock_timestamp();
    stored TEXT;
BEGIN
    UPDATE {schema}.received AS m SET
        processing = 'REJECTED', reason = 'bad_payload', answer = ''::BYTEA, settled_at = moment,
        attempts = m.attempts + CASE WHEN m.lapses >= 2 THEN 0 ELSE 1 END,
        step = 'PUBLISH', due_at = moment, lease = NULL, deadline = NULL, last_error = cause,
        trail = {schema}.noted(m.trail, {schema}.entry(moment, '{me}', 'bad_payload', cause))
    WHERE m.id = {schema}.receipt_id(receipt) AND m.lease::TEXT || ':' || m.peer || ':' || m.id = receipt
    RETURNING m.processing INTO stored;
    RETURN stored;
END
$$;

REVOKE EXECUTE ON FUNCTION {schema}.reject_payload(TEXT, TEXT) FROM PUBLIC;

-- `snooze` and `give_up` for a handler function, which has no receipt. They raise an error that the instance knows by its code.
CREATE OR REPLACE FUNCTION {schema}.snooze(delay INTERVAL) RETURNS BOOLEAN VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    seconds TEXT := extract(epoch FROM {schema}.checked_delay(delay))::TEXT;
BEGIN
    RAISE EXCEPTION 'postack: snoozed: only a handler function can call snooze without a receipt'
        USING ERRCODE = 'PA002', DETAIL = seconds;
    RETURN NULL;
END
$$;

CREATE OR REPLACE FUNCTION {schema}.give_up(error TEXT) RETURNS BOOLEAN VOLATILE LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION '%', coalesce(nullif(error, ''), 'the handler gave no cause') USING ERRCODE = 'PA003';
    RETURN NULL;
END
$$;
