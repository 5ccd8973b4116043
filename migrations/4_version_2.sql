-- Version 2. It only adds to version 1, so instances of that version which are running go on working.

-- An operator's replay sets `commanded_replay` to the number of its copy. The posting stays queued until a verdict
-- answers that copy or a later one, because a verdict for an earlier one may come from before the consumer was
-- restored. `confirmed_at` is when that answer came. The consumer may have handled the posting anew just before, so a
-- later `replay --since` must reach it.
--
-- The time-out keeps a long transaction that holds the table from making every post wait behind these statements.
-- PostgreSQL only
DO $$
BEGIN
    SET LOCAL lock_timeout = '500ms';
    ALTER TABLE {schema}.sent
        ADD COLUMN IF NOT EXISTS commanded_replay BIGINT, ADD COLUMN IF NOT EXISTS confirmed_at TIMESTAMPTZ;
    CREATE INDEX IF NOT EXISTS sent_confirmations ON {schema}.sent (confirmed_at) WHERE confirmed_at IS NOT NULL;
END
$$;

-- CockroachDB only
ALTER TABLE {schema}.sent
    ADD COLUMN IF NOT EXISTS commanded_replay BIGINT, ADD COLUMN IF NOT EXISTS confirmed_at TIMESTAMPTZ;

-- CockroachDB only
CREATE INDEX IF NOT EXISTS sent_confirmations ON {schema}.sent (confirmed_at) WHERE confirmed_at IS NOT NULL;

-- The streams' configurations, as JSON, as each side's instances last saw them. A stream that is lost is made again
-- from these, and one that was replaced while no instance ran is told by them.
-- PostgreSQL only
DO $$
BEGIN
    SET LOCAL lock_timeout = '500ms';
    ALTER TABLE {schema}.participant
        ADD COLUMN IF NOT EXISTS producer_streams TEXT, ADD COLUMN IF NOT EXISTS consumer_streams TEXT;
END
$$;

-- CockroachDB only
ALTER TABLE {schema}.participant
    ADD COLUMN IF NOT EXISTS producer_streams TEXT, ADD COLUMN IF NOT EXISTS consumer_streams TEXT;

-- Whose schema this is. The library checks it, since a caller may hand it a transaction on any database.
CREATE OR REPLACE FUNCTION {schema}.participant_name() RETURNS TEXT IMMUTABLE LANGUAGE sql AS $$
    SELECT '{me}'::TEXT
$$;

-- Undoes what a handler has done to its session, between two messages of one batch, and then sets `kept` again.
-- It returns `passed`, so that a statement can make the handler's next call depend on it.
-- Deferred triggers run first, under the role and the settings of the handler that set them off.
-- A level of synchronous_commit that a handler has asked for holds for the whole transaction.
-- PostgreSQL only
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
