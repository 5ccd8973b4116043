-- Tables are private: programs use the views and functions.
--
-- Each statement runs on its own and may run twice, because CockroachDB commits at every DDL statement.
-- A backslash belongs in an E'' string only: what it means in any other depends on the caller's settings.
-- The words in braces are filled in by crates/postack-store/src/sql.rs.

-- Settings that hold for the whole participant. One row.
CREATE TABLE IF NOT EXISTS {schema}.participant (
    one             BOOLEAN PRIMARY KEY DEFAULT true CHECK (one),
    max_payload     BIGINT NOT NULL DEFAULT 524288,
    -- Whether verdicts are queued for a result handler.
    handles_results BOOLEAN NOT NULL DEFAULT false,
    -- The terms for workers, as the latest `pull` instance set them.
    lease           INTERVAL NOT NULL DEFAULT '15 seconds',
    retry_base      INTERVAL NOT NULL DEFAULT '1 second',
    max_attempts    BIGINT NOT NULL DEFAULT 10,
    -- The largest answer that its broker can carry.
    max_answer      BIGINT NOT NULL DEFAULT 4194304,
    -- The broker's latest loss of data, so that instances which all notice it replay once between them.
    loss            TEXT NOT NULL DEFAULT '',
    lost_at         TIMESTAMPTZ
);

INSERT INTO {schema}.participant (one) VALUES (true) ON CONFLICT DO NOTHING;

-- Every message stands in exactly one queue, named by (step, lane) and ordered by due_at:
--
--   step          lane                               due_at
--   TURN          ''                                 when it may be published, once its key is free
--   PUBLISH       '', or the peer if that is full    when to publish it, or when its lease ends
--   AWAIT         the peer                           when its result is overdue
--   HANDLE        ''                                 when to run its handler, or when its lease ends
--   DEAD_PUBLISH  'new' until it is logged, then ''  when it became a dead letter
--   DEAD_HANDLE   likewise                           likewise
--   DONE          its verdict                        when it was settled
--   PRUNED        ''                                 when it was settled (a tombstone; inbox only)
--
-- So one index serves every claim, list and prune, and a row version costs two index entries.
-- `lease` is the fence: whoever finishes a step must show the number under which they claimed it.
-- `trail` holds our audit entries and `peer_trail` the other side's, as JSON objects, each followed by ",\n".
CREATE TABLE IF NOT EXISTS {schema}.sent (
    inception_datum TIMESTAMPTZ NOT NULL,
    last_datum      TIMESTAMPTZ NOT NULL,
    due_at          TIMESTAMPTZ NOT NULL,
    replays         BIGINT NOT NULL DEFAULT 0,
    retry_count     BIGINT NOT NULL DEFAULT 0,
    attempts        BIGINT NOT NULL DEFAULT 0,
    lapses          BIGINT NOT NULL DEFAULT 0,
    lease           BIGINT,
    -- When the relay last claimed it, and where the broker put that copy.
    claimed_at      TIMESTAMPTZ,
    stream_position BIGINT,
    published_at    TIMESTAMPTZ,
    settled_at      TIMESTAMPTZ,
    not_before      TIMESTAMPTZ,
    expires_at      TIMESTAMPTZ,
    turn_number     BIGINT,
    -- Whether a copy may have reached the broker although no ack was stored.
    may_be_out      BOOLEAN NOT NULL DEFAULT false,
    pruned          BOOLEAN NOT NULL DEFAULT false,
    id              TEXT COLLATE "C" PRIMARY KEY,
    peer            TEXT COLLATE "C" NOT NULL,
    step            TEXT COLLATE "C" NOT NULL,
    lane            TEXT COLLATE "C" NOT NULL DEFAULT '',
    ack             TEXT NOT NULL DEFAULT 'NACKED',
    processing      TEXT NOT NULL DEFAULT 'PENDING',
    -- The result handler: PENDING, DONE or ABANDONED, if there is one.
    handling        TEXT,
    -- Its place under its key: ASKED for, WAITING, HELD, or PASSED on but not yet given to the next. A settled posting
    -- that is replayed asks again, and is then RETAKEN where a pending one is HELD.
    turn            TEXT,
    order_key       TEXT COLLATE "C",
    message_type    TEXT,
    digest          TEXT NOT NULL,
    reason          TEXT,
    last_error      TEXT,
    metadata        TEXT,
    payload         BYTEA NOT NULL,
    answer          BYTEA,
    trail           TEXT NOT NULL,
    peer_trail      TEXT NOT NULL DEFAULT '',
    CONSTRAINT a_verdict_has_its_time CHECK ((processing = 'PENDING') = (settled_at IS NULL))
);

CREATE INDEX IF NOT EXISTS sent_queues ON {schema}.sent (step, lane, due_at);

CREATE INDEX IF NOT EXISTS sent_turn_changes ON {schema}.sent (turn_number) WHERE turn IN ('ASKED', 'PASSED');

CREATE INDEX IF NOT EXISTS sent_turns_wanted ON {schema}.sent (peer, order_key, turn_number)
    WHERE turn IN ('ASKED', 'WAITING');

CREATE UNIQUE INDEX IF NOT EXISTS sent_one_turn_per_key ON {schema}.sent (peer, order_key, turn)
    WHERE turn IN ('HELD', 'RETAKEN');

CREATE TABLE IF NOT EXISTS {schema}.received (
    inception_datum TIMESTAMPTZ NOT NULL,
    last_datum      TIMESTAMPTZ NOT NULL,
    due_at          TIMESTAMPTZ NOT NULL,
    replays         BIGINT NOT NULL DEFAULT 0,
    retry_count     BIGINT NOT NULL DEFAULT 0,
    attempts        BIGINT NOT NULL DEFAULT 0,
    lapses          BIGINT NOT NULL DEFAULT 0,
    lease           BIGINT,
    published_at    TIMESTAMPTZ,
    settled_at      TIMESTAMPTZ,
    not_before      TIMESTAMPTZ,
    expires_at      TIMESTAMPTZ,
    -- expires_at while it can still expire; brought forward when the next retry would be too late.
    deadline        TIMESTAMPTZ,
    began_outside   BOOLEAN NOT NULL DEFAULT false,
    pruned          BOOLEAN NOT NULL DEFAULT false,
    id              TEXT COLLATE "C" NOT NULL,
    peer            TEXT COLLATE "C" NOT NULL,
    step            TEXT COLLATE "C" NOT NULL,
    lane            TEXT COLLATE "C" NOT NULL DEFAULT '',
    ack             TEXT NOT NULL DEFAULT 'ACKED_POSTING',
    processing      TEXT NOT NULL DEFAULT 'PENDING',
    order_key       TEXT,
    message_type    TEXT,
    -- The producer's opaque digest; on a tombstone, our own digest of the content.
    digest          TEXT,
    reason          TEXT,
    last_error      TEXT,
    metadata        TEXT,
    payload         BYTEA NOT NULL,
    answer          BYTEA,
    trail           TEXT NOT NULL,
    peer_trail      TEXT NOT NULL DEFAULT '',
    PRIMARY KEY (id, peer),
    CONSTRAINT a_verdict_has_its_time CHECK ((processing = 'PENDING') = (settled_at IS NULL))
);

CREATE INDEX IF NOT EXISTS received_queues ON {schema}.received (step, lane, due_at);

CREATE INDEX IF NOT EXISTS received_deadlines ON {schema}.received (deadline) WHERE deadline IS NOT NULL;

-- Numbers for turns, workers' leases and issues. Uncached, so that a later call gets a higher one in any session.
CREATE SEQUENCE IF NOT EXISTS {schema}.counter;

CREATE TABLE IF NOT EXISTS {schema}.raised (
    id          BIGINT PRIMARY KEY,
    at          TIMESTAMPTZ NOT NULL DEFAULT now(),
    kind        TEXT NOT NULL,
    subject     TEXT NOT NULL,
    detail      TEXT NOT NULL,
    body        BYTEA NOT NULL,
    resolved_at TIMESTAMPTZ,
    resolution  TEXT
);

CREATE INDEX IF NOT EXISTS raised_by_resolution ON {schema}.raised (resolved_at, id);

-- Per consumer: when its latest probe went out, and when the latest answered replay did.
CREATE TABLE IF NOT EXISTS {schema}.probes (
    peer      TEXT PRIMARY KEY,
    probed_at TIMESTAMPTZ,
    passed_at TIMESTAMPTZ
);

CREATE TABLE IF NOT EXISTS {schema}.instances (
    id         TEXT PRIMARY KEY,
    role       TEXT NOT NULL,
    host       TEXT NOT NULL,
    version    TEXT NOT NULL,
    -- The end of its sessions' application_name.
    sessions   TEXT NOT NULL,
    -- The leases that it renews until dead_at.
    leases     BIGINT[] NOT NULL,
    started_at TIMESTAMPTZ NOT NULL DEFAULT now(),
    seen_at    TIMESTAMPTZ NOT NULL DEFAULT now(),
    dead_at    TIMESTAMPTZ NOT NULL
);

-- The leases that workers have renewed.
CREATE TABLE IF NOT EXISTS {schema}.renewals (
    lease   BIGINT PRIMARY KEY,
    ends_at TIMESTAMPTZ NOT NULL
);

-- The defaults wait for a fifth of the table to be dead, which on a long history is far too many claims.
-- PostgreSQL only
ALTER TABLE {schema}.sent SET (autovacuum_vacuum_scale_factor = 0.05, autovacuum_vacuum_threshold = 50000);

-- PostgreSQL only
ALTER TABLE {schema}.received SET (autovacuum_vacuum_scale_factor = 0.05, autovacuum_vacuum_threshold = 50000);
