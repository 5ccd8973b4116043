//! Retention. Only finished messages are in the `DONE` queue, so nothing else can be reached from here.

use postack_model::{Result, Side, Timestamp};

use super::Filter;
use crate::{
    MessageKey, Store,
    rows::{in_key_order, read_all},
    store::Statement,
};

/// A walk through the finished messages that match a filter, oldest first in each of its index ranges.
pub struct Pruning<'a> {
    store: &'a Store,
    filter: Filter,
    /// The ranges that are left, by side and number. The last is the one under way.
    ranges: Vec<(Side, usize)>,
    /// The filter, narrowed to what that one has left.
    rest: Filter,
}

/// It notes how far it has gone, so that what the consumer still holds does not pass for forgotten. That may include
/// a posting that was rejected by force, unless its consumer is unknown: a mistyped name must not become a consumer.
static DELETE: Statement = Statement {
    to: "prune the outbox",
    sql: "WITH gone AS (
              DELETE FROM {box} AS m USING unnest($1, $2) AS u (id, peer)
              WHERE {same} AND {step} = 'DONE' AND m.turn IS NULL RETURNING m.peer, m.inception_datum, m.ack, m.reason
          ), noted AS (
              INSERT INTO {schema}.consumers AS c (peer, pruned_until)
              SELECT peer, max(inception_datum) FROM gone WHERE ack = 'ACKED_RESULT'
                  OR reason = 'forced' AND peer IN (SELECT k.peer FROM {schema}.consumers AS k WHERE k.peer > '')
              GROUP BY peer ORDER BY peer
              ON CONFLICT (peer) DO UPDATE
              SET pruned_until = greatest(coalesce(c.pruned_until, excluded.pruned_until), excluded.pruned_until)
              RETURNING c.peer
          )
          SELECT 1 FROM gone",
};

static ENTOMB: Statement = Statement {
    to: "prune the inbox",
    sql: "UPDATE {box} AS m SET
              step = 'PRUNED', lane = '', pruned = true,
              digest = {schema}.content_digest('{me}', m.message_type, m.order_key, m.payload),
              answer_digest = CASE WHEN m.deferred_at IS NOT NULL THEN {schema}.sha256_hex(m.answer) END,
              payload = ''::BYTEA, answer = NULL, trail = '', peer_trail = '', metadata = NULL, message_type = NULL,
              order_key = NULL, last_error = NULL, published_at = NULL, not_before = NULL, expires_at = NULL
          FROM unnest($1, $2) AS u (id, peer) WHERE {same} AND {step} = 'DONE' RETURNING m.replays",
};

impl Store {
    /// Begins a walk through the matches that are finished now.
    pub async fn pruning(&self, filter: &Filter) -> Result<Pruning<'_>> {
        let filter = filter.finished(self.now().await?);
        let numbers = |side| (0..filter.parts(side, "true").ranges.len()).map(move |number| (side, number));
        let mut ranges: Vec<_> = filter.sides().flat_map(numbers).collect();
        ranges.reverse();
        Ok(Pruning { store: self, ranges, rest: filter.clone(), filter })
    }

    /// How many of the matches are finished.
    pub async fn count_prunable(&self, filter: &Filter) -> Result<u64> {
        let (filter, mut count) = (filter.finished(self.now().await?), 0);
        for side in filter.sides() {
            count += self.count_where(side, &filter, "{undisputed}").await?;
        }
        Ok(count)
    }

    /// Deletes postings from the outbox, or cuts them down to tombstones in the inbox. Returns how many.
    pub async fn prune(&self, side: Side, mut keys: Vec<MessageKey>) -> Result<u64> {
        let (ids, peers) = in_key_order(&mut keys, |key| key);
        Ok(self.run(side, if side == Side::Outbox { &DELETE } else { &ENTOMB }, &[&ids, &peers]).await?.len() as u64)
    }
}

impl Pruning<'_> {
    /// Up to 500 messages of one side, or 8 MiB of them. They must be pruned before the next call.
    pub async fn next_batch(&mut self) -> Result<Option<(Side, Vec<MessageKey>)>> {
        while let Some(&(side, number)) = self.ranges.last() {
            let (keys, times): (Vec<_>, Vec<_>) = self.oldest(side, number).await?.into_iter().unzip();
            if let Some(last) = times.into_iter().max() {
                self.rest = self.filter.clone().since(last);
                return Ok(Some((side, keys)));
            }
            self.ranges.pop();
            self.rest = self.filter.clone();
        }
        Ok(None)
    }

    async fn oldest(&self, side: Side, number: usize) -> Result<Vec<(MessageKey, Timestamp)>> {
        let parts = self.rest.parts(side, "{undisputed}");
        let Some((range, _)) = parts.ranges.get(number) else { return Ok(Vec::new()) };
        let template = format!(
            "SELECT id, peer, due_at FROM (
                SELECT id, peer, due_at, sum(size) OVER (ORDER BY due_at ROWS UNBOUNDED PRECEDING) - size AS bytes_before
                FROM (
                    SELECT m.id, m.peer, m.due_at, octet_length(m.payload) + coalesce(octet_length(m.answer), 0) AS size
                    FROM {{box}} AS m WHERE {range} ORDER BY m.due_at LIMIT 500
                ) AS oldest
            ) AS sized WHERE bytes_before < 8388608"
        );
        let sql = self.store.0.words.expand(&template, side);
        let pool = if self.filter.is_sparse() { &self.store.0.slow } else { &self.store.0.own };
        let rows = pool.query("look for messages to prune", &sql, &parts.params()).await?;
        read_all(&rows, |row| Ok((row.key()?, row.time()?)))
    }
}
