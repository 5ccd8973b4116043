//! What became of a handler's attempt. Every write here is fenced by the lease.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, SystemTime},
};

use postack_model::{
    Processing, Reason, Result, Side, Timestamp, Trail, Verdict,
    decide::{AfterFailure, Tries},
    limits,
    text::one_line,
};

use super::Queue;
use crate::{
    EndedByHandler, Lease, MessageKey, Tx,
    link::failed,
    rows::{in_key_order, read_all, read_first},
    sql::{Column, Param, Params, big, column, micros, typed},
    store::Statement,
};

/// A handler has finished with a message.
#[derive(Debug)]
pub struct Outcome<'a> {
    /// Which.
    pub key: &'a MessageKey,
    /// The lease under which it ran.
    pub lease: Lease,
    /// The attempts made, counting this one.
    pub attempts: u32,
    /// The verdict, which may defer. A result handler's is not stored.
    pub verdict: &'a Verdict,
    /// When it finished, by the database's clock.
    pub at: Timestamp,
    /// What led postack itself to reject it.
    pub cause: Option<&'a str>,
}

/// A dead letter that has not been logged yet.
#[derive(Debug)]
pub struct DeadLetter {
    /// Which.
    pub key: MessageKey,
    /// Its last error.
    pub error: String,
}

/// What became of a handler's transaction.
#[derive(Debug)]
pub enum Commit {
    /// It is committed with all of its outcomes. These are their rows' trails.
    Done(Trails),
    /// A row is no longer ours, or no longer there. The transaction must be rolled back.
    LeaseLost,
    /// The handler had ended it.
    Ended(EndedByHandler),
    /// Its deferred checks, or a lock, outlasted the handler's time-out. They may still be running.
    TimedOut,
}

/// The trails of the rows whose outcome was stored.
pub type Trails = HashMap<MessageKey, Trail>;

/// The lease is kept, for publishing the result.
macro_rules! store_verdicts {
    ($source:literal) => {
        Statement {
            to: "store the verdict",
            sql: concat!(
                "UPDATE {box} AS m SET
                    processing = u.processing, answer = u.answer, reason = u.reason, attempts = u.attempts,
                    settled_at = statement_timestamp(),
                    last_error = CASE WHEN u.reason IS NOT NULL THEN coalesce(u.cause, m.last_error) END,
                    step = 'PUBLISH', due_at = statement_timestamp() + $11 * {micros}, deadline = NULL,
                    trail = {schema}.noted(m.trail, u.entry)
                FROM ",
                $source,
                " AS u (id, peer, lease, attempts, entry, processing, answer, reason, cause)
                WHERE {same} AND {fence} RETURNING m.id, m.peer, m.trail"
            ),
        }
    };
}

static STORE_VERDICTS: Statement = store_verdicts!("unnest($2, $3, $4, $5, $6, $7, $8, $9, $10)");
/// A handler's connection has the planner's defaults, under which an array of one is planned anew on every call.
static STORE_VERDICT: Statement = store_verdicts!("(VALUES ($2, $3, $4, $5, $6, $7, $8, $9, $10))");

/// The SQL function `defer` does the same.
static DEFER: Statement = Statement {
    to: "defer the posting",
    sql: "UPDATE {box} AS m SET
              step = 'DEFERRED', lane = 'new', deferred_at = statement_timestamp(), due_at = u.until, attempts = u.attempts,
              lease = NULL, deadline = NULL, last_error = NULL, trail = {schema}.noted(m.trail, u.entry)
          FROM unnest($2, $3, $4, $5, $6, $7) AS u (id, peer, lease, attempts, entry, until) WHERE {same} AND {fence}
          RETURNING m.id, m.peer, m.trail",
};

static RESULTS_HANDLED: Statement = Statement {
    to: "mark the result as handled",
    sql: "UPDATE {box} AS m SET
              handling = 'DONE', attempts = u.attempts, last_error = NULL, lease = NULL,
              step = 'DONE', lane = m.processing, due_at = m.settled_at, trail = {schema}.noted(m.trail, u.entry)
          FROM unnest($2, $3, $4, $5, $6) AS u (id, peer, lease, attempts, entry) WHERE {same} AND {fence}
          RETURNING m.id, m.peer, m.trail",
};

macro_rules! failed {
    ($also:literal) => {
        Statement {
            to: "store a failed attempt",
            sql: concat!(
                "UPDATE {box} AS m SET
                    step = CASE WHEN $7 IS NULL THEN 'DEAD_HANDLE' ELSE 'HANDLE' END,
                    lane = CASE WHEN $7 IS NULL THEN 'new' ELSE '' END,
                    due_at = now() + coalesce($7, 0) * {micros}, lease = NULL, attempts = $4, last_error = $5,
                    trail = {schema}.noted(m.trail, {schema}.entry(
                        now(), '{me}', CASE WHEN $7 IS NULL THEN 'dead_letter' ELSE 'failed' END, $6))",
                $also,
                "
                WHERE m.id = $1 AND m.peer = $2 AND m.lease = $3 AND {step} = 'HANDLE'"
            ),
        }
    };
}

static RESULT_FAILED: Statement = failed!("");
static POSTING_FAILED: Statement = failed!(
    ", deadline = CASE WHEN $7 IS NULL THEN NULL WHEN $8 THEN now() ELSE m.deadline END,
    began_outside = m.began_outside OR $9"
);

static SNOOZE: Statement = Statement {
    to: "put a message off",
    sql: "UPDATE {box} AS m SET due_at = now() + $5 * {micros}, lease = NULL, attempts = $4, last_error = NULL,
              trail = {schema}.noted(m.trail, {schema}.entry(now(), '{me}', 'snoozed', $6))
          WHERE m.id = $1 AND m.peer = $2 AND m.lease = $3 AND {step} = 'HANDLE'",
};

static COUNT_ATTEMPT: Statement = Statement {
    to: "count an attempt",
    sql: "UPDATE {box} SET attempts = attempts + 1 WHERE id = $1 AND peer = $2 AND lease = $3 RETURNING attempts",
};

static BEGIN_OUTSIDE: Statement = Statement {
    to: "note an attempt",
    sql: "UPDATE {box} AS m SET began_outside = true FROM unnest($1, $2, $3) AS u (id, peer, lease)
          WHERE {same} AND m.lease = u.lease AND coalesce(m.deadline > now(), true) RETURNING m.id, m.peer, m.lease",
};

static LOOK_AT_OUTCOME: Statement = Statement {
    to: "look for the handler's verdict",
    sql: "SELECT processing FROM {box} WHERE id = $1 AND peer = $2 AND lease IS DISTINCT FROM $3",
};

static TAKE_DEAD_LETTERS: Statement = Statement {
    to: "look for dead letters",
    sql: "WITH u AS MATERIALIZED (
              SELECT id, peer FROM {box} WHERE step IN ({dead}) AND lane = 'new'
              LIMIT 500 FOR UPDATE SKIP LOCKED
          ), taken AS (
              UPDATE {box} AS m SET lane = '' FROM u WHERE {same} RETURNING m.id, m.peer, m.last_error, m.processing
          ), told AS (
              INSERT INTO {schema}.notices SELECT id, peer FROM taken WHERE {side} = 'inbox' AND processing = 'PENDING'
              ON CONFLICT DO NOTHING RETURNING id
          )
          SELECT id, peer, coalesce(last_error, '') FROM taken",
};

impl Queue {
    /// Stores outcomes that come with no transaction. Those whose lease is lost are left out.
    pub async fn store_outcomes(&self, batch: Vec<Outcome<'_>>, term: Duration) -> Result<Trails> {
        self.write_outcomes(batch, term, None).await
    }

    /// Stores outcomes in the handler's transaction, commits it and, if `chain` says so, begins anew.
    ///
    /// COMMIT is sent only after every outcome has been seen stored. Whatever else happens, the transaction is left for
    /// the caller to roll back.
    pub async fn commit_outcomes(
        &self,
        tx: &Tx<'_>,
        batch: Vec<Outcome<'_>>,
        term: Duration,
        chain: bool,
    ) -> Result<Commit> {
        let (count, limit) = (batch.len(), self.store.0.handler_timeout);
        // Each request is sent when it is first polled, so the two share a round trip.
        let both = async { tokio::join!(biased; tx.take_back(), self.write_outcomes(batch, term, Some(tx))) };
        let Ok((taken_back, trails)) = tokio::time::timeout(limit, both).await else { return Ok(Commit::TimedOut) };
        let durability = match taken_back? {
            Ok(durability) => durability,
            Err(ended) => return Ok(Commit::Ended(ended)),
        };
        let trails = trails?;
        if trails.len() != count {
            return Ok(Commit::LeaseLost);
        }
        tx.commit_in_place(durability, chain, limit).await?;
        Ok(Commit::Done(trails))
    }

    async fn write_outcomes(&self, mut batch: Vec<Outcome<'_>>, term: Duration, tx: Option<&Tx<'_>>) -> Result<Trails> {
        let deferrals = batch.extract_if(.., |outcome| outcome.verdict.deferred_until().is_some()).collect();
        let mut trails = self.write_alike(deferrals, term, tx).await?;
        trails.extend(self.write_alike(batch, term, tx).await?);
        Ok(trails)
    }

    /// Stores outcomes that all defer, or of which none does.
    async fn write_alike(&self, mut batch: Vec<Outcome<'_>>, term: Duration, tx: Option<&Tx<'_>>) -> Result<Trails> {
        if batch.is_empty() {
            return Ok(Trails::new());
        }
        batch.sort_by_key(|outcome| outcome.key);
        let causes = column(&batch, |outcome| outcome.cause.map(|cause| one_line(cause, limits::DETAIL)));
        let entry = |(outcome, cause): (&Outcome, &Option<String>)| {
            let (action, detail) = match (self.side, outcome.verdict.reason(), outcome.verdict.deferred_until()) {
                (Side::Outbox, ..) => ("result_handled", None),
                (Side::Inbox, _, Some(until)) => {
                    ("deferred", (until < Timestamp::MAX).then(|| format!("until {until}")))
                }
                (Side::Inbox, Some(reason), _) => (reason.as_str(), cause.clone()),
                (Side::Inbox, None, _) => ("handled", Some(outcome.verdict.processing().as_str().to_owned())),
            };
            Trail::of(outcome.at, self.store.me().as_str(), action, detail)
        };
        let (entries, term): (Vec<_>, _) = (batch.iter().zip(&causes).map(entry).collect(), micros(term));
        let columns: [&dyn Column; 9] = [
            &column(&batch, |outcome| outcome.key.id.as_str()),
            &column(&batch, |outcome| outcome.key.peer.as_str()),
            &column(&batch, |outcome| outcome.lease.0),
            &column(&batch, |outcome| big(outcome.attempts)),
            &column(&entries, Trail::as_str),
            &column(&batch, |outcome| outcome.verdict.processing().as_str()),
            &column(&batch, |outcome| outcome.verdict.payload()),
            &column(&batch, |outcome| outcome.verdict.reason().map(Reason::as_str)),
            &causes,
        ];
        let untils: Vec<_> = batch.iter().filter_map(|it| it.verdict.deferred_until().map(SystemTime::from)).collect();
        let has_transaction = tx.is_some();
        let mut params: Vec<&dyn Param> = vec![&has_transaction];
        let statement = match (self.side, batch.len()) {
            (Side::Inbox, _) if !untils.is_empty() => {
                params.extend(columns.into_iter().take(5).map(|all| all as &dyn Param).chain([&untils as _]));
                &DEFER
            }
            (Side::Inbox, 1) => {
                params.extend(columns.into_iter().flat_map(Column::first).chain([&term as _]));
                &STORE_VERDICT
            }
            (Side::Inbox, _) => {
                params.extend(columns.into_iter().map(|all| all as &dyn Param).chain([&term as _]));
                &STORE_VERDICTS
            }
            (Side::Outbox, _) => {
                params.extend(columns.into_iter().take(5).map(|all| all as &dyn Param));
                &RESULTS_HANDLED
            }
        };
        let rows = match tx {
            None => self.run(statement, &params).await?,
            Some(tx) => (tx.query_cached(&self.store.text(self.side, statement), &typed(&params)).await)
                .map_err(|error| failed(&format!("cannot {}", statement.to), error))?,
        };
        Ok(read_all(&rows, |row| Ok((row.key()?, row.trail()?)))?.into_iter().collect())
    }

    /// The statement with which a handler stores its outcome in a transaction of its own.
    pub fn statement_to_settle(&self, key: &MessageKey, lease: Lease, verdict: &Verdict) -> crate::Statement {
        self.store.statement_to_settle(self.side, key, lease, verdict)
    }

    /// What a row has come to, if it has left `lease`.
    pub async fn outcome_after(&self, key: &MessageKey, lease: Lease) -> Result<Option<Processing>> {
        read_first(&self.run(&LOOK_AT_OUTCOME, &[&key.id.as_str(), &key.peer.as_str(), &lease.0]).await?, |row| {
            row.parse()
        })
    }

    /// Stores a failed attempt, and what follows it.
    pub async fn mark_failed(
        &self,
        (key, lease): (&MessageKey, Lease),
        tries: Tries,
        error: &str,
        next: AfterFailure,
    ) -> Result<()> {
        let delay = match next {
            AfterFailure::Retry(delay) => Some(micros(delay)),
            AfterFailure::TooLate => Some(0),
            AfterFailure::GiveUp => None,
        };
        let params: Params = &[
            &key.id.as_str(),
            &key.peer.as_str(),
            &lease.0,
            &big(tries.attempts),
            &one_line(error, limits::ERROR),
            &one_line(error, limits::DETAIL),
            &delay,
            &(next == AfterFailure::TooLate),
            &tries.began_outside,
        ];
        let (statement, params) =
            if self.side == Side::Inbox { (&POSTING_FAILED, params) } else { (&RESULT_FAILED, &params[..7]) };
        self.run(statement, params).await.map(drop)
    }

    /// Puts a message off for `delay`, with the `attempts` that it had before. `until` is for its audit trail.
    pub async fn snooze(
        &self,
        (key, lease): (&MessageKey, Lease),
        attempts: u32,
        delay: Duration,
        until: Timestamp,
    ) -> Result<()> {
        let (id, peer, detail) = (key.id.as_str(), key.peer.as_str(), format!("until {until}"));
        self.run(&SNOOZE, &[&id, &peer, &lease.0, &big(attempts), &micros(delay), &detail]).await.map(drop)
    }

    /// Counts an attempt before it begins, in case this instance does not survive it. False if the lease is lost.
    pub async fn count_attempt(&self, key: &MessageKey, lease: Lease) -> Result<bool> {
        Ok(!self.run(&COUNT_ATTEMPT, &[&key.id.as_str(), &key.peer.as_str(), &lease.0]).await?.is_empty())
    }

    /// Notes that attempts outside the database begin, after which nobody may say that a posting had no effect. Returns
    /// those that may begin: not one whose lease is lost, or whose deadline has come.
    pub async fn begin_outside(&self, mut rows: Vec<(MessageKey, Lease)>) -> Result<HashSet<(MessageKey, Lease)>> {
        if self.side == Side::Outbox {
            return Ok(rows.into_iter().collect());
        }
        let (ids, peers) = in_key_order(&mut rows, |(key, _)| key);
        let marked = self.run(&BEGIN_OUTSIDE, &[&ids, &peers, &column(&rows, |(_, lease)| lease.0)]).await?;
        Ok(read_all(&marked, |row| Ok((row.key()?, Lease(row.get()?))))?.into_iter().collect())
    }

    /// Dead letters that no instance has logged. Each is returned once, and its producer is then told.
    pub async fn take_new_dead_letters(&self) -> Result<Vec<DeadLetter>> {
        read_all(&self.run(&TAKE_DEAD_LETTERS, &[]).await?, |row| Ok(DeadLetter { key: row.key()?, error: row.get()? }))
    }
}
