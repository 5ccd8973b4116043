CREATE TABLE accounts (id BIGINT PRIMARY KEY, opening BIGINT NOT NULL, balance BIGINT NOT NULL);

-- Every tenth account runs dry early. The others never do.
INSERT INTO accounts SELECT n, funds, funds
FROM generate_series(0, 49) AS n, LATERAL (SELECT CASE WHEN n % 10 = 0 THEN 50000 ELSE 1000000000 END) AS f (funds);

-- No unique key: a posting that was handled twice would show.
CREATE TABLE debits (posting TEXT NOT NULL, amount BIGINT NOT NULL);

CREATE FUNCTION charge(producer TEXT, posting TEXT, payment JSONB, OUT ok BOOLEAN, OUT result JSONB) LANGUAGE plpgsql AS $$
DECLARE
    due BIGINT := payment ->> 'amount';
    funds BIGINT;
BEGIN
    SELECT balance INTO funds FROM accounts WHERE id = (payment ->> 'account')::BIGINT FOR UPDATE;
    IF funds IS NULL THEN
        RAISE EXCEPTION 'there is no account %', payment ->> 'account';
    END IF;
    ok := funds >= due;
    IF ok THEN
        UPDATE accounts SET balance = balance - due WHERE id = (payment ->> 'account')::BIGINT;
        INSERT INTO debits VALUES (posting, due);
        result := jsonb_build_object('balance', funds - due);
    ELSE
        result := jsonb_build_object('error', 'insufficient funds', 'balance', funds, 'amount', due);
    END IF;
END
$$;
