-- Books are only appended to, so handlers cannot deadlock. They have no unique keys, so a second run would show.
CREATE TABLE effects (
    producer TEXT NOT NULL, id TEXT NOT NULL, verdict TEXT NOT NULL, result JSONB, payload JSONB, key TEXT,
    began_at TIMESTAMPTZ NOT NULL DEFAULT now(), ended_at TIMESTAMPTZ NOT NULL DEFAULT now(), place BIGSERIAL
);
CREATE TABLE ledger (amount BIGINT NOT NULL);

-- The verdict is left to chance, and no two runs give the same answer.
CREATE FUNCTION receive(producer TEXT, id TEXT, payload JSONB, message JSONB, OUT ok BOOLEAN, OUT result JSONB)
LANGUAGE plpgsql AS $$
DECLARE
    began_at TIMESTAMPTZ := clock_timestamp();
BEGIN
    ok := random() < 0.75;
    result := jsonb_build_object('amount', payload -> 'amount', 'run', gen_random_uuid());
    IF ok THEN
        INSERT INTO ledger VALUES ((payload ->> 'amount')::BIGINT);
    END IF;
    INSERT INTO effects VALUES (
        producer, id, CASE WHEN ok THEN 'OK' ELSE 'REJECTED' END, result, payload, message ->> 'key',
        began_at, clock_timestamp()
    );
    IF random() < 0.0005 THEN
        RAISE 'a passing failure, after the writes';
    END IF;
END
$$;
