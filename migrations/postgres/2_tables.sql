-- Version 2 only adds to version 1, so instances of that version which are running go on working.

-- The steps below can run twice, so they would take a table of the application's for their own.
DO $$
DECLARE
    taken TEXT := (
        SELECT string_agg(relname, ', ' ORDER BY relname) FROM pg_catalog.pg_class
        WHERE relnamespace = '{schema}'::REGNAMESPACE AND relname IN (
            'pauses', 'limits', 'takes', 'recalls', 'consumers', 'producers', 'replies', 'notices', 'counted', 'running', 'limit_room'
        )
    );
BEGIN
    IF taken IS NOT NULL AND NOT EXISTS (
        SELECT FROM pg_catalog.pg_attribute WHERE attrelid = '{schema}.migration'::REGCLASS AND attname = 'compatible_from'
    ) THEN
        RAISE 'postack: the schema already holds %: postack needs that name, so rename it or move it to another schema', taken;
    END IF;
END
$$;

-- The oldest version of the schema that an instance may know, and still work on this one. A step that would break
-- older instances raises it before anything else.
ALTER TABLE {schema}.migration ADD COLUMN IF NOT EXISTS compatible_from BIGINT NOT NULL DEFAULT 2;

ALTER TABLE {schema}.participant
    -- The terms for the workers that take results, as the latest producer with `--on-result pull` set them.
    ADD COLUMN IF NOT EXISTS result_lease INTERVAL NOT NULL DEFAULT '15 seconds',
    ADD COLUMN IF NOT EXISTS result_retry_base INTERVAL NOT NULL DEFAULT '1 second',
    ADD COLUMN IF NOT EXISTS result_max_attempts BIGINT NOT NULL DEFAULT 10,
    -- It changes whenever a pause or a limit does.
    ADD COLUMN IF NOT EXISTS rules_version BIGINT NOT NULL DEFAULT 0,
    -- The streams' configurations, as JSON, as each side's instances last saw them. A stream that is lost is made again
    -- from these, and one that was replaced while no instance ran is told by them.
    ADD COLUMN IF NOT EXISTS producer_streams TEXT,
    ADD COLUMN IF NOT EXISTS consumer_streams TEXT,
    -- Before this time, version 1 may have pruned postings without a trace. NULL in a schema that it has never worked on.
    ADD COLUMN IF NOT EXISTS upgraded_at TIMESTAMPTZ;

UPDATE {schema}.participant SET upgraded_at = now() WHERE one AND NOT {is_new};

ALTER TABLE {schema}.sent
    -- An operator's replay sets this to the number of its copy. The posting stays queued until a verdict answers that
    -- copy or a later one, because a verdict for an earlier one may come from before the consumer was restored.
    ADD COLUMN IF NOT EXISTS commanded_replay BIGINT,
    -- When that answer came. The consumer may have handled the posting anew just before, so a later `replay --since`
    -- must reach it.
    ADD COLUMN IF NOT EXISTS confirmed_at TIMESTAMPTZ,
    -- The number of the last copy when the consumer last answered with PENDING. While that is still the last, the posting
    -- awaits its result in the lane 'PEER/held', where it is not replayed for being overdue.
    ADD COLUMN IF NOT EXISTS held_copy BIGINT,
    -- Why it then waited at the consumer, and the consumer's last error.
    ADD COLUMN IF NOT EXISTS peer_cause TEXT,
    ADD COLUMN IF NOT EXISTS peer_error TEXT,
    -- When the consumer said that it had deferred it. The posting then awaits its result in 'PEER/deferred'.
    ADD COLUMN IF NOT EXISTS deferred_at TIMESTAMPTZ,
    ADD COLUMN IF NOT EXISTS recall_asked_at TIMESTAMPTZ;

-- Two more steps in the inbox, for a posting whose handler has written and left it open:
--
--   step           lane                                       due_at
--   DEFERRED       'new' until its producer is told, then ''  when its answer is overdue
--   DEAD_DEFERRED  'new' until it is logged, then ''          when it became a dead letter
ALTER TABLE {schema}.received
    ADD COLUMN IF NOT EXISTS deferred_at TIMESTAMPTZ,
    ADD COLUMN IF NOT EXISTS recall_asked_at TIMESTAMPTZ,
    -- What a deferred posting's tombstone keeps of its answer, to tell the same answer from another.
    ADD COLUMN IF NOT EXISTS answer_digest TEXT,
    -- An instance of version 1 can attempt a posting outside the database and leave no trace, so a posting that arrived
    -- before or beside one is never withdrawn. The default is what version 1 writes.
    ADD COLUMN IF NOT EXISTS met_version_1 BOOLEAN NOT NULL DEFAULT true;

ALTER TABLE {schema}.instances
    ADD COLUMN IF NOT EXISTS is_version_1 BOOLEAN NOT NULL DEFAULT true,
    ADD COLUMN IF NOT EXISTS has_handler BOOLEAN NOT NULL DEFAULT true,
    -- What keeps it from the broker: the code of a cause, and the error.
    ADD COLUMN IF NOT EXISTS trouble_code TEXT,
    ADD COLUMN IF NOT EXISTS trouble TEXT;

ALTER TABLE {schema}.probes
    -- The code of a cause, while nobody reads for this consumer.
    ADD COLUMN IF NOT EXISTS absence TEXT,
    -- When postings to it were last rejected by force, and up to when such postings' copies have been removed.
    ADD COLUMN IF NOT EXISTS forced_at TIMESTAMPTZ,
    ADD COLUMN IF NOT EXISTS removed_until TIMESTAMPTZ,
    -- When the last removal ended.
    ADD COLUMN IF NOT EXISTS removed_at TIMESTAMPTZ;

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

-- Counts the rounds that `take` has dealt, so that each begins at another lane.
CREATE SEQUENCE IF NOT EXISTS {schema}.takes;

-- Recalls that have yet to reach their posting's row. Writing to that row at once would disturb a running handler, or
-- hold up verdicts for as long as the caller's transaction lasts. No attempt begins while a recall waits here.
CREATE TABLE IF NOT EXISTS {schema}.recalls (
    side     TEXT COLLATE "C" NOT NULL,
    id       TEXT COLLATE "C" NOT NULL,
    peer     TEXT COLLATE "C" NOT NULL,
    asked_at TIMESTAMPTZ NOT NULL DEFAULT now(),
    PRIMARY KEY (side, id, peer)
);

-- Per consumer of ours.
CREATE TABLE IF NOT EXISTS {schema}.consumers (
    peer          TEXT COLLATE "C" PRIMARY KEY,
    -- The latest `inception_datum` that has been pruned from the outbox.
    pruned_until  TIMESTAMPTZ,
    -- NULL until the consumer has shown that it answers questions. `misses` counts the checks since it last spoke.
    next_check_at TIMESTAMPTZ,
    misses        BIGINT NOT NULL DEFAULT 0,
    -- A check that takes long keeps this ahead, so that no other instance begins one.
    busy_until    TIMESTAMPTZ,
    -- The latest check that was completed: how far it went, and the stamp that the consumer gave it.
    checked_until TIMESTAMPTZ,
    stamp         BIGINT,
    -- The latest issue about a disagreement, and the first and last `inception_datum` that it is about.
    issue         BIGINT,
    differs_since TIMESTAMPTZ,
    differs_until TIMESTAMPTZ
);

-- Per producer of ours: the check that it has begun last, and the latest that it is known to have completed. These are
-- lost with the commits that the checks have seen, which is how the producer learns to look again.
CREATE TABLE IF NOT EXISTS {schema}.producers (
    peer          TEXT COLLATE "C" PRIMARY KEY,
    stamp         BIGINT,
    begun_until   TIMESTAMPTZ,
    checked_until TIMESTAMPTZ,
    -- When it last began one. NULL once it has been reminded.
    asked_at      TIMESTAMPTZ
);

-- A consumer's reply reaches any of the producer's instances, and waits here for the one that asked.
CREATE TABLE IF NOT EXISTS {schema}.replies (
    number BIGINT NOT NULL,
    peer   TEXT COLLATE "C" NOT NULL,
    note   TEXT NOT NULL,
    at     TIMESTAMPTZ NOT NULL DEFAULT now(),
    PRIMARY KEY (number, peer)
);

-- Postings in the inbox that have become dead letters, or have been redriven, and whose producer is yet to be told.
CREATE TABLE IF NOT EXISTS {schema}.notices (
    id   TEXT COLLATE "C" NOT NULL,
    peer TEXT COLLATE "C" NOT NULL,
    PRIMARY KEY (id, peer)
);

-- The messages that an operator has been asked about, so that the action which follows touches no others.
CREATE TABLE IF NOT EXISTS {schema}.counted (
    number BIGINT NOT NULL,
    side   TEXT COLLATE "C" NOT NULL,
    id     TEXT COLLATE "C" NOT NULL,
    peer   TEXT COLLATE "C" NOT NULL,
    at     TIMESTAMPTZ NOT NULL DEFAULT now(),
    PRIMARY KEY (number, side, id, peer)
);

-- A build that was interrupted leaves an index that is not valid.
DROP INDEX CONCURRENTLY IF EXISTS {schema}.sent_confirmations;

CREATE INDEX CONCURRENTLY sent_confirmations ON {schema}.sent (confirmed_at) WHERE confirmed_at IS NOT NULL;

-- A lane is a peer and a type, written 'PEER TYPE'. Claims go by lane, in rotation. These two indexes hold only what
-- waits to be published or handled.
DROP INDEX CONCURRENTLY IF EXISTS {schema}.sent_lanes;

CREATE INDEX CONCURRENTLY sent_lanes ON {schema}.sent (step, (peer || ' ' || coalesce(message_type, '')), due_at)
    WHERE step IN ('PUBLISH', 'HANDLE') AND octet_length(lane) = 0;

DROP INDEX CONCURRENTLY IF EXISTS {schema}.received_lanes;

CREATE INDEX CONCURRENTLY received_lanes ON {schema}.received ((peer || ' ' || coalesce(message_type, '')), due_at)
    WHERE step = 'HANDLE' AND octet_length(lane) = 0;

-- For counting what is being handled.
DROP INDEX CONCURRENTLY IF EXISTS {schema}.received_running;

CREATE INDEX CONCURRENTLY received_running ON {schema}.received (message_type)
    WHERE lease IS NOT NULL AND processing = 'PENDING';

-- The two sides are compared by `inception_datum`, which both store alike.
DROP INDEX CONCURRENTLY IF EXISTS {schema}.sent_settled;

CREATE INDEX CONCURRENTLY sent_settled ON {schema}.sent (peer, inception_datum) WHERE ack = 'ACKED_RESULT';

DROP INDEX CONCURRENTLY IF EXISTS {schema}.received_settled;

CREATE INDEX CONCURRENTLY received_settled ON {schema}.received (peer, inception_datum) WHERE ack = 'ACKED_RESULT';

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
