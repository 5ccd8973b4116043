-- Private functions.

-- Whose schema this is. The library checks it, since a caller may hand it a transaction on any database.
CREATE OR REPLACE FUNCTION {schema}.participant_name() RETURNS TEXT IMMUTABLE LANGUAGE sql AS $$
    SELECT '{me}'::TEXT
$$;

-- The same check for a statement that the caller's own driver runs, where only an error is sure to be noticed.
CREATE OR REPLACE FUNCTION {schema}.checked_participant(expected TEXT) RETURNS BOOLEAN STABLE LANGUAGE plpgsql AS $$
BEGIN
    IF expected <> '{me}' THEN
        RAISE EXCEPTION 'postack: this transaction is on the database of {me}, not of %', expected USING ERRCODE = '3D000';
    END IF;
    RETURN true;
END
$$;

-- Undoes what a handler has done to its session, between two messages of one batch, and then sets `kept` again.
-- It returns `passed`, so that a statement can make the handler's next call depend on it.
-- Deferred triggers run first, under the role and the settings of the handler that set them off.
-- A level of synchronous_commit that a handler has asked for holds for the whole transaction.
CREATE OR REPLACE FUNCTION {schema}.reset_session(passed TEXT, kept JSONB) RETURNS TEXT VOLATILE LANGUAGE plpgsql AS $$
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

-- Wakes the instances that publish from the table `queue`, if they sleep. It is always true.
--
-- A transaction that notifies holds a lock of the whole cluster through its commit, so this notifies only when it must.
-- An instance takes the advisory lock before it sleeps, and cannot while any transaction shares it.
CREATE OR REPLACE FUNCTION {schema}.wake(queue REGCLASS) RETURNS BOOLEAN VOLATILE LANGUAGE sql AS $$
    SELECT CASE WHEN pg_try_advisory_xact_lock_shared(1886352244, queue::OID::INT4) THEN true
        ELSE pg_notify('postack', queue::OID::TEXT) IS NOT NULL END
$$;

-- A number that puts a posting last in line for its key. A move of the database can leave the sequence behind the rows,
-- and it is then caught up. Under SERIALIZABLE the look would make posters conflict, so there an instance's start does it.
CREATE OR REPLACE FUNCTION {schema}.next_turn(the_consumer TEXT, the_key TEXT) RETURNS BIGINT VOLATILE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off LANGUAGE plpgsql AS $$
DECLARE
    last_in_line BIGINT;
    number BIGINT;
BEGIN
    IF current_setting('transaction_isolation') <> 'serializable' THEN
        SELECT m.turn_number INTO last_in_line FROM {schema}.sent AS m
        WHERE m.peer = the_consumer AND m.order_key = the_key AND m.turn IN ('ASKED', 'WAITING')
        ORDER BY m.turn_number DESC LIMIT 1;
    END IF;
    number := nextval('{schema}.counter');
    RETURN CASE WHEN number <= last_in_line THEN setval('{schema}.counter', last_in_line + 1) ELSE number END;
END
$$;

-- The settings keep a plan that was made on an empty table from scanning a full one. They cost too much to put on `post`.
CREATE OR REPLACE FUNCTION {schema}.stored_digest(the_id TEXT) RETURNS TEXT VOLATILE
SET enable_seqscan = off SET enable_bitmapscan = off LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT m.digest FROM {schema}.sent AS m WHERE m.id = the_id);
END
$$;

-- Records a posting that has been checked, unless its id is taken. Returns the digest that the outbox holds for that id.
CREATE OR REPLACE FUNCTION {schema}.store_posting(
    the_id TEXT, the_consumer TEXT, the_payload BYTEA, the_digest TEXT, the_type TEXT, the_metadata TEXT, the_key TEXT,
    earliest TIMESTAMPTZ, latest TIMESTAMPTZ
) RETURNS TEXT VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    moment TIMESTAMPTZ := clock_timestamp();
    place BIGINT;
    stored TEXT;
BEGIN
    IF the_key IS NOT NULL THEN
        place := {schema}.next_turn(the_consumer, the_key);
    END IF;
    -- A second round is for a first posting that was pruned between the two statements.
    LOOP
        INSERT INTO {schema}.sent (
            id, peer, payload, digest, message_type, metadata, order_key, not_before, expires_at,
            inception_datum, last_datum, due_at, step, turn, turn_number, trail
        ) VALUES (
            the_id, the_consumer, the_payload, the_digest, the_type, the_metadata, the_key, earliest, latest,
            moment, moment, greatest(moment, earliest), CASE WHEN the_key IS NULL THEN 'PUBLISH' ELSE 'TURN' END,
            CASE WHEN the_key IS NOT NULL THEN 'ASKED' END, place, {schema}.entry(moment, '{me}', 'recorded', NULL)
        ) ON CONFLICT (id) DO NOTHING;
        IF FOUND AND {schema}.wake('{schema}.sent') THEN
            RETURN the_digest;
        END IF;
        stored := {schema}.stored_digest(the_id);
        IF stored IS NOT NULL THEN
            RETURN stored;
        END IF;
    END LOOP;
END
$$;

-- What `post` does, whatever the type of its payload.
CREATE OR REPLACE FUNCTION {schema}.record_posting(
    the_consumer TEXT, the_payload BYTEA, given_id TEXT, the_type TEXT, the_metadata JSONB, the_key TEXT,
    earliest TIMESTAMPTZ, latest TIMESTAMPTZ
) RETURNS TEXT VOLATILE LANGUAGE plpgsql AS $$
DECLARE
    the_id TEXT := coalesce(given_id, {schema}.new_id());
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
        INSERT INTO {schema}.sent (id, peer, payload, digest, message_type, inception_datum, last_datum, due_at, step, trail)
        SELECT the_id, the_consumer, the_payload, {schema}.content_digest(the_consumer, the_type, NULL, the_payload),
            the_type, moment, moment, moment, 'PUBLISH', {schema}.entry(moment, '{me}', 'recorded', NULL)
        FROM {schema}.participant AS p WHERE octet_length(the_payload) <= p.max_payload
        ON CONFLICT (id) DO NOTHING;
        IF FOUND AND {schema}.wake('{schema}.sent') THEN
            RETURN the_id;
        END IF;
    END IF;
    the_id := {schema}.checked_label('id', the_id);
    the_payload := {schema}.checked_payload('payload', the_payload);
    IF the_consumer IS NULL OR the_consumer !~ '^[a-z0-9_-]+$' OR length(the_consumer) > 63 THEN
        RAISE EXCEPTION 'postack: % is not a participant''s name: use 1 to 63 of a-z 0-9 _ -',
            quote_nullable({schema}.one_line(the_consumer, 80)) USING ERRCODE = '22023';
    END IF;
    the_digest := {schema}.content_digest(the_consumer, the_type, the_key, the_payload);
    IF the_digest <> {schema}.store_posting(
        the_id, the_consumer, the_payload, the_digest, {schema}.checked_label('type', the_type),
        {schema}.checked_metadata(the_metadata), {schema}.checked_label('key', the_key),
        {schema}.checked_time('not_before', earliest), {schema}.checked_time('expires_at', latest)
    ) THEN
        RAISE EXCEPTION 'postack: id conflict: "%" was posted before with other content', the_id USING ERRCODE = '23505';
    END IF;
    RETURN the_id;
END
$$;
