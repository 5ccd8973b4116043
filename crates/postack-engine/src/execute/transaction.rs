//! Runs a handler in a transaction, and commits its writes with its verdicts.

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use postack_model::{ErrorKind, Message, decide::Policy};
use postack_store::{
    RolledBack, Session, Tx, is_ambiguous,
    queue::{Commit, Queue},
    sql_state,
};

use super::{
    Completions, Handled, Job, JobQueue, Outlet,
    guard::{Cause, Failure, Guard, Setback},
    inside::Inside,
    job::{Hold, LONGEST_WAIT},
    recovery::Recovery,
    routes::{Call, Route},
    work::Work,
};
use crate::Outbox;

#[derive(Clone)]
pub(super) struct TransactionRunner<O> {
    pub(super) queue: Queue,
    pub(super) jobs: JobQueue,
    pub(super) completions: Completions,
    pub(super) recovery: Recovery,
    pub(super) outlet: O,
    /// A handler can post onward.
    pub(super) outbox: Outbox,
    pub(super) guard: Guard,
    pub(super) policy: Policy,
    pub(super) lease: Duration,
}

/// A batch's messages, apart from our holds on them.
struct Unzipped(Vec<Message>, Vec<Hold>);

impl<O: Outlet> TransactionRunner<O> {
    /// How long a rollback is waited for when a statement may still be running.
    const ROLLBACK_WAIT: Duration = Duration::from_millis(100);

    /// Handles a batch, and further ones for as long as they are waiting: each COMMIT then carries the next BEGIN.
    pub(super) async fn run(&self, jobs: Vec<Job>) {
        let Some((mut session, mut jobs)) = self.connect(jobs).await else { return };
        let tx = match session.begin_for_handler().await {
            Ok(tx) => tx,
            Err(error) => return self.recovery.wait_for_server(jobs, error).await,
        };
        let setback = loop {
            // Time has passed, and theirs may have run out.
            let late: Vec<_> = jobs.extract_if(.., |job| !job.hold.may_begin(self.policy)).collect();
            if !late.is_empty() {
                self.jobs.put_back(late);
            }
            let Some(route @ Route { call: Call::Inside(handler), .. }) =
                jobs.first().and_then(|job| self.jobs.route(job))
            else {
                // This rolls back a transaction that was begun in vain.
                drop(tx);
                return session.keep();
            };
            let mut batch = Unzipped::from(jobs);
            match self.attempt(&tx, route, &**handler, &mut batch).await {
                Ok(true) => {
                    drop(batch);
                    jobs = self.jobs.take_batch();
                }
                Ok(false) => {
                    tx.ended();
                    return session.keep();
                }
                Err(setback) => {
                    jobs = batch.split_off(0);
                    break Self::roll_back(tx, setback).await;
                }
            }
        };
        self.recovery.recover(jobs, Self::leave(session, setback).await).await;
    }

    /// Waits for a connection. If that takes long it gives the jobs back, and takes no others until there is one.
    async fn connect(&self, jobs: Vec<Job>) -> Option<(Session<'_>, Vec<Job>)> {
        let mut session = pin!(self.guard.stop.run_until_cancelled(self.queue.handler_session()));
        let (session, jobs) = match tokio::time::timeout(LONGEST_WAIT, &mut session).await {
            Ok(session) => (session, jobs),
            Err(_) => {
                self.completions.release_unbegun(jobs).await;
                (session.await, Vec::new())
            }
        };
        match session {
            Some(Ok(session)) => return Some((session, jobs)),
            Some(Err(error)) => self.recovery.wait_for_server(jobs, error).await,
            None => self.completions.release_unbegun(jobs).await,
        }
        None
    }

    /// Runs the handler, and commits. Returns whether a new transaction has begun.
    async fn attempt(
        &self,
        tx: &Tx<'_>,
        route: &Route,
        handler: &dyn Inside,
        batch: &mut Unzipped,
    ) -> Result<bool, Setback> {
        let (began, offered) = (Instant::now(), batch.0.len());
        let work = Work { messages: &batch.0, holds: &batch.1, policy: self.policy };
        // The messages behind a slow one have not begun, and must not wait for it. Only a rollback can free them.
        let limit = if offered > 1 && handler.goes_one_by_one() { LONGEST_WAIT * 2 } else { Duration::MAX };
        let call = handler.call(tx, &self.outbox, work);
        let verdicts = self.guard.run(call, limit.min(route.timeout), &self.outlet).await.inspect_err(|_| {
            if began.elapsed() >= limit {
                self.jobs.update_pace(|pace| pace.note_batch(route, offered, 1, 0, false));
            }
        })?;
        let bytes = verdicts.iter().map(|verdict| verdict.payload().len()).sum();
        let is_quick = began.elapsed() < LONGEST_WAIT / 2 || !handler.goes_one_by_one();
        self.jobs.update_pace(|pace| pace.note_batch(route, offered, verdicts.len(), bytes, is_quick));
        if verdicts.len() < offered {
            self.jobs.put_back(batch.split_off(verdicts.len()));
        }
        for verdict in &verdicts {
            self.outlet.check(verdict).await.map_err(|error| Setback::Failed(error.into()))?;
        }

        let Unzipped(messages, holds) = &*batch;
        let done = || messages.iter().zip(holds).zip(&verdicts);
        let outcomes = done().map(|((message, hold), verdict)| hold.outcome(message.attempt(), verdict, None));
        let is_suspect = holds.iter().any(Hold::is_suspect);
        let chain = !is_suspect && self.jobs.may_go_on() && !tx.is_wanted() && !self.guard.stop.is_cancelled();
        let commit = self.queue.commit_outcomes(tx, outcomes.collect(), self.lease, chain);
        let mut trails = match self.guard.unless_stopped(commit).await? {
            Ok(Commit::Done(trails)) => trails,
            Ok(Commit::LeaseLost) => return Err(Setback::LeaseLost),
            Ok(Commit::Ended(ended)) => return Err(Setback::Broke(ended.into())),
            Ok(Commit::TimedOut) => {
                return Err(Setback::Broke(Failure::timed_out(
                    "the checks before the commit",
                    self.queue.handler_timeout(),
                )));
            }
            Err(error) if is_ambiguous(&error) => return Err(Setback::Withdrawn),
            Err(error) if error.kind() == ErrorKind::Unavailable && sql_state(&error).is_none() => {
                return Err(Setback::Cut(error.into()));
            }
            Err(error) => return Err(Setback::Failed(error.into())),
        };
        self.recovery.note_commit(holds);
        self.jobs.update_pace(|pace| pace.note_time(route, messages.len(), began.elapsed()));
        let handled = done().map(|((message, hold), verdict)| Handled {
            message,
            verdict,
            trail: trails.remove(&hold.key).unwrap_or_default(),
            lease: hold.lease.number,
        });
        self.outlet.pass_on(handled.collect(), self.jobs.has_waiting()).await;
        Ok(chain)
    }

    /// The rollback can show that the setback was of another kind.
    async fn roll_back(tx: Tx<'_>, setback: Setback) -> Setback {
        let rolled_back = match setback {
            Setback::Failed(_) | Setback::LeaseLost => Some(tx.roll_back().await),
            // A rollback would wait behind a statement that is still running.
            Setback::Broke(_) => tokio::time::timeout(Self::ROLLBACK_WAIT, tx.roll_back()).await.ok(),
            Setback::Cut(_) | Setback::ReadOnly(_) | Setback::Withdrawn => None,
        };
        match (setback, rolled_back) {
            (_, Some(Ok(RolledBack::Ended(ended)))) => Setback::Broke(ended.into()),
            (Setback::Failed(failure), Some(Err(_))) => Setback::Cut(failure),
            (Setback::Failed(failure), Some(Ok(RolledBack::OnReadOnlySession))) if failure.trouble().is_some() => {
                Setback::ReadOnly(failure)
            }
            (setback, _) => setback,
        }
    }

    /// Keeps the connection if it is fit for more. One that the server has ended may tell why.
    async fn leave(session: Session<'_>, setback: Setback) -> Setback {
        match setback {
            Setback::Failed(Failure { cause: Cause::Trouble(_) | Cause::EndedTransaction, .. }) => {}
            Setback::Failed(_) => session.keep(),
            Setback::Cut(failure) if failure.trouble().is_none() => {
                return Setback::Cut(session.last_words().await.map_or(failure, Failure::from));
            }
            _ => {}
        }
        setback
    }
}

impl Unzipped {
    fn from(jobs: Vec<Job>) -> Self {
        let (messages, holds) = jobs.into_iter().map(|job| (job.message, job.hold)).unzip();
        Self(messages, holds)
    }

    /// Takes out the jobs from `place` on.
    fn split_off(&mut self, place: usize) -> Vec<Job> {
        self.0.drain(place..).zip(self.1.drain(place..)).map(|(message, hold)| Job { message, hold }).collect()
    }
}
