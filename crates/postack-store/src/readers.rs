//! What a producer notes of each consumer's place at the broker: whether anybody reads it, and what is to be removed.

use std::time::{Duration, SystemTime};

use postack_model::{MessageId, Participant, Result, Side, Timestamp};

use crate::{Store, rows::read_all, sql::column, store::Statement};

/// Whether anybody reads for a consumer, as far as the broker knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// Somebody does, or we no longer look.
    Now,
    /// Somebody has, and nobody does now.
    Earlier,
    /// Nobody ever has.
    Never,
}

/// A consumer that has ever answered is only away, although a broker that was wiped has never seen it.
static ABSENCE: Statement = Statement {
    to: "note whether a consumer reads",
    sql: "INSERT INTO {schema}.probes (peer, absence) VALUES ($1, CASE WHEN $2 THEN NULL
              WHEN $3 OR EXISTS (SELECT 1 FROM {box} AS m WHERE {settled_with_peer})
                  OR EXISTS (SELECT 1 FROM {schema}.consumers WHERE peer = $1) THEN 'consumer_away'
              ELSE 'no_consumer' END)
          ON CONFLICT (peer) DO UPDATE SET absence = excluded.absence",
};

static TO_REMOVE: Statement = Statement {
    to: "look for postings that were rejected by force",
    sql: "SELECT peer, forced_at, now() FROM {schema}.probes WHERE peer > '' AND forced_at IS DISTINCT FROM removed_until",
};

static FORCED: Statement = Statement {
    to: "look for postings that were rejected by force",
    sql: "SELECT 1 FROM unnest($1) AS u (id) JOIN {box} AS m ON {same_id} WHERE m.reason = 'forced'",
};

static IS_REMOVING: Statement = Statement {
    to: "read the probes",
    sql: "SELECT 1 FROM {schema}.probes WHERE peer = $1
          AND (forced_at IS DISTINCT FROM removed_until OR removed_at > now() - INTERVAL '1 minute')",
};

static REMOVED: Statement = Statement {
    to: "note that copies are removed",
    sql: "UPDATE {schema}.probes SET removed_until = $2, removed_at = now() WHERE peer = $1",
};

impl Store {
    /// Notes whether anybody reads for `peer`.
    pub async fn note_reading(&self, peer: &Participant, reading: Reading) -> Result<()> {
        let (reads, has_read) = (reading == Reading::Now, reading == Reading::Earlier);
        self.run(Side::Outbox, &ABSENCE, &[&peer.as_str(), &reads, &has_read]).await.map(drop)
    }

    /// The consumers for which the broker may hold copies of postings that were rejected by force, when the last was,
    /// and how long ago.
    pub async fn peers_with_forced_copies(&self) -> Result<Vec<(Participant, Timestamp, Duration)>> {
        read_all(&self.run(Side::Outbox, &TO_REMOVE, &[]).await?, |row| {
            let (peer, forced_at) = (row.parse()?, row.time()?);
            Ok((peer, forced_at, row.time()?.since(forced_at)))
        })
    }

    /// Whether any of `ids` was rejected by force.
    pub async fn is_any_forced(&self, ids: &[MessageId]) -> Result<bool> {
        Ok(!self.run(Side::Outbox, &FORCED, &[&column(ids, MessageId::as_str)]).await?.is_empty())
    }

    /// Whether an instance of ours is removing copies for `peer` from the broker, or has just done so.
    pub async fn is_removing(&self, peer: &Participant) -> Result<bool> {
        Ok(!self.run(Side::Outbox, &IS_REMOVING, &[&peer.as_str()]).await?.is_empty())
    }

    /// Notes that nothing is left to do for what was rejected by force up to `until`.
    pub async fn note_removed(&self, peer: &Participant, until: Timestamp) -> Result<()> {
        self.run(Side::Outbox, &REMOVED, &[&peer.as_str(), &SystemTime::from(until)]).await.map(drop)
    }
}
