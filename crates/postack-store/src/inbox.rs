//! Postings arrive in the inbox.

use std::{
    collections::HashMap,
    time::{Duration, SystemTime},
};

use postack_model::{
    Envelope, Result, Side, Timestamp, Trail,
    decide::{Held, overrules},
};

use crate::{
    Lease, MessageKey, Store,
    rows::{metadata_text, read_all},
    sql::{Params, big, column, micros},
    store::Statement,
};

/// A posting as the inbox holds it, for judging a duplicate.
#[derive(Debug)]
pub struct Received {
    /// Its content and verdict.
    pub held: Held,
    /// Our audit entries.
    pub trail: Trail,
    /// The producer's.
    pub peer_trail: Trail,
    /// The number of the latest copy that has been noted.
    pub replays: u32,
    /// The code of why it waits, while it is pending.
    pub waiting: Option<String>,
}

/// The primary key is what makes a posting's handling happen once: a pruned row stays as a tombstone, so it holds
/// for ever. Each posting is looked up first, because a conflict waits for whoever is changing the row, and that
/// may be a worker's long transaction. As `NOT EXISTS`, that could be planned as a scan.
macro_rules! receive {
    ($before:literal, $after:literal) => {
        Statement {
            to: "record postings in the inbox",
            sql: concat!(
                $before,
                "INSERT INTO {box} (
                    id, peer, payload, digest, message_type, metadata, order_key, not_before, expires_at, deadline, replays,
                    inception_datum, last_datum, peer_trail, lease, due_at, step, trail, met_version_1
                )
                SELECT u.id, u.peer, u.payload, u.digest, u.message_type, u.metadata, u.order_key, u.not_before,
                    u.expires_at, u.expires_at, u.replays, coalesce(u.inception_datum, now()),
                    coalesce(u.last_datum, u.inception_datum, now()), u.peer_trail, u.lease,
                    CASE WHEN u.lease IS NULL THEN now() + u.place * {micros} ELSE (SELECT now() + $16 * {micros}) END,
                    'HANDLE', (SELECT {schema}.entry(now(), '{me}', 'received', NULL)), {version_1_runs}
                FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15) AS u (
                    id, peer, payload, digest, message_type, metadata, order_key, not_before, expires_at, replays,
                    inception_datum, last_datum, peer_trail, lease, place
                )
                WHERE (SELECT m.id FROM {box} AS m WHERE {same}) IS NULL
                ON CONFLICT (id, peer) DO NOTHING RETURNING id, peer, now() AS at",
                $after
            ),
        }
    };
}

static RECEIVE: Statement = receive!("", "");
static RECEIVE_RECALLED: Statement = receive!(
    "WITH new AS (",
    "), asked AS (
        INSERT INTO {schema}.recalls (side, id, peer) SELECT {side}, id, peer FROM new ON CONFLICT DO NOTHING RETURNING id
    ) SELECT id, peer, at FROM new"
);

static LOAD: Statement = Statement {
    to: "load postings from the inbox",
    sql: "WITH found AS MATERIALIZED (
              SELECT m.id, m.peer,
                  CASE WHEN m.pruned THEN m.digest
                      ELSE {schema}.content_digest('{me}', m.message_type, m.order_key, m.payload) END AS digest,
                  m.processing, m.answer, m.reason, m.pruned, m.deferred_at IS NOT NULL AS is_deferred, m.trail, m.peer_trail,
                  m.replays, {likeness}
              FROM unnest($1, $2) AS u (id, peer) JOIN {box} AS m ON {same}
          )
          SELECT id, peer, digest, processing, answer, reason, pruned, is_deferred, trail, peer_trail, replays, {cause_code}
          FROM found",
};

/// This is not worth waiting for a locked row, nor disturbing a running handler: the producer asks again. It does
/// so too if a rejection that its copy overrules is under way, because that then bears the number of an earlier copy.
static NOTE_REPLAYS: Statement = Statement {
    to: "note replays in the inbox",
    sql: "WITH free AS MATERIALIZED (
              SELECT u.* FROM unnest($1, $2, $3, $4, $5, $6) AS u (id, peer, replays, last_datum, peer_trail, overrules)
              JOIN {box} AS m ON {same} WHERE m.replays < u.replays AND NOT m.pruned
              AND (m.lease IS NULL OR m.settled_at IS NOT NULL)
              AND (NOT u.overrules OR coalesce(m.reason, '') NOT IN ('expired', 'recalled') AND {no_recall_waits})
              FOR UPDATE OF m SKIP LOCKED
          )
          UPDATE {box} AS m
          SET replays = u.replays, last_datum = coalesce(u.last_datum, now()), peer_trail = u.peer_trail,
              deadline = CASE WHEN NOT u.overrules THEN m.deadline END,
              expires_at = CASE WHEN NOT u.overrules OR m.settled_at IS NOT NULL THEN m.expires_at END
          FROM free AS u WHERE {same}",
};

/// An expired or recalled posting has no handler's writes, so handling it now is still handling it once. The row may be a tombstone.
static REOPEN: Statement = Statement {
    to: "reopen postings",
    sql: "UPDATE {box} AS m SET
              step = 'HANDLE', lane = '', due_at = now(), lease = NULL, ack = 'ACKED_POSTING', processing = 'PENDING',
              settled_at = NULL, published_at = NULL, reason = NULL, answer = NULL, last_error = NULL, expires_at = NULL,
              attempts = 0, pruned = false, recall_asked_at = NULL, payload = u.payload, digest = u.digest, message_type = u.message_type,
              metadata = u.metadata, order_key = u.order_key, replays = u.replays, last_datum = coalesce(u.last_datum, now()),
              trail = {schema}.noted(m.trail, {schema}.entry(now(), '{me}', 'reopened', NULL))
          FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9)
              AS u (id, peer, payload, digest, message_type, metadata, order_key, replays, last_datum)
          WHERE {same} AND m.reason IN ('expired', 'recalled')",
};

impl Store {
    /// Records the postings that are new, each already under its lease if it has one. They must be distinct. They become
    /// due a microsecond apart, so that they are handled in this order. One that comes with a recall is stored together
    /// with that, so no handler gets it. Returns the new ones' keys, and the database's time.
    pub async fn receive(
        &self,
        arrivals: &[(&Envelope, Option<Lease>)],
        term: Duration,
    ) -> Result<Vec<(MessageKey, Timestamp)>> {
        let (recalled, usual) = (0..arrivals.len()).partition(|&place| arrivals[place].0.recall);
        let mut recorded = self.receive_alike(&RECEIVE_RECALLED, arrivals, recalled, term).await?;
        recorded.extend(self.receive_alike(&RECEIVE, arrivals, usual, term).await?);
        Ok(recorded)
    }

    async fn receive_alike(
        &self,
        statement: &'static Statement,
        arrivals: &[(&Envelope, Option<Lease>)],
        mut places: Vec<usize>,
        term: Duration,
    ) -> Result<Vec<(MessageKey, Timestamp)>> {
        if places.is_empty() {
            return Ok(Vec::new());
        }
        places.sort_by_key(|&place| (&arrivals[place].0.id, &arrivals[place].0.producer));
        let batch = &column(&places, |&place| arrivals[place]);
        let time = |pick: fn(&Envelope) -> Option<Timestamp>| {
            column(batch, |(posting, _)| pick(posting).map(SystemTime::from))
        };
        let params: Params = &[
            &column(batch, |(posting, _)| posting.id.as_str()),
            &column(batch, |(posting, _)| posting.producer.as_str()),
            &column(batch, |(posting, _)| posting.payload.as_slice()),
            &column(batch, |(posting, _)| posting.digest.as_deref()),
            &column(batch, |(posting, _)| posting.message_type.as_deref()),
            &column(batch, |(posting, _)| metadata_text(&posting.metadata)),
            &column(batch, |(posting, _)| posting.key.as_deref()),
            &time(|posting| posting.not_before),
            &time(|posting| posting.expires_at),
            &column(batch, |(posting, _)| big(posting.replays)),
            &time(|posting| posting.inception_datum),
            &time(|posting| posting.last_datum),
            &column(batch, |(posting, _)| posting.audit.as_str()),
            &column(batch, |(_, lease)| lease.map(|lease| lease.0)),
            &column(&places, |&place| big(place)),
            &micros(term),
        ];
        read_all(&self.run(Side::Inbox, statement, params).await?, |row| Ok((row.key()?, row.time()?)))
    }

    /// What the inbox holds under these postings' identities.
    pub async fn load_received(&self, postings: &[Envelope]) -> Result<HashMap<MessageKey, Received>> {
        let ids = column(postings, |posting| posting.id.as_str());
        let peers = column(postings, |posting| posting.producer.as_str());
        let received = read_all(&self.run(Side::Inbox, &LOAD, &[&ids, &peers]).await?, |row| {
            let (key, content_digest, processing) = (row.key()?, row.get()?, row.parse()?);
            let verdict = row.verdict(processing)?;
            let held = Held { peer: key.peer.clone(), content_digest, verdict, was_deferred: row.get()? };
            let (trail, peer_trail, replays) = (row.trail()?, row.trail()?, row.count()?);
            Ok((key, Received { held, trail, peer_trail, replays, waiting: row.get()? }))
        })?;
        Ok(received.into_iter().collect())
    }

    /// Queues postings for their handler that were expired or recalled here, although the producer holds a handler's verdict.
    pub async fn reopen(&self, batch: &[&Envelope]) -> Result<()> {
        let params: Params = &[
            &column(batch, |posting| posting.id.as_str()),
            &column(batch, |posting| posting.producer.as_str()),
            &column(batch, |posting| posting.payload.as_slice()),
            &column(batch, |posting| posting.digest.as_deref()),
            &column(batch, |posting| posting.message_type.as_deref()),
            &column(batch, |posting| metadata_text(&posting.metadata)),
            &column(batch, |posting| posting.key.as_deref()),
            &column(batch, |posting| big(posting.replays)),
            &column(batch, |posting| posting.last_datum.map(SystemTime::from)),
        ];
        self.run(Side::Inbox, &REOPEN, params).await.map(drop)
    }

    /// Stores what replays tell: their count, their time, and the producer's entries as merged.
    pub async fn note_replays(&self, batch: &[(&Envelope, Trail)]) -> Result<()> {
        let params: Params = &[
            &column(batch, |(replay, _)| replay.id.as_str()),
            &column(batch, |(replay, _)| replay.producer.as_str()),
            &column(batch, |(replay, _)| big(replay.replays)),
            &column(batch, |(replay, _)| replay.last_datum.map(SystemTime::from)),
            &column(batch, |(_, merged)| merged.as_str()),
            &column(batch, |(replay, _)| overrules(replay)),
        ];
        self.run(Side::Inbox, &NOTE_REPLAYS, params).await.map(drop)
    }
}
