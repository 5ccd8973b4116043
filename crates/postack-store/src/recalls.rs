//! Recalls wait in a table of their own until their posting's row is free, and are then moved onto it.

use postack_model::{Envelope, Result, Side};

use crate::{
    Store,
    rows::read_first,
    sql::{big, column},
    store::Statement,
};

static ASK: Statement = Statement {
    to: "store a recall",
    sql: "INSERT INTO {schema}.recalls (side, id, peer) SELECT {side}, u.* FROM unnest($1, $2) AS u (id, peer)
          ON CONFLICT DO NOTHING",
};

static ANY: Statement =
    Statement { to: "look for recalls", sql: "SELECT 1 FROM {schema}.recalls WHERE side = {side} ORDER BY id LIMIT 1" };

/// Takes the recalls whose row is `$free` and not locked, and has the row changed if the recall is `$news` to it. A recall
/// whose posting has been pruned is dropped.
macro_rules! apply {
    ($free:literal, $news:literal, $set:literal) => {
        Statement {
            to: "see to recalls",
            sql: concat!(
                "WITH free AS MATERIALIZED (
                    SELECT u.id, u.peer, u.asked_at FROM {schema}.recalls AS u JOIN {box} AS m ON {same}
                    WHERE u.side = {side} AND ",
                $free,
                " ORDER BY u.id, u.peer LIMIT $1 FOR UPDATE OF m SKIP LOCKED
                ), gone AS (
                    SELECT u.id, u.peer FROM (
                        SELECT id, peer FROM {schema}.recalls WHERE side = {side} ORDER BY id, peer LIMIT $1
                    ) AS u WHERE (SELECT m.id FROM {box} AS m WHERE {same}) IS NULL
                ), changed AS (
                    UPDATE {box} AS m SET ",
                $set,
                " FROM free AS u WHERE {same} AND ",
                $news,
                " RETURNING m.replays
                ), done AS (
                    DELETE FROM {schema}.recalls AS m
                    USING (SELECT id, peer FROM free UNION ALL SELECT id, peer FROM gone) AS u
                    WHERE m.side = {side} AND {same} RETURNING m.id
                )
                SELECT count(*) FROM done"
            ),
        }
    };
}

static SEND: Statement = apply!(
    "true",
    "{recallable}",
    "{recall_asked}, trail = {schema}.noted(m.trail, {schema}.entry(u.asked_at, '{me}', 'recall_asked', NULL))"
);

/// A row under a lease that holds may have an attempt running, so its recall waits for the end of that.
static DECIDE: Statement = apply!(
    "(m.lease IS NULL OR m.settled_at IS NOT NULL OR m.due_at <= now() AND {not_renewed})",
    "m.recall_asked_at IS NULL AND NOT m.pruned",
    "recall_asked_at = u.asked_at,
     processing = CASE WHEN {untouched} THEN 'REJECTED' ELSE m.processing END,
     reason = CASE WHEN {untouched} THEN 'recalled' ELSE m.reason END,
     answer = CASE WHEN {untouched} THEN ''::BYTEA ELSE m.answer END,
     settled_at = CASE WHEN {untouched} THEN now() ELSE m.settled_at END,
     step = CASE WHEN {untouched} THEN 'PUBLISH' ELSE m.step END,
     lane = CASE WHEN {untouched} THEN '' ELSE m.lane END,
     due_at = CASE WHEN {untouched} THEN now() ELSE m.due_at END,
     lease = CASE WHEN NOT {untouched} THEN m.lease END,
     deadline = CASE WHEN NOT {untouched} THEN m.deadline END,
     trail = {schema}.noted(m.trail, {schema}.entry(
         now(), '{me}', CASE WHEN {untouched} THEN 'recalled' ELSE 'recall_too_late' END, NULL))"
);

impl Store {
    /// Stores that the producers of these postings in the inbox ask for them back.
    pub async fn note_recalls(&self, postings: &[&Envelope]) -> Result<()> {
        let mut keys = column(postings, |posting| (posting.id.as_str(), posting.producer.as_str()));
        keys.sort();
        let (ids, peers): (Vec<_>, Vec<_>) = keys.into_iter().unzip();
        self.run(Side::Inbox, &ASK, &[&ids, &peers]).await.map(drop)
    }

    /// Sees to up to `rows` recalls, and returns how many: the outbox sends them, and the inbox decides them.
    pub async fn apply_recalls(&self, side: Side, rows: usize) -> Result<usize> {
        if self.run(side, &ANY, &[]).await?.is_empty() {
            return Ok(0);
        }
        let rows = self.run(side, if side == Side::Outbox { &SEND } else { &DECIDE }, &[&big(rows)]).await?;
        Ok(read_first(&rows, |row| row.count())?.unwrap_or(0))
    }
}
