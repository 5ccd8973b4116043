//! Postings that their handler has left open. `queue/handling.rs` and the SQL function `defer` leave them so.

use postack_model::{Error, ErrorKind, MessageId, Participant, Result, Side, Verdict};

use crate::{
    CallersTx, Store,
    link::sql_state,
    record::Via,
    rows::read_first,
    sql::{Params, big},
    store::Statement,
};

/// The first in each of the two lanes, of which the producer has been told or not.
static OVERDUE_LANE: Statement = Statement {
    to: "look at the deferred postings",
    sql: "SELECT coalesce(
              (SELECT lane FROM {box} WHERE step = 'DEFERRED' AND lane = '' AND due_at <= now() ORDER BY due_at LIMIT 1),
              (SELECT lane FROM {box} WHERE step = 'DEFERRED' AND lane = 'new' AND due_at <= now() ORDER BY due_at LIMIT 1))",
};

static GIVE_UP: Statement = Statement {
    to: "look at the deferred postings",
    sql: "WITH u AS MATERIALIZED (
              SELECT id, peer FROM {box} WHERE step = 'DEFERRED' AND lane = $3 AND due_at <= now() ORDER BY due_at LIMIT $1
              FOR UPDATE SKIP LOCKED
          )
          UPDATE {box} AS m SET step = 'DEAD_DEFERRED', lane = 'new', due_at = now(), last_error = $2,
              trail = {schema}.noted(m.trail, {schema}.entry(now(), '{me}', 'dead_letter', $2))
          FROM u WHERE {same} RETURNING m.replays",
};

const UNANSWERED: &str = "it was deferred and not answered in time, so its outcome is unknown: find out, and answer it";

/// A caller's transaction may be in another participant's database, where this answers nothing.
static ANSWER: Statement = Statement {
    to: "answer",
    sql: "SELECT {schema}.answer($1, $2, $3, $4) WHERE {schema}.participant_name() = '{me}'",
};

impl Store {
    /// Makes dead letters of up to `rows` deferred postings whose answer is overdue, and returns how many.
    pub async fn give_up_on_unanswered(&self, rows: usize) -> Result<usize> {
        let lane = read_first(&self.run(Side::Inbox, &OVERDUE_LANE, &[]).await?, |row| row.get::<Option<String>>())?;
        let Some(lane) = lane.flatten() else { return Ok(0) };
        Ok(self.run(Side::Inbox, &GIVE_UP, &[&big(rows), &UNANSWERED, &lane]).await?.len())
    }

    /// Stores the verdict on a deferred posting, in `tx` or else in a transaction of its own.
    pub async fn answer(
        &self,
        tx: Option<CallersTx<'_>>,
        (producer, id): (&Participant, &MessageId),
        verdict: &Verdict,
    ) -> Result<()> {
        if verdict.deferred_until().is_some() {
            return Err(Error::new(ErrorKind::Invalid, "an answer must be OK or REJECTED: it cannot defer again"));
        }
        let via = tx.map_or(Via::Pool, Via::Caller);
        let params: Params = &[&producer.as_str(), &id.as_str(), &verdict.is_ok(), &verdict.payload()];
        if via.run(self, &ANSWER, params).await.map_err(as_refusal)?.is_empty() {
            return self.check_owner(via, "answer").await;
        }
        // The same answer may have been there already, and committed asynchronously.
        if tx.is_none() { self.make_durable().await } else { Ok(()) }
    }
}

/// The SQL function's own errors say all that there is to say.
fn as_refusal(error: Error) -> Error {
    let kind = match sql_state(&error).map(|state| state.code()) {
        Some("P0002") => ErrorKind::NotFound,
        Some("55006") => ErrorKind::TooEarly,
        Some("23505") => ErrorKind::VerdictConflict,
        Some("54000") => ErrorKind::TooLarge,
        _ => return error,
    };
    let text = error.to_string();
    Error::new(kind, text.split_once("postack: ").map_or(&*text, |(_, why)| why))
}
