-- Books are only appended to, so handlers cannot deadlock. They have no unique keys, so a second run would show.
CREATE TABLE transfers (
    id TEXT NOT NULL, consumer TEXT NOT NULL, amount BIGINT NOT NULL, payload JSONB NOT NULL, key TEXT,
    place BIGINT NOT NULL, posted_at TIMESTAMPTZ NOT NULL, not_before TIMESTAMPTZ, expires_at TIMESTAMPTZ,
    poster BIGINT NOT NULL
);
CREATE INDEX ON transfers (id);
CREATE TABLE ledger (amount BIGINT NOT NULL);
CREATE TABLE answers (
    consumer TEXT NOT NULL, id TEXT NOT NULL, verdict TEXT NOT NULL, result JSONB, key TEXT, reason TEXT,
    pruned BOOLEAN NOT NULL, replays BIGINT NOT NULL
);

-- Transfers that are still to be cancelled, and what `cancel` said of the others.
CREATE TABLE regrets (id TEXT NOT NULL, poster BIGINT NOT NULL, due_at TIMESTAMPTZ NOT NULL);
CREATE TABLE cancels (id TEXT NOT NULL, cancelled BOOLEAN NOT NULL);

-- Transfers that are still to be recalled, and what `recall` said of the others. NULL is for the `recall` command.
CREATE TABLE doubts (id TEXT NOT NULL, poster BIGINT NOT NULL, due_at TIMESTAMPTZ NOT NULL, once_out BOOLEAN NOT NULL);
CREATE TABLE recalls (id TEXT NOT NULL, said TEXT);

-- Whom this producer posts to in turn, whether their server fails over, and whether their handler is a URL.
CREATE TABLE consumers (place BIGINT NOT NULL, name TEXT NOT NULL, forgets BOOLEAN NOT NULL, outside BOOLEAN NOT NULL);
CREATE TABLE progress (poster BIGINT PRIMARY KEY, sent BIGINT NOT NULL);

-- The verdicts that consumers lost in failovers, as found on their old primaries. Only the checker reads it.
CREATE TABLE forgotten (consumer TEXT NOT NULL, id TEXT NOT NULL, verdict TEXT NOT NULL, result TEXT, reason TEXT);

-- Four in a row share a key, so that they compete for it however many keys there are.
CREATE FUNCTION key_of(n BIGINT, keys BIGINT) RETURNS BIGINT LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN n % 5 = 0 THEN n / 20 % keys END
$$;

-- An even key has one poster, so that all of its postings have an order. An odd key is shared by all posters.
CREATE FUNCTION poster_of(n BIGINT, keys BIGINT, posters BIGINT) RETURNS BIGINT LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN key_of(n, keys) % 2 = 0 THEN key_of(n, keys) ELSE n / 10 END % posters
$$;

-- Every producer uses the same ids. The moduli are coprime, so keys, schedules, deadlines, cancels, deferrals and
-- recalls also meet in one posting.
CREATE FUNCTION send(n BIGINT, poster BIGINT, keys BIGINT) RETURNS VOID LANGUAGE plpgsql AS $$
DECLARE
    id TEXT := 'transfer-' || n;
    key TEXT := 'key-' || key_of(n, keys);
    addressee consumers := (
        SELECT c FROM consumers AS c WHERE c.place = coalesce(key_of(n, keys), n) % (SELECT count(*) FROM consumers)
    );
    consumer TEXT := addressee.name;
    amount BIGINT := 1 + floor(random() * 10000);
    -- With its luck in it, a posting that is forgotten and handled again must get the same verdict.
    luck FLOAT8 := CASE WHEN addressee.forgets AND n % 11 <> 0 THEN random() END;
    -- For how long its handler is to defer it. The short limit makes a dead letter.
    defer TEXT := CASE WHEN n % 13 = 6
        THEN (ARRAY['no limit', '0.1 seconds', '1 hour', 'no limit'])[1 + n / 13 % 4]
    END;
    -- No posting is both cancelled and recalled, so that each function can be held to its word.
    recall TEXT := CASE WHEN n % 17 = 9 AND n % 41 <> 3
        THEN (ARRAY['late', 'at once', 'racing', 'by command', 'racing', 'by command'])[1 + n / 17 % 6]
    END;
    -- A consumer that keeps up is too quick for a recall, so some postings fail until theirs comes.
    unwanted BOOLEAN := recall IS NOT NULL AND n / 17 % 12 IN (3, 6) AND key IS NULL AND NOT addressee.outside;
    payload JSONB := jsonb_strip_nulls(
        jsonb_build_object('amount', amount, 'luck', luck, 'defer', defer, 'unwanted', nullif(unwanted, false))
    );
    -- A URL's failed call may have acted, so there the recall of a failing posting must be refused.
    type TEXT := CASE
        WHEN recall = 'by command' THEN 'regretted'
        WHEN n % 499 = 8 OR recall = 'late' AND key IS NULL AND addressee.outside THEN 'stubborn'
    END;
    moment TIMESTAMPTZ := clock_timestamp();
    not_before TIMESTAMPTZ := CASE WHEN n % 47 = 1 THEN moment + (0.2 + random()) * INTERVAL '1 second' END;
    -- Of four deadlines two cannot be met, one is close and one is far. One that passes after a call to a URL would
    -- rightly make a dead letter. Some more deadlines pass while their posting is deferred.
    expires_at TIMESTAMPTZ := CASE
        WHEN addressee.outside THEN NULL
        WHEN n % 43 = 2 THEN moment + (ARRAY[0, 2 * random(), 0, 3600])[1 + n / 43 % 4] * INTERVAL '1 second'
        WHEN defer IS NOT NULL AND n / 13 % 4 = 3 AND key IS NULL THEN moment + INTERVAL '1 second'
    END;
BEGIN
    INSERT INTO transfers VALUES (id, consumer, amount, payload, key, n, moment, not_before, expires_at, poster);
    INSERT INTO ledger VALUES (-amount);
    PERFORM postack.post(consumer, payload, id, type, key => key, not_before => not_before, expires_at => expires_at);
    -- Ahead of the relay, in a close race with it, or well behind it.
    IF n % 41 = 3 AND n / 41 % 4 = 0 THEN
        INSERT INTO cancels VALUES (id, postack.cancel(id));
    ELSIF n % 41 = 3 THEN
        INSERT INTO regrets
        VALUES (id, poster, moment + (ARRAY[0, 0.1 * random(), 1])[n / 41 % 4] * INTERVAL '1 second');
    END IF;
    IF recall IN ('at once', 'by command') THEN
        INSERT INTO recalls VALUES (id, CASE WHEN recall = 'at once' THEN postack.recall(id) END);
    ELSIF recall IS NOT NULL THEN
        INSERT INTO doubts VALUES (
            id, poster, moment + CASE recall WHEN 'late' THEN 1 ELSE 0.2 END * random() * INTERVAL '1 second', unwanted
        );
    END IF;
END
$$;

-- Safe to repeat after a commit whose outcome is unknown: the lock waits for that outcome, and the row tells it.
CREATE FUNCTION send_up_to(me BIGINT, posters BIGINT, last BIGINT, keys BIGINT) RETURNS VOID LANGUAGE plpgsql AS $$
DECLARE
    done BIGINT;
BEGIN
    INSERT INTO progress VALUES (me, 0) ON CONFLICT DO NOTHING;
    SELECT sent INTO STRICT done FROM progress WHERE poster = me FOR UPDATE;
    PERFORM send(n, me, keys) FROM generate_series(done + 1, last) AS n WHERE poster_of(n, keys, posters) = me;
    UPDATE progress SET sent = last WHERE poster = me AND sent < last;
END
$$;

-- Returns whether any are left for later.
CREATE FUNCTION cancel_due(me BIGINT) RETURNS BOOLEAN LANGUAGE plpgsql AS $$
DECLARE
    regretted TEXT;
BEGIN
    FOR regretted IN DELETE FROM regrets WHERE poster = me AND due_at <= now() RETURNING id LOOP
        BEGIN
            INSERT INTO cancels VALUES (regretted, postack.cancel(regretted));
        EXCEPTION WHEN no_data_found THEN
            -- It is answered and pruned. If not, the checker finds it lost.
            INSERT INTO cancels VALUES (regretted, false);
        END;
    END LOOP;
    RETURN EXISTS (SELECT FROM regrets WHERE poster = me);
END
$$;

-- Returns whether any are left for later.
CREATE FUNCTION recall_due(me BIGINT) RETURNS BOOLEAN LANGUAGE plpgsql AS $$
DECLARE
    doubted TEXT;
BEGIN
    FOR doubted IN DELETE FROM doubts AS d WHERE poster = me AND due_at <= now()
        AND NOT (once_out AND EXISTS (SELECT FROM postack.outbox AS o WHERE o.id = d.id AND o.ack = 'NACKED'))
        RETURNING id
    LOOP
        BEGIN
            INSERT INTO recalls VALUES (doubted, postack.recall(doubted));
        EXCEPTION WHEN no_data_found THEN
            -- It is answered and pruned. If not, the checker finds it lost.
            INSERT INTO recalls VALUES (doubted, 'SETTLED');
        END;
    END LOOP;
    RETURN EXISTS (SELECT FROM doubts WHERE poster = me);
END
$$;

-- A rejection's answer says what to refund, so the books balance only if the right answer arrives. An expired,
-- cancelled, recalled or pruned one has no answer, and is refunded from the transfer.
CREATE FUNCTION answered(consumer TEXT, id TEXT, result JSONB, message JSONB) RETURNS VOID LANGUAGE plpgsql AS $$
DECLARE
    pruned BOOLEAN := (SELECT o.result_pruned FROM postack.outbox AS o WHERE o.id = answered.id);
BEGIN
    INSERT INTO answers VALUES (
        consumer, id, message ->> 'verdict', result, message ->> 'key', message ->> 'reason', pruned,
        (message ->> 'replays')::BIGINT
    );
    IF message ->> 'verdict' = 'REJECTED' AND (pruned OR message ->> 'reason' IS NOT NULL) THEN
        INSERT INTO ledger SELECT t.amount FROM transfers AS t WHERE t.id = answered.id;
    ELSIF message ->> 'verdict' = 'REJECTED' THEN
        INSERT INTO ledger VALUES ((result ->> 'amount')::BIGINT);
    END IF;
    IF random() < 0.0005 THEN
        RAISE 'a passing failure, after the writes';
    END IF;
END
$$;
