//! Mends what is left behind by a clock that was set back, or by a move that copied the rows and not the sequence.

use std::time::Duration;

use postack_model::{Result, Side};

use crate::{
    Store,
    rows::read_first,
    sql::{Dialect, micros},
};

/// What a look for times that lie ahead has found.
#[derive(Clone, Copy, Debug, Default)]
pub struct Drift {
    /// Rows that are due again.
    pub freed: usize,
    /// Rows that another transaction had locked. They need another look.
    pub skipped: usize,
}

/// A row whose latest audit entry or claim lies ahead was given its time by a clock that was fast.
macro_rules! written_ahead {
    ($also:literal, $claimed_ahead:literal, $set:literal) => {
        concat!(
            "WITH ahead AS MATERIALIZED (
                SELECT m.id, m.peer, m.due_at FROM {box} AS m
                WHERE m.step IN ('TURN', 'PUBLISH', 'AWAIT', 'HANDLE') AND m.due_at > now() + $1 * {micros}", $also, "
                    AND (substring(m.trail, E'\"at\":\"([^\"]*)\"[^\\n]*\\n$')::TIMESTAMPTZ > now() + $1 * {micros}", $claimed_ahead, ")
            ), free AS MATERIALIZED (
                SELECT m.id, m.peer FROM ahead AS u JOIN {box} AS m ON {same} WHERE m.due_at = u.due_at
                FOR UPDATE OF m SKIP LOCKED
            ), mended AS (UPDATE {box} AS m SET ", $set, " FROM free AS u WHERE {same} RETURNING 1)
            SELECT count(*), (SELECT count(*) FROM ahead) - count(*) FROM mended"
        )
    };
}

const POSTINGS: &str = written_ahead!(
    " AND m.due_at IS DISTINCT FROM m.not_before",
    " OR m.claimed_at > now() + $1 * {micros}",
    "due_at = CASE WHEN m.claimed_at IS NULL AND m.processing = 'PENDING' THEN greatest(now(), m.not_before) ELSE now() END,
     claimed_at = CASE WHEN m.claimed_at > now() THEN now() ELSE m.claimed_at END"
);
const RESULTS: &str = written_ahead!("", "", "due_at = now()");

/// A live instance says so again within moments.
const LEASES: &str = "
    WITH instances AS (DELETE FROM {schema}.instances WHERE seen_at > now() + $1 * {micros})
    DELETE FROM {schema}.renewals
    WHERE ends_at > now() + $1 * {micros} + (SELECT greatest(lease, result_lease) FROM {schema}.participant)";

/// The rows are read before the sequence, so one that is sound is never behind them.
const COUNTER: &str = "
    SELECT setval('{schema}.counter', highest) FROM greatest(
        (SELECT max(id) FROM {schema}.raised),
        (SELECT max(turn_number) FROM {schema}.sent WHERE turn IN ('ASKED', 'WAITING')),
        (SELECT max(lease) FROM {schema}.sent WHERE step = 'HANDLE' AND lane = '' AND due_at > now()),
        (SELECT max(lease) FROM {schema}.received WHERE step = 'HANDLE' AND lane = '' AND due_at > now())
    ) AS highest
    WHERE CASE WHEN highest > 0 THEN highest > coalesce(pg_sequence_last_value('{schema}.counter'), 0) END";

impl Store {
    /// Makes the rows due that a clock which was fast by more than `slack` has put off.
    pub async fn mend_drift(&self, side: Side, slack: Duration) -> Result<Drift> {
        // CockroachDB keeps its own clocks within bounds, and its backups hold the sequence.
        if self.0.words.dialect == Dialect::Cockroach {
            return Ok(Drift::default());
        }
        let (to, slack) = ("look for times that lie ahead", micros(slack));
        self.run_slow(side, "look at the sequence", COUNTER, &[]).await?;
        self.run_slow(side, to, LEASES, &[&slack]).await?;
        let rows = self.run_slow(side, to, if side == Side::Outbox { POSTINGS } else { RESULTS }, &[&slack]).await?;
        Ok(read_first(&rows, |row| Ok(Drift { freed: row.count()?, skipped: row.count()? }))?.unwrap_or_default())
    }
}
