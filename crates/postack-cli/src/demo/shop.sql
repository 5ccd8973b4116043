CREATE TABLE orders (
    id      TEXT PRIMARY KEY,
    account BIGINT NOT NULL,
    amount  BIGINT NOT NULL,
    -- How often the result handler has run for it, and what it was told.
    answers BIGINT NOT NULL DEFAULT 0,
    state   TEXT NOT NULL DEFAULT 'waiting'
);

-- Each order and its posting commit together.
CREATE FUNCTION place_orders(first BIGINT, count BIGINT) RETURNS BIGINT LANGUAGE sql AS $$
    WITH placed AS (
        INSERT INTO orders (id, account, amount)
        SELECT 'order-' || n, n % 50, 100 + n * 7919 % 4900 FROM generate_series(first, first + count - 1) AS n
        RETURNING *
    )
    SELECT count(postack.post('bank', jsonb_build_object('account', account, 'amount', amount), id, 'charge')) FROM placed
$$;

CREATE FUNCTION order_answered(consumer TEXT, id TEXT, answer JSONB, message JSONB) RETURNS VOID LANGUAGE sql AS $$
    UPDATE orders SET answers = answers + 1, state = CASE message ->> 'verdict' WHEN 'OK' THEN 'paid' ELSE 'declined' END
    WHERE orders.id = order_answered.id
$$;
