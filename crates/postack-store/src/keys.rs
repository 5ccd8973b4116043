//! Turns: of the postings with one consumer and key, one at a time may be published.
//!
//! Posting marks a row `ASKED` and settling marks it `PASSED`, each in its own transaction and without a lock. Either
//! mark makes an instance look at that key afterwards. Whichever commits last is looked at last, and that look sees
//! both, so no posting is left waiting for a key that is free.

use postack_model::{Result, Side};

use crate::{
    Store,
    rows::read_all,
    sql::{big, column},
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
          FROM u WHERE {same_id} RETURNING m.peer, m.order_key",
};

/// A first in line that is cancelled meanwhile is left alone: its cancelling marks the key again.
static GIVE_TURNS: Statement = Statement {
    to: "give out turns",
    sql: "WITH u AS MATERIALIZED (
              SELECT (
                  SELECT w.id FROM {box} AS w
                  WHERE w.peer = k.peer AND w.order_key = k.order_key AND w.turn IN ('ASKED', 'WAITING')
                  ORDER BY w.turn_number LIMIT 1
              ) AS id
              FROM unnest($1, $2) AS k (peer, order_key)
              WHERE (
                  SELECT h.id FROM {box} AS h WHERE h.peer = k.peer AND h.order_key = k.order_key AND h.turn = 'HELD'
              ) IS NULL
          )
          UPDATE {box} AS m SET
              turn = 'HELD', step = 'PUBLISH', due_at = CASE WHEN m.due_at > now() THEN m.due_at ELSE now() END
          FROM u WHERE {same_id} AND m.processing = 'PENDING'",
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
        let mut keys = read_all(&changes, |row| Ok((row.get::<String>()?, row.get::<String>()?)))?;
        keys.sort();
        keys.dedup();
        let (peers, names) = (column(&keys, |key| key.0.as_str()), column(&keys, |key| key.1.as_str()));
        self.run_in(&tx, Side::Outbox, &GIVE_TURNS, &[&peers, &names]).await?;
        tx.commit(GIVE_TURNS.to).await?;
        session.keep();
        Ok(changes.len())
    }
}
