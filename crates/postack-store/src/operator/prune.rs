//! Retention. Only finished messages are in the `DONE` queue, so nothing else can be reached from here.

use std::time::{Duration, SystemTime};

use postack_model::{Processing, Result, Side, Timestamp};

use super::Filter;
use crate::{
    MessageKey, Store,
    rows::{in_key_order, read_all},
    sql::{Params, big},
    store::Statement,
};

/// A posting that still has to pass its key on stays until it has.
static OLDEST: Statement = Statement {
    to: "look for messages to prune",
    sql: "SELECT id, peer, due_at FROM (
              SELECT id, peer, due_at, sum(size) OVER (ORDER BY due_at ROWS UNBOUNDED PRECEDING) - size AS bytes_before
              FROM (
                  SELECT m.id, m.peer, m.due_at, octet_length(m.payload) + coalesce(octet_length(m.answer), 0) AS size
                  FROM {box} AS m
                  WHERE m.step = 'DONE' AND m.lane = $1 AND m.due_at >= $2 AND m.due_at < $3 AND {turn} IS NULL
                  ORDER BY m.due_at LIMIT $4
              ) AS oldest
          ) AS sized WHERE bytes_before < 8388608",
};

static DELETE: Statement = Statement {
    to: "prune the outbox",
    sql: "DELETE FROM {box} AS m USING unnest($1, $2) AS u (id, peer)
          WHERE {same} AND m.step || '' = 'DONE' RETURNING m.replays",
};

static ENTOMB: Statement = Statement {
    to: "prune the inbox",
    sql: "UPDATE {box} AS m SET
              step = 'PRUNED', lane = '', pruned = true,
              digest = {schema}.content_digest('{me}', m.message_type, m.order_key, m.payload),
              payload = ''::BYTEA, answer = NULL, trail = '', peer_trail = '', metadata = NULL, message_type = NULL,
              order_key = NULL, last_error = NULL, published_at = NULL, not_before = NULL, expires_at = NULL
          FROM unnest($1, $2) AS u (id, peer) WHERE {same} AND m.step || '' = 'DONE' RETURNING m.replays",
};

impl Store {
    /// The oldest finished messages with this verdict that were settled in `range`, each with that time.
    pub async fn prunable(
        &self,
        side: Side,
        verdict: Processing,
        range: std::ops::Range<Timestamp>,
    ) -> Result<Vec<(MessageKey, Timestamp)>> {
        let (from, until) = (SystemTime::from(range.start), SystemTime::from(range.end));
        let params: Params = &[&verdict.as_str(), &from, &until, &big(500)];
        read_all(&self.run(side, &OLDEST, params).await?, |row| Ok((row.key()?, row.time()?)))
    }

    /// How many messages are finished and were settled longer ago than `age`.
    pub async fn count_prunable(&self, side: Side, age: Duration) -> Result<u64> {
        self.count_where(side, &Filter::all().older_than(age), "m.step = 'DONE' AND {turn} IS NULL").await
    }

    /// Deletes postings from the outbox, or cuts them down to tombstones in the inbox. Returns how many.
    pub async fn prune(&self, side: Side, mut keys: Vec<MessageKey>) -> Result<u64> {
        let (ids, peers) = in_key_order(&mut keys, |key| key);
        Ok(self.run(side, if side == Side::Outbox { &DELETE } else { &ENTOMB }, &[&ids, &peers]).await?.len() as u64)
    }
}
