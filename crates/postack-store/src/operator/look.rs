//! Listing and showing messages.

use postack_model::{Result, Side};

use super::{Filter, Record, Summary, record::SUMMARY};
use crate::{
    MessageKey, Store,
    rows::{in_key_order, read_all, read_first},
};

impl Store {
    /// Up to `limit` matches, newest first.
    pub async fn list(&self, filter: &Filter, limit: usize) -> Result<Vec<Summary>> {
        let mut found = Vec::new();
        for side in filter.sides() {
            found.extend(self.list_where(side, filter, "true", limit).await?);
        }
        found.sort_by_cached_key(|summary| std::cmp::Reverse(summary.cursor()));
        found.truncate(limit);
        self.explain(found.iter_mut()).await?;
        Ok(found)
    }

    pub(super) async fn list_where(
        &self,
        side: Side,
        filter: &Filter,
        also: &str,
        limit: usize,
    ) -> Result<Vec<Summary>> {
        let parts = filter.parts(side, also);
        let ranges = parts.ranges.iter().map(|(range, time)| {
            format!(
                "(SELECT m.id, m.peer, {time} AS moment FROM {{box}} AS m WHERE {range}
                  ORDER BY {time} DESC, m.id DESC, m.peer DESC LIMIT {limit})"
            )
        });
        let sql = format!(
            "SELECT {SUMMARY} FROM ({} ) AS u JOIN {{box}} AS m ON {{same}} WHERE {{step}} <> 'PRUNED'
             ORDER BY u.moment DESC, u.id DESC, u.peer DESC LIMIT {limit}",
            ranges.collect::<Vec<_>>().join(" UNION ALL ")
        );
        read_all(&self.run_slow(side, "list messages", &sql, &parts.params()).await?, |row| {
            Summary::read(row, self.me(), side)
        })
    }

    /// Up to `limit` keyed postings in the order posted, from after the turn `after`. Each comes with its turn.
    pub(super) async fn list_in_turn(
        &self,
        filter: &Filter,
        also: &str,
        after: i64,
        limit: usize,
    ) -> Result<Vec<(MessageKey, i64)>> {
        let parts = filter.parts(Side::Outbox, &format!("{also} AND m.turn_number > {after}"));
        let sql = format!("{} ORDER BY turn_number LIMIT {limit}", parts.select("m.id, m.peer, m.turn_number"));
        let rows = self.run_slow(Side::Outbox, "list messages", &sql, &parts.params()).await?;
        read_all(&rows, |row| Ok((row.key()?, row.get()?)))
    }

    pub(super) async fn count_where(&self, side: Side, filter: &Filter, also: &str) -> Result<u64> {
        let parts = filter.parts(side, also);
        let counts =
            parts.ranges.iter().map(|(range, _)| format!(" + (SELECT count(*) FROM {{box}} AS m WHERE {range})"));
        let sql = format!("SELECT 0::BIGINT{}", counts.collect::<String>());
        Ok(read_first(&self.run_slow(side, "count messages", &sql, &parts.params()).await?, |row| row.count())?
            .unwrap_or(0))
    }

    /// The whole messages under these keys.
    pub async fn records(&self, side: Side, mut keys: Vec<MessageKey>) -> Result<Vec<Record>> {
        let (ids, peers) = in_key_order(&mut keys, |key| key);
        let sql = format!(
            "SELECT {SUMMARY}, {{message}}, m.peer_trail FROM unnest($1, $2) AS u (id, peer)
             JOIN {{box}} AS m ON {{same}} WHERE {{step}} <> 'PRUNED'"
        );
        read_all(&self.run_slow(side, "read the message", &sql, &[&ids, &peers]).await?, |row| {
            Record::read(row, self.me(), side)
        })
    }
}
