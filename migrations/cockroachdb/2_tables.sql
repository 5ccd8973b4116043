-- Version 2 only adds to version 1, so instances of that version which are running go on working.

-- The oldest version of the schema that an instance may know, and still work on this one. A step that would break
-- older instances raises it before anything else.
ALTER TABLE {schema}.migration ADD COLUMN IF NOT EXISTS compatible_from BIGINT NOT NULL DEFAULT 2;

-- An operator's replay sets `commanded_replay` to the number of its copy. The posting stays queued until a verdict
-- answers that copy or a later one, because a verdict for an earlier one may come from before the consumer was
-- restored. `confirmed_at` is when that answer came. The consumer may have handled the posting anew just before, so a
-- later `replay --since` must reach it.
ALTER TABLE {schema}.sent
    ADD COLUMN IF NOT EXISTS commanded_replay BIGINT, ADD COLUMN IF NOT EXISTS confirmed_at TIMESTAMPTZ;

-- The streams' configurations, as JSON, as each side's instances last saw them. A stream that is lost is made again
-- from these, and one that was replaced while no instance ran is told by them.
ALTER TABLE {schema}.participant
    ADD COLUMN IF NOT EXISTS producer_streams TEXT, ADD COLUMN IF NOT EXISTS consumer_streams TEXT;

CREATE INDEX IF NOT EXISTS sent_confirmations ON {schema}.sent (confirmed_at) WHERE confirmed_at IS NOT NULL;

-- Whose schema this is. The library checks it, since a caller may hand it a transaction on any database.
CREATE OR REPLACE FUNCTION {schema}.participant_name() RETURNS TEXT IMMUTABLE LANGUAGE sql AS $$
    SELECT '{me}'::TEXT
$$;
