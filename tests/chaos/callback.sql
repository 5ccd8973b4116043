-- The callback's own write, made in the transaction of its answer. It has no unique key, so a second one would show.
CREATE TABLE callbacks (
    producer TEXT NOT NULL, id TEXT NOT NULL, verdict TEXT NOT NULL, result JSONB, at TIMESTAMPTZ NOT NULL,
    was_dead BOOLEAN NOT NULL, defer_until TIMESTAMPTZ
);
CREATE INDEX ON callbacks (id);

-- What came of each try to answer: 'accepted', 'rolled back', or the SQLSTATE of the refusal.
CREATE TABLE tries (producer TEXT NOT NULL, id TEXT NOT NULL, kind TEXT NOT NULL, outcome TEXT NOT NULL);

-- The callback waits for a short limit to make a dead letter, and for a close deadline to pass.
CREATE VIEW due_answers AS
SELECT a.producer, a.id, a.payload FROM awaited AS a
WHERE a.due_at <= now() AND (
    SELECT (a.defer_until > now() + '1 minute' OR i.delivery <> 'DEFERRED')
        AND coalesce(i.expires_at NOT BETWEEN now() - INTERVAL '0.3 seconds' AND now() + '1 second', true)
    FROM postack.inbox AS i WHERE i.producer = a.producer AND i.id = a.id
) IS NOT FALSE;

-- No handler gives such an answer. Only the same luck gives the same answer again, and a rival's differs in any case.
CREATE FUNCTION call_back(kind TEXT, producer TEXT, id TEXT, payload JSONB) RETURNS TEXT LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    ok BOOLEAN := coalesce((payload ->> 'luck')::FLOAT8, random()) < 0.75;
    result JSONB := jsonb_build_object(
        'amount', payload -> 'amount', 'rival', kind = 'rival',
        'callback', coalesce(payload ->> 'luck', gen_random_uuid()::TEXT)
    );
    was_dead BOOLEAN := EXISTS (
        SELECT FROM postack.inbox AS i
        WHERE i.producer = producer AND i.id = id AND i.delivery = 'DEAD_LETTER' AND i.deferred_at IS NOT NULL
    );
    defer_until TIMESTAMPTZ;
    outcome TEXT := 'accepted';
BEGIN
    BEGIN
        IF kind = 'repeat' THEN
            PERFORM postack.answer(producer, id, c.verdict = 'OK', c.result)
            FROM callbacks AS c WHERE c.producer = producer AND c.id = id;
        ELSE
            PERFORM postack.answer(producer, id, ok, result);
            DELETE FROM awaited AS a WHERE a.producer = producer AND a.id = id RETURNING a.defer_until INTO defer_until;
            INSERT INTO callbacks VALUES (
                producer, id, CASE WHEN ok THEN 'OK' ELSE 'REJECTED' END, result,
                clock_timestamp(), was_dead, defer_until
            );
            INSERT INTO ledger SELECT (payload ->> 'amount')::BIGINT WHERE ok;
        END IF;
    EXCEPTION WHEN object_in_use OR unique_violation OR no_data_found THEN
        outcome := SQLSTATE;
    END;
    -- Trying again helps only an answer that was too early.
    IF kind = 'due' AND outcome IN ('23505', 'P0002') THEN
        DELETE FROM awaited AS a WHERE a.producer = producer AND a.id = id;
    END IF;
    INSERT INTO tries VALUES (producer, id, kind, outcome);
    RETURN outcome;
END
$$;
