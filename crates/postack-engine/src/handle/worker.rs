//! One worker: takes jobs from the desk, and runs their handler.

use std::{
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use postack_model::{Error, ErrorKind, Message, Side, decide::BeforeAttempt};
use postack_store::{
    RolledBack, Session, Trouble, Tx, is_ambiguous,
    queue::{Commit, Outcome},
    sql_state, step_aside,
};

use super::{
    Desk, HandlerError, Transaction,
    desk::{Job, Next, Ticket},
    routes::{Outside, Route},
};
use crate::crew::panic_text;

pub(super) struct Worker {
    desk: Arc<Desk>,
    /// What it has taken and not begun: the halves of a failed batch, mostly.
    todo: Vec<Next>,
    /// Transactions in a row that lost a race.
    races: u32,
}

/// Why an attempt came to nothing.
enum Setback {
    /// The handler or its commit returned an error, and its connection is fit for more.
    Failed(HandlerError),
    /// The handler's fault, and a statement of its may still be running.
    Broke(HandlerError),
    /// The connection was lost. If that was during COMMIT, only the database knows the outcome.
    Cut(HandlerError),
    /// The session could not write, whatever the handler did.
    ReadOnly(HandlerError),
    /// A row is no longer ours.
    LeaseLost,
    /// Nobody's fault: the database cannot say whether it committed, or the instance is stopping.
    Withdrawn,
}

impl Worker {
    /// How often a transaction that loses a race is run again before that counts as a failed attempt.
    const RACES: u32 = 20;
    /// How long a rollback is waited for when a statement may still be running.
    const GLANCE: Duration = Duration::from_millis(100);

    pub(super) fn new(desk: Arc<Desk>) -> Self {
        Self { desk, todo: Vec::new(), races: 0 }
    }

    pub(super) async fn run(mut self) {
        let desk = self.desk.clone();
        let stop = &desk.context.workers.stop;
        while !stop.is_cancelled() {
            let next = match self.todo.pop() {
                Some(next) => Some(next),
                None => stop.run_until_cancelled(desk.next()).await,
            };
            match next {
                Some(Next::Batch(jobs)) => {
                    let _company = desk.company.read().await;
                    self.in_transactions(jobs).await;
                }
                Some(Next::Single(job)) => self.single(*job).await,
                None => {}
            }
        }
        for next in self.todo {
            let jobs = match next {
                Next::Batch(jobs) => jobs,
                Next::Single(job) => vec![*job],
            };
            desk.release(jobs, false).await;
        }
    }

    async fn single(&mut self, mut job: Job) {
        let desk = self.desk.clone();
        let (context, alone) = (&desk.context, desk.judge(&job.ticket) == BeforeAttempt::RunAlone);
        let _company = match alone {
            true => (Some(desk.company.write().await), None),
            false => (None, Some(desk.company.read().await)),
        };
        if !job.ticket.grant.is_valid() || context.workers.stop.is_cancelled() {
            return desk.release(vec![job], false).await;
        }
        job = match desk.end_if_over(job).await {
            Some(job) => job,
            None => return,
        };
        if alone && !job.ticket.counted {
            job.ticket.counted = context
                .store
                .count_attempt(context.side, &job.ticket.key, job.ticket.grant.lease)
                .await
                .unwrap_or(false);
            if !job.ticket.counted {
                return desk.release(vec![job], false).await;
            }
        }
        match desk.routes.find(&job.message) {
            Some(Route::Inside(_)) => self.in_transactions(vec![job]).await,
            Some(Route::Outside(handler)) => self.outside(job, handler).await,
            None => {
                let error = HandlerError::new(format!(
                    "no handler for the type {:?}",
                    job.message.message_type().unwrap_or_default()
                ));
                desk.fail(job, error).await;
            }
        }
    }

    async fn outside(&self, job: Job, handler: &Outside) {
        let (desk, ticket, began) = (&self.desk, &job.ticket, Instant::now());
        let must_note = desk.context.side == Side::Inbox && ticket.tries.deadline.is_some();
        if must_note && !desk.context.store.begin_outside(&ticket.key, ticket.grant.lease).await.unwrap_or(false) {
            return desk.release(vec![job], false).await;
        }
        let outcome = self.guarded(async { handler(job.message.clone()).await }).await;
        desk.note_pace(1, began.elapsed());
        let outcome = match outcome {
            Ok(verdict) => desk.check_size(&verdict).await.map(|()| verdict).map_err(Setback::Failed),
            setback => setback,
        };
        match outcome {
            Ok(verdict) => {
                let attempts = job.message.attempt();
                desk.finish(job, verdict, attempts, None).await;
            }
            Err(Setback::Failed(error) | Setback::Broke(error)) => desk.fail(job, error).await,
            Err(_) => desk.release(vec![job], false).await,
        }
    }

    /// Handles a batch, and further ones for as long as they are waiting: each COMMIT then carries the next BEGIN.
    async fn in_transactions(&mut self, mut jobs: Vec<Job>) {
        let desk = self.desk.clone();
        let mut session =
            match desk.context.workers.stop.run_until_cancelled(desk.context.store.handler_session()).await {
                Some(Ok(session)) => session,
                Some(Err(error)) => return self.wait_for_server(jobs, error).await,
                None => return desk.release(jobs, false).await,
            };
        // Time has passed if this is half of a failed batch, or has waited for a suspect or a connection.
        let late = jobs.extract_if(.., |job| !desk.may_begin(&job.ticket));
        self.todo.extend(late.map(|job| Next::Single(Box::new(job))));
        if jobs.is_empty() {
            return session.keep();
        }
        let tx = match session.begin_for_handler().await {
            Ok(tx) => tx,
            Err(error) => return self.wait_for_server(jobs, error).await,
        };
        let setback = loop {
            let (messages, tickets): (Vec<_>, Vec<_>) = jobs.into_iter().map(|job| (job.message, job.ticket)).unzip();
            match self.attempt(&tx, &messages, &tickets).await {
                Ok(chained) => {
                    self.races = 0;
                    drop((messages, tickets));
                    match chained.then(|| desk.try_next()).flatten() {
                        Some(Next::Batch(next)) => jobs = next,
                        next => {
                            self.todo.extend(next);
                            // Dropping the empty transaction that was begun in vain rolls it back.
                            if chained {
                                drop(tx)
                            } else {
                                tx.ended()
                            }
                            return session.keep();
                        }
                    }
                }
                Err(setback) => {
                    jobs = messages.into_iter().zip(tickets).map(|(message, ticket)| Job { message, ticket }).collect();
                    break setback;
                }
            }
        };
        let setback = match setback {
            Setback::Failed(error) => match tx.roll_back().await {
                Ok(RolledBack::OnReadOnlySession) if error.trouble().is_some() => Setback::ReadOnly(error),
                Ok(RolledBack::Plainly | RolledBack::OnReadOnlySession) => Setback::Failed(error),
                Ok(RolledBack::Ended(ended)) => Setback::Broke(ended.into()),
                Err(_) => Setback::Cut(error),
            },
            Setback::LeaseLost => match tx.roll_back().await {
                Ok(RolledBack::Ended(ended)) => Setback::Broke(ended.into()),
                _ => Setback::LeaseLost,
            },
            // A rollback would wait behind a statement that is still running.
            Setback::Broke(error) => match tokio::time::timeout(Self::GLANCE, tx.roll_back()).await {
                Ok(Ok(RolledBack::Ended(ended))) => Setback::Broke(ended.into()),
                _ => Setback::Broke(error),
            },
            setback => {
                drop(tx);
                setback
            }
        };
        let setback = Self::leave(session, setback).await;
        self.recover(jobs, setback).await;
    }

    /// Keeps the connection if it is fit for more. One that the server has ended may tell why.
    async fn leave(session: Session<'_>, setback: Setback) -> Setback {
        match setback {
            Setback::Failed(ref error) if error.trouble().is_none() && !error.ended_its_transaction() => session.keep(),
            Setback::Cut(error) if error.trouble().is_none() => {
                return Setback::Cut(session.last_words().await.map_or(error, HandlerError::from));
            }
            _ => {}
        }
        setback
    }

    /// Runs the handler, and commits its writes with its verdicts. Returns whether a new transaction has begun.
    async fn attempt(&self, tx: &Tx<'_>, messages: &[Message], tickets: &[Ticket]) -> Result<bool, Setback> {
        let (desk, context, began) = (&self.desk, &self.desk.context, Instant::now());
        let Some(Route::Inside(handler)) = messages.first().and_then(|message| desk.routes.find(message)) else {
            return Err(Setback::Withdrawn);
        };
        let verdicts = self.guarded(handler(&Transaction { tx, node: context }, messages)).await?;
        if verdicts.len() != messages.len() {
            let text = format!("the handler returned {} outcomes for {} messages", verdicts.len(), messages.len());
            return Err(Setback::Failed(HandlerError::new(text)));
        }
        for verdict in &verdicts {
            desk.check_size(verdict).await.map_err(Setback::Failed)?;
        }

        let done: Vec<_> = messages
            .iter()
            .zip(tickets)
            .zip(&verdicts)
            .map(|((message, ticket), verdict)| (message, ticket, verdict))
            .collect();
        let outcomes = done.iter().map(|&(message, ticket, verdict)| Outcome {
            key: &ticket.key,
            lease: ticket.grant.lease,
            attempts: message.attempt(),
            verdict,
            at: ticket.grant.at_least(),
            cause: None,
        });
        // A suspect that holds or awaits the right to run alone ends the chain.
        let chain = self.todo.is_empty()
            && desk.has_waiting()
            && !tx.is_wanted()
            && !context.workers.stop.is_cancelled()
            && desk.company.try_read().is_ok();
        let commit = context.store.commit_outcomes(tx, context.side, outcomes.collect(), context.config.lease, chain);
        let trails = match self.unless_stopped(commit).await? {
            Ok(Commit::Done(trails)) => trails,
            Ok(Commit::LeaseLost) => return Err(Setback::LeaseLost),
            Ok(Commit::Ended(ended)) => return Err(Setback::Broke(ended.into())),
            Ok(Commit::TimedOut) => {
                let text = format!("the checks before the commit timed out after {:?}", context.config.handler_timeout);
                return Err(Setback::Broke(HandlerError::new(text)));
            }
            Err(error) if is_ambiguous(&error) => return Err(Setback::Withdrawn),
            Err(error) if error.kind() == ErrorKind::Unavailable && sql_state(&error).is_none() => {
                return Err(Setback::Cut(error.into()));
            }
            Err(error) => return Err(Setback::Failed(error.into())),
        };
        desk.blame.lock().note_commit(tickets.iter().map(|ticket| &ticket.key));
        self.all_clear();
        desk.note_pace(messages.len(), began.elapsed());
        desk.committed(done.into_iter(), trails).await;
        Ok(chain)
    }

    /// Runs the user's code, which may fail, panic or hang.
    async fn guarded<T>(&self, work: impl Future<Output = Result<T, HandlerError>>) -> Result<T, Setback> {
        let limit = self.desk.context.config.handler_timeout;
        let broke = |text| Err(Setback::Broke(HandlerError::new(format!("the handler {text}"))));
        match self.unless_stopped(tokio::time::timeout(limit, AssertUnwindSafe(work).catch_unwind())).await? {
            Ok(Ok(outcome)) => outcome.map_err(Setback::Failed),
            Ok(Err(panic)) => broke(panic_text(&*panic)),
            Err(_) => broke(format!("timed out after {limit:?}")),
        }
    }

    /// Gives up `work` when the grace of a shutdown is over.
    async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Result<T, Setback> {
        let grace_over = async {
            self.desk.context.workers.stop.cancelled().await;
            tokio::time::sleep(self.desk.context.config.shutdown_grace).await;
        };
        tokio::select! {
            biased;
            outcome = work => Ok(outcome),
            () = grace_over => Err(Setback::Withdrawn),
        }
    }

    async fn recover(&mut self, mut jobs: Vec<Job>, setback: Setback) {
        let error = match setback {
            Setback::Withdrawn => return self.desk.release(jobs, false).await,
            Setback::ReadOnly(error) => return self.wait_for_server(jobs, unavailable(&error)).await,
            Setback::LeaseLost => {
                let id = jobs.first().map(|job| job.ticket.key.id.as_str());
                tracing::warn!(
                    id,
                    "the lease had passed to another instance, or the database has lost the row: rolled back"
                );
                return self.desk.release(jobs, false).await;
            }
            // The message may be what crashes the server. That is found out in the same way as for an instance.
            Setback::Cut(error) if error.trouble().is_none() && !jobs.iter().any(|job| job.ticket.counted) => {
                return self.desk.release(jobs, true).await;
            }
            Setback::Failed(error) | Setback::Broke(error) | Setback::Cut(error) => error,
        };
        if error.ended_its_transaction() {
            // Trying any part of the batch again could double its writes.
            for job in jobs {
                self.desk.fail(job, postack_store::EndedByHandler.into()).await;
            }
            return;
        }
        if let Some(trouble) = error.trouble() {
            let Some(blamed) = self.spare_the_innocent(jobs, trouble, &error).await else { return };
            jobs = blamed;
        }
        // Each job goes through the checks for a single one again: time has passed, and may have run out.
        let again = |mut jobs: Vec<Job>| match jobs.len() {
            1 => jobs.pop().map(Box::new).map(Next::Single),
            _ => Some(Next::Batch(jobs)),
        };
        if jobs.len() > 1 {
            let second = jobs.split_off(jobs.len() / 2);
            self.todo.extend([second, jobs].into_iter().flat_map(again));
        } else if error.is_contention() && self.races < Self::RACES {
            self.races += 1;
            step_aside(self.races).await;
            self.todo.extend(again(jobs));
        } else if let Some(job) = jobs.pop() {
            self.races = 0;
            self.all_clear();
            self.desk.fail(job, error).await;
        }
    }

    /// Gives jobs back at no cost if the trouble is the server's, or may be. Otherwise it returns them.
    async fn spare_the_innocent(&self, jobs: Vec<Job>, trouble: Trouble, error: &HandlerError) -> Option<Vec<Job>> {
        let server_started = match self.desk.context.store.try_new_handler_session().await {
            Ok(server_started) => server_started,
            Err(error) => {
                self.wait_for_server(jobs, error).await;
                return None;
            }
        };
        let [job] = &jobs[..] else { return Some(jobs) };
        if self.desk.blame.lock().is_to_blame(&job.ticket.key, trouble, server_started, Instant::now()) {
            return Some(jobs);
        }
        match trouble {
            Trouble::Session => self.desk.release(jobs, false).await,
            Trouble::Resources => self.wait_for_server(jobs, unavailable(error)).await,
        }
        None
    }

    /// One message may get through while the server still fails others.
    fn all_clear(&self) {
        if !self.desk.blame.lock().is_in_doubt(Instant::now()) {
            self.desk.context.workers.all_clear("workers", &mut self.desk.log.lock());
        }
    }

    /// The pause keeps a database that is in trouble from being asked in a tight loop.
    async fn wait_for_server(&self, jobs: Vec<Job>, error: Error) {
        self.desk.context.workers.report("workers", error, &mut self.desk.log.lock());
        self.desk.release(jobs, false).await;
        self.desk.context.workers.stop.run_until_cancelled(tokio::time::sleep(Duration::from_millis(500))).await;
    }
}

fn unavailable(error: &HandlerError) -> Error {
    Error::new(ErrorKind::Unavailable, error.to_string())
}
