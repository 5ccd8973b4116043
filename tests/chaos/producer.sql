-- Books are only appended to, so handlers cannot deadlock. They have no unique keys, so a second run would show.
CREATE TABLE transfers (id TEXT NOT NULL, consumer TEXT NOT NULL, amount BIGINT NOT NULL, payload JSONB NOT NULL);
CREATE TABLE ledger (amount BIGINT NOT NULL);
CREATE TABLE answers (consumer TEXT NOT NULL, id TEXT NOT NULL, verdict TEXT NOT NULL, result JSONB NOT NULL);

CREATE TABLE progress AS SELECT 0::BIGINT AS sent;

-- Every producer uses the same ids, and sends a given id to the same consumer.
CREATE FUNCTION send(n BIGINT, consumers TEXT[]) RETURNS VOID LANGUAGE plpgsql AS $$
DECLARE
    id TEXT := 'transfer-' || n;
    consumer TEXT := consumers[1 + n % cardinality(consumers)];
    amount BIGINT := 1 + floor(random() * 10000);
    payload JSONB := jsonb_build_object('amount', amount);
BEGIN
    INSERT INTO transfers VALUES (id, consumer, amount, payload);
    INSERT INTO ledger VALUES (-amount);
    PERFORM postack.post(consumer, payload, id);
END
$$;

-- Safe to repeat after a commit whose outcome is unknown: the lock waits for that outcome, and the row tells it.
CREATE FUNCTION send_up_to(last BIGINT, consumers TEXT[]) RETURNS VOID LANGUAGE plpgsql AS $$
DECLARE
    done BIGINT;
BEGIN
    SELECT sent INTO STRICT done FROM progress FOR UPDATE;
    PERFORM send(n, consumers) FROM generate_series(done + 1, last) AS n;
    UPDATE progress SET sent = greatest(sent, last);
END
$$;

-- A rejection's answer says what to refund, so the books balance only if the right answer arrives.
CREATE FUNCTION answered(consumer TEXT, id TEXT, result JSONB, message JSONB) RETURNS VOID LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO answers VALUES (consumer, id, message ->> 'verdict', result);
    IF message ->> 'verdict' = 'REJECTED' THEN
        INSERT INTO ledger VALUES ((result ->> 'amount')::BIGINT);
    END IF;
    IF random() < 0.0005 THEN
        RAISE 'a passing failure, after the writes';
    END IF;
END
$$;
