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

-- The number of the last copy when the consumer last answered with PENDING. While that is still the last, the posting
-- awaits its result in the lane 'PEER/held', where it is not replayed for being overdue.
ALTER TABLE {schema}.sent ADD COLUMN IF NOT EXISTS held_copy BIGINT;

-- It changes whenever a pause or a limit does.
ALTER TABLE {schema}.participant ADD COLUMN IF NOT EXISTS rules_version BIGINT NOT NULL DEFAULT 0;

-- The streams' configurations, as JSON, as each side's instances last saw them. A stream that is lost is made again
-- from these, and one that was replaced while no instance ran is told by them.
ALTER TABLE {schema}.participant
    ADD COLUMN IF NOT EXISTS producer_streams TEXT, ADD COLUMN IF NOT EXISTS consumer_streams TEXT;

CREATE INDEX IF NOT EXISTS sent_confirmations ON {schema}.sent (confirmed_at) WHERE confirmed_at IS NOT NULL;

-- Whose schema this is. The library checks it, since a caller may hand it a transaction on any database.
CREATE OR REPLACE FUNCTION {schema}.participant_name() RETURNS TEXT IMMUTABLE LANGUAGE sql AS $$
    SELECT '{me}'::TEXT
$$;

-- A lane is a peer and a type, written 'PEER TYPE'. Claims go by lane, in rotation. These two indexes hold only what
-- waits to be published or handled.
CREATE INDEX IF NOT EXISTS sent_lanes ON {schema}.sent (step, (peer || ' ' || coalesce(message_type, '')), due_at)
    WHERE step IN ('PUBLISH', 'HANDLE') AND octet_length(lane) = 0;

CREATE INDEX IF NOT EXISTS received_lanes ON {schema}.received ((peer || ' ' || coalesce(message_type, '')), due_at)
    WHERE step = 'HANDLE' AND octet_length(lane) = 0;

-- For counting what is being handled.
CREATE INDEX IF NOT EXISTS received_running ON {schema}.received (message_type)
    WHERE lease IS NOT NULL AND processing = 'PENDING';

-- A scope is written like a lane. An empty peer or type stands for any.
CREATE TABLE IF NOT EXISTS {schema}.pauses (
    side         TEXT NOT NULL,
    scope        TEXT COLLATE "C" NOT NULL,
    peer         TEXT COLLATE "C" NOT NULL,
    message_type TEXT NOT NULL,
    since        TIMESTAMPTZ NOT NULL DEFAULT now(),
    PRIMARY KEY (side, scope)
);

-- Whoever claims under a limit locks its row, reads `limit_room`, claims, and writes the row, in one transaction.
CREATE TABLE IF NOT EXISTS {schema}.limits (
    scope        TEXT COLLATE "C" PRIMARY KEY,
    peer         TEXT COLLATE "C" NOT NULL,
    message_type TEXT NOT NULL,
    at_once      BIGINT CHECK (at_once > 0),
    -- The rate as it was given, and as the seconds from one start to the next: 0 without a rate.
    rate         TEXT,
    spacing      FLOAT8 NOT NULL CHECK (spacing >= 0),
    -- When the next attempt may begin. Each start moves this on by `spacing`.
    next_at      TIMESTAMPTZ NOT NULL DEFAULT now(),
    since        TIMESTAMPTZ NOT NULL DEFAULT now()
);

-- The postings under a lease that still holds. A dead holder's leave this view by themselves, so nothing can leak.
CREATE OR REPLACE VIEW {schema}.running AS
SELECT m.peer, m.message_type FROM {schema}.received AS m
WHERE m.lease IS NOT NULL AND m.processing = 'PENDING' AND (
    m.due_at > statement_timestamp()
    OR EXISTS (SELECT 1 FROM {schema}.instances AS i WHERE i.id > '' AND i.dead_at > now() AND m.lease = ANY (i.leases))
    OR (SELECT r.lease FROM {schema}.renewals AS r WHERE r.lease = m.lease AND r.ends_at > now()) IS NOT NULL
);

-- How many more postings each limit allows now: `places` by its number at once, and `starts` by its rate. Starts that
-- were not used are kept for a quarter of a second, so that claims can come in batches. A `next_at` that lies too far
-- ahead was stored before the clock was set back.
CREATE OR REPLACE VIEW {schema}.limit_room AS
SELECT l.scope, l.open_at,
    CASE WHEN l.at_once IS NULL THEN 1000000
        WHEN l.message_type = '' THEN l.at_once - (SELECT count(*) FROM {schema}.running AS r WHERE l.peer IN ('', r.peer))
        ELSE l.at_once - (
            SELECT count(*) FROM {schema}.running AS r WHERE r.message_type = l.message_type AND l.peer IN ('', r.peer)
        )
    END AS places,
    CASE WHEN l.rate IS NULL THEN 1000000
        ELSE floor(extract(epoch FROM statement_timestamp() - l.open_at)::FLOAT8 / l.spacing)::BIGINT + 1
    END AS starts
FROM (
    SELECT scope, peer, message_type, at_once, rate, spacing,
        CASE WHEN next_at > statement_timestamp() + (spacing + 60::FLOAT8) * INTERVAL '1 second' THEN statement_timestamp()
            ELSE greatest(next_at, statement_timestamp() - INTERVAL '250 milliseconds')
        END AS open_at
    FROM {schema}.limits
) AS l;

-- Counts the rounds that `take` has dealt, so that each begins at another lane.
CREATE SEQUENCE IF NOT EXISTS {schema}.takes;
