//! Turns: of the postings with one consumer and key, one at a time may be published.
//!
//! Posting marks a row `ASKED` and settling marks it `PASSED`, each in its own transaction and without a lock. Either
//! mark makes an instance look at that key afterwards. Whichever commits last is looked at last, and that look sees
//! both, so no posting is left waiting for a key that is free.

use std::collections::BTreeMap;

use postack_model::{Result, Side};

use crate::{
    Store,
    rows::read_all,
    sql::{Params, big, column},
    store::Statement,
};

static ANY_CHANGE: Statement = Statement {
    to: "look for keyed postings",
    sql: "SELECT 1 FROM {box} WHERE turn IN ('ASKED', 'PASSED') ORDER BY turn_number LIMIT 1",
};

/// One instance at a time gives out turns. The unique index would refuse a second holder anyway; this spares the clash.
static LOCK: Statement =
    Statement { to: "give out turns", sql: "SELECT 1 FROM {schema}.participant WHERE one FOR UPDATE" };

static TAKE_CHANGES: Statement = Statement {
    to: "give out turns",
    sql: "WITH u AS MATERIALIZED (
              SELECT id FROM {box} WHERE turn IN ('ASKED', 'PASSED') ORDER BY turn_number LIMIT $1 FOR UPDATE SKIP LOCKED
          )
          UPDATE {box} AS m SET turn = CASE WHEN m.turn = 'ASKED' THEN 'WAITING' END
          FROM u WHERE {same_id} RETURNING m.peer, m.order_key, m.id",
};

/// A settled posting that is replayed waits only for its like. The pending one that holds the key may be failing for
/// lack of it.
///
/// A first in line may be locked by a cancel that has yet to commit. It is not waited for: this returns the
/// marks to restore, so that those keys are looked at again.
static GIVE_TURNS: Statement = Statement {
    to: "give out turns",
    sql: "WITH first_in_line AS MATERIALIZED (
              SELECT k.mark, (
                  SELECT w.id FROM {box} AS w
                  WHERE w.peer = k.peer AND w.order_key = k.order_key AND w.turn IN ('ASKED', 'WAITING')
                  ORDER BY w.turn_number LIMIT 1
              ) AS id
              FROM unnest($1, $2, $3) AS k (peer, order_key, mark)
          ), due AS MATERIALIZED (
              SELECT u.mark, m.id FROM first_in_line AS u JOIN {box} AS m ON {same_id}
              WHERE (
                  SELECT h.id FROM {box} AS h
                  WHERE h.peer = m.peer AND h.order_key = m.order_key AND h.turn IN ('HELD', 'RETAKEN')
                      AND (m.processing = 'PENDING' OR h.turn = 'RETAKEN')
                  LIMIT 1
              ) IS NULL
          ), free AS MATERIALIZED (
              SELECT m.id FROM due AS u JOIN {box} AS m ON {same_id}
              WHERE {step} = 'TURN' FOR UPDATE OF m SKIP LOCKED
          ), given AS (
              UPDATE {box} AS m SET
                  turn = CASE WHEN m.processing = 'PENDING' THEN 'HELD' ELSE 'RETAKEN' END,
                  step = 'PUBLISH', due_at = CASE WHEN m.due_at > now() THEN m.due_at ELSE now() END
              FROM free AS u WHERE {same_id} RETURNING m.id
          )
          SELECT mark FROM due WHERE id NOT IN (SELECT id FROM given)",
};

static RESTORE_MARKS: Statement = Statement {
    to: "give out turns",
    sql: "UPDATE {box} AS m SET turn = CASE WHEN m.turn IS NULL THEN 'PASSED' ELSE 'ASKED' END
          FROM unnest($1) AS u (id) WHERE {same_id}",
};

impl Store {
    /// Whether any key may need its turn given out.
    pub async fn turns_have_changed(&self) -> Result<bool> {
        Ok(!self.run(Side::Outbox, &ANY_CHANGE, &[]).await?.is_empty())
    }

    /// Looks at the keys of up to `rows` marked postings, and lets the first in line of each free key be published.
    /// Returns how many marks it cleared.
    pub async fn give_turns(&self, rows: usize) -> Result<usize> {
        let mut session = self.0.own.session().await?;
        let tx = session.begin().await?;
        self.run_in(&tx, Side::Outbox, &LOCK, &[]).await?;
        let changes = self.run_in(&tx, Side::Outbox, &TAKE_CHANGES, &[&big(rows)]).await?;
        let marks = read_all(&changes, |row| Ok(((row.get::<String>()?, row.get::<String>()?), row.get::<String>()?)))?;
        let one_per_key: Vec<_> = BTreeMap::from_iter(marks).into_iter().collect();
        let params: Params = &[
            &column(&one_per_key, |((peer, _), _)| peer.as_str()),
            &column(&one_per_key, |((_, key), _)| key.as_str()),
            &column(&one_per_key, |(_, mark)| mark.as_str()),
        ];
        let undecided =
            read_all(&self.run_in(&tx, Side::Outbox, &GIVE_TURNS, params).await?, |row| row.get::<String>())?;
        if !undecided.is_empty() {
            self.run_in(&tx, Side::Outbox, &RESTORE_MARKS, &[&undecided]).await?;
        }
        tx.commit(GIVE_TURNS.to).await?;
        session.keep();
        Ok(changes.len() - undecided.len())
    }
}
