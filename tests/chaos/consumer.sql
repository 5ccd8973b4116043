-- Books are only appended to, so handlers cannot deadlock. They have no unique keys, so a second run would show.
CREATE TABLE effects (
    producer TEXT NOT NULL, id TEXT NOT NULL, verdict TEXT NOT NULL, result JSONB, payload JSONB, key TEXT,
    began_at TIMESTAMPTZ NOT NULL DEFAULT now(), ended_at TIMESTAMPTZ NOT NULL DEFAULT now(), place BIGSERIAL,
    deferred_by TEXT
);
CREATE TABLE ledger (amount BIGINT NOT NULL);

-- What a handler has deferred, and the callback has yet to answer.
CREATE TABLE awaited (
    producer TEXT NOT NULL, id TEXT NOT NULL, payload JSONB NOT NULL, defer_until TIMESTAMPTZ NOT NULL,
    due_at TIMESTAMPTZ NOT NULL
);

-- What the web application has answered, and how often it was asked.
CREATE TABLE calls (
    idempotency_key TEXT PRIMARY KEY, ok BOOLEAN, result JSONB, defer_until TIMESTAMPTZ, times BIGINT NOT NULL DEFAULT 1
);
-- Every request that reached it, even one that then failed.
CREATE TABLE visits (producer TEXT NOT NULL, id TEXT NOT NULL);

-- The verdict is left to chance and no two runs give the same answer, unless the payload brings its own luck.
CREATE FUNCTION receive(
    producer TEXT, id TEXT, payload JSONB, message JSONB, OUT ok BOOLEAN, OUT result JSONB, OUT defer_until TIMESTAMPTZ
) LANGUAGE plpgsql AS $$
DECLARE
    began_at TIMESTAMPTZ := clock_timestamp();
BEGIN
    IF message ->> 'type' = 'stubborn' THEN
        PERFORM FROM postack.inbox AS i
        WHERE i.producer = receive.producer AND i.id = receive.id AND i.audit @> '[{"action": "redriven"}]';
        IF NOT FOUND THEN
            RAISE 'a failure that lasts until an operator redrives it';
        END IF;
    END IF;
    IF payload ? 'unwanted' THEN
        RAISE 'a failure that only a recall ends';
    END IF;
    IF payload ? 'defer' THEN
        defer_until := coalesce(began_at + nullif(payload ->> 'defer', 'no limit')::INTERVAL, 'infinity');
        INSERT INTO awaited VALUES (producer, id, payload, defer_until, began_at + random() * INTERVAL '0.2 seconds');
    ELSE
        ok := coalesce((payload ->> 'luck')::FLOAT8, random()) < 0.75;
        result := jsonb_build_object(
            'amount', payload -> 'amount', 'run', coalesce(payload ->> 'luck', gen_random_uuid()::TEXT)
        );
    END IF;
    IF ok THEN
        INSERT INTO ledger VALUES ((payload ->> 'amount')::BIGINT);
    END IF;
    INSERT INTO effects VALUES (
        producer, id, CASE WHEN ok THEN 'OK' WHEN NOT ok THEN 'REJECTED' ELSE 'PENDING' END, result, payload,
        message ->> 'key', began_at, clock_timestamp(), DEFAULT,
        CASE WHEN ok IS NULL THEN coalesce(message ->> 'handler', 'sql') END
    );
    IF random() < 0.0005 THEN
        RAISE 'a passing failure, after the writes';
    END IF;
END
$$;

CREATE FUNCTION receive_once(
    once TEXT, producer TEXT, id TEXT, payload JSONB, key TEXT, type TEXT,
    OUT ok BOOLEAN, OUT result JSONB, OUT defer_until TIMESTAMPTZ
) LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO calls AS c VALUES (once) ON CONFLICT (idempotency_key) DO UPDATE SET times = c.times + 1
    RETURNING c.ok, c.result, c.defer_until INTO ok, result, defer_until;
    IF ok IS NULL AND defer_until IS NULL THEN
        SELECT * INTO ok, result, defer_until
        FROM receive(producer, id, payload, jsonb_build_object('key', key, 'type', type, 'handler', 'url'));
        UPDATE calls SET ok = receive_once.ok, result = receive_once.result, defer_until = receive_once.defer_until
        WHERE idempotency_key = once;
    END IF;
END
$$;
