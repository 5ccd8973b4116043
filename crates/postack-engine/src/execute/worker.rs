//! One worker: takes jobs from the queue, and runs their handler.

use std::{
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use parking_lot::Mutex;
use postack_model::{Error, ErrorKind, Message, decide::BeforeAttempt};
use postack_store::{
    RolledBack, Session, Trouble, Tx, is_ambiguous,
    queue::{Commit, Queue},
    sql_state, step_aside,
};
use tokio_util::sync::CancellationToken;

use super::{
    Completions, Handled, HandlerError, Job, JobQueue, Outlet, Transaction,
    blame::Blame,
    job::Hold,
    queue::Taken,
    routes::{Outside, Route},
};
use crate::{
    Outbox, Settings,
    runtime::{Health, Next, Stage, Supervisor, Task, panic_text},
};

/// The task that runs handlers.
pub struct Worker<O> {
    jobs: JobQueue,
    completions: Completions,
    outlet: O,
    queue: Queue,
    outbox: Outbox,
    blame: Arc<Mutex<Blame>>,
    health: Health,
    stop: CancellationToken,
    lease: Duration,
    handler_timeout: Duration,
    shutdown_grace: Duration,
    /// What it has taken and not begun: the halves of a failed batch, mostly.
    todo: Vec<Taken>,
    /// Transactions in a row that lost a race.
    races: u32,
}

impl<O: Outlet> Task for Worker<O> {
    const NAME: &'static str = "worker";

    async fn ready(&mut self) -> postack_model::Result<()> {
        if self.todo.is_empty() {
            self.todo.push(self.jobs.next().await);
        }
        Ok(())
    }

    async fn run_once(&mut self) -> postack_model::Result<Next> {
        match self.todo.pop() {
            Some(Taken::Batch(jobs)) => {
                let waiting = self.jobs.clone();
                let _company = waiting.0.company.read().await;
                self.in_transactions(jobs).await;
            }
            Some(Taken::Single(job)) => self.single(*job).await,
            None => {}
        }
        Ok(Next::Now)
    }

    async fn finish(&mut self) {
        for next in std::mem::take(&mut self.todo) {
            let jobs = match next {
                Taken::Batch(jobs) => jobs,
                Taken::Single(job) => vec![*job],
            };
            self.completions.release(jobs).await;
        }
    }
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

impl<O: Outlet> Worker<O> {
    /// The workers of an instance. They take from `jobs`, and begin nothing new after `stop`.
    pub fn all(
        (jobs, completions, outlet): (&JobQueue, &Completions, &O),
        queue: &Queue,
        outbox: &Outbox,
        tasks: &Supervisor,
        settings: &Settings,
    ) -> Vec<Self> {
        let blame = Arc::new(Mutex::new(Blame::new(settings.server_timeout)));
        let worker = |_| Self {
            jobs: jobs.clone(),
            completions: completions.clone(),
            outlet: outlet.clone(),
            queue: queue.clone(),
            outbox: outbox.clone(),
            blame: blame.clone(),
            health: tasks.health.clone(),
            stop: tasks.stop_signal(Stage::Workers),
            lease: settings.lease,
            handler_timeout: settings.handler_timeout,
            shutdown_grace: settings.shutdown_grace,
            todo: Vec::new(),
            races: 0,
        };
        (0..settings.concurrency).map(worker).collect()
    }

    /// How often a transaction that loses a race is run again before that counts as a failed attempt.
    const RACES: u32 = 20;
    /// How long a rollback is waited for when a statement may still be running.
    const GLANCE: Duration = Duration::from_millis(100);

    async fn single(&mut self, mut job: Job) {
        let waiting = self.jobs.clone();
        let alone = waiting.judge(&job.hold) == BeforeAttempt::RunAlone;
        let _company = match alone {
            true => (Some(waiting.0.company.write().await), None),
            false => (None, Some(waiting.0.company.read().await)),
        };
        if !job.hold.lease.is_valid() || self.stop.is_cancelled() {
            return self.completions.release(vec![job]).await;
        }
        job = match self.completions.end_if_over(job).await {
            Some(job) => job,
            None => return,
        };
        if alone && !job.hold.is_counted {
            job.hold.is_counted = self.queue.count_attempt(&job.hold.key, job.hold.lease.number).await.unwrap_or(false);
            if !job.hold.is_counted {
                return self.completions.release(vec![job]).await;
            }
        }
        match waiting.0.routes.find(&job.message) {
            Some(Route::Inside(_)) => self.in_transactions(vec![job]).await,
            Some(Route::Outside(handler)) => self.outside(job, handler).await,
            None => {
                let error = HandlerError::new(format!(
                    "no handler for the type {:?}",
                    job.message.message_type().unwrap_or_default()
                ));
                self.completions.fail(job, error).await;
            }
        }
    }

    async fn outside(&self, job: Job, handler: &Outside) {
        let (waiting, hold, began) = (&self.jobs, &job.hold, Instant::now());
        let must_note = hold.tries.deadline.is_some();
        if must_note && !self.queue.begin_outside(&hold.key, hold.lease.number).await.unwrap_or(false) {
            return self.completions.release(vec![job]).await;
        }
        let outcome = self.guarded(async { handler(job.message.clone()).await }).await;
        waiting.note_pace(1, began.elapsed());
        let outcome = match outcome {
            Ok(verdict) => self.outlet.check(&verdict).await.map(|()| verdict).map_err(Setback::Failed),
            setback => setback,
        };
        match outcome {
            Ok(verdict) => {
                let attempts = job.message.attempt();
                self.completions.finish(job, verdict, attempts, None).await;
            }
            Err(Setback::Failed(error) | Setback::Broke(error)) => self.completions.fail(job, error).await,
            Err(_) => self.completions.release(vec![job]).await,
        }
    }

    /// Handles a batch, and further ones for as long as they are waiting: each COMMIT then carries the next BEGIN.
    async fn in_transactions(&mut self, mut jobs: Vec<Job>) {
        let (waiting, queue) = (self.jobs.clone(), self.queue.clone());
        let mut session = match self.stop.run_until_cancelled(queue.handler_session()).await {
            Some(Ok(session)) => session,
            Some(Err(error)) => return self.wait_for_server(jobs, error).await,
            None => return self.completions.release(jobs).await,
        };
        // Time has passed if this is half of a failed batch, or has waited for a suspect or a connection.
        let late = jobs.extract_if(.., |job| !waiting.may_begin(&job.hold));
        self.todo.extend(late.map(|job| Taken::Single(Box::new(job))));
        if jobs.is_empty() {
            return session.keep();
        }
        let tx = match session.begin_for_handler().await {
            Ok(tx) => tx,
            Err(error) => return self.wait_for_server(jobs, error).await,
        };
        let setback = loop {
            let (messages, holds): (Vec<_>, Vec<_>) = jobs.into_iter().map(|job| (job.message, job.hold)).unzip();
            match self.attempt(&tx, &messages, &holds).await {
                Ok(chained) => {
                    self.races = 0;
                    drop((messages, holds));
                    match chained.then(|| waiting.try_next()).flatten() {
                        Some(Taken::Batch(next)) => jobs = next,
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
                    jobs = messages.into_iter().zip(holds).map(|(message, hold)| Job { message, hold }).collect();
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
    async fn attempt(&self, tx: &Tx<'_>, messages: &[Message], holds: &[Hold]) -> Result<bool, Setback> {
        let (waiting, began) = (&self.jobs, Instant::now());
        let Some(Route::Inside(handler)) = messages.first().and_then(|message| waiting.0.routes.find(message)) else {
            return Err(Setback::Withdrawn);
        };
        let verdicts = self.guarded(handler(&Transaction { tx, outbox: &self.outbox }, messages)).await?;
        if verdicts.len() != messages.len() {
            let text = format!("the handler returned {} outcomes for {} messages", verdicts.len(), messages.len());
            return Err(Setback::Failed(HandlerError::new(text)));
        }
        for verdict in &verdicts {
            self.outlet.check(verdict).await.map_err(Setback::Failed)?;
        }

        let done = || messages.iter().zip(holds).zip(&verdicts);
        let outcomes = done().map(|((message, hold), verdict)| hold.outcome(message.attempt(), verdict, None));
        // A suspect that holds or awaits the right to run alone ends the chain.
        let chain = self.todo.is_empty()
            && waiting.has_waiting()
            && !tx.is_wanted()
            && !self.stop.is_cancelled()
            && waiting.0.company.try_read().is_ok();
        let commit = self.queue.commit_outcomes(tx, outcomes.collect(), self.lease, chain);
        let mut trails = match self.unless_stopped(commit).await? {
            Ok(Commit::Done(trails)) => trails,
            Ok(Commit::LeaseLost) => return Err(Setback::LeaseLost),
            Ok(Commit::Ended(ended)) => return Err(Setback::Broke(ended.into())),
            Ok(Commit::TimedOut) => {
                let text = format!("the checks before the commit timed out after {:?}", self.handler_timeout);
                return Err(Setback::Broke(HandlerError::new(text)));
            }
            Err(error) if is_ambiguous(&error) => return Err(Setback::Withdrawn),
            Err(error) if error.kind() == ErrorKind::Unavailable && sql_state(&error).is_none() => {
                return Err(Setback::Cut(error.into()));
            }
            Err(error) => return Err(Setback::Failed(error.into())),
        };
        self.blame.lock().note_commit(holds.iter().map(|hold| &hold.key));
        self.all_clear();
        waiting.note_pace(messages.len(), began.elapsed());
        let handled = done().map(|((message, hold), verdict)| Handled {
            message,
            verdict,
            trail: trails.remove(&hold.key).unwrap_or_default(),
            lease: hold.lease.number,
        });
        self.outlet.pass_on(handled.collect(), self.jobs.has_waiting()).await;
        Ok(chain)
    }

    /// Runs the user's code, which may fail, panic or hang.
    async fn guarded<T>(&self, work: impl Future<Output = Result<T, HandlerError>>) -> Result<T, Setback> {
        let limit = self.handler_timeout;
        let broke = |text| Err(Setback::Broke(HandlerError::new(format!("the handler {text}"))));
        match self.unless_stopped(tokio::time::timeout(limit, AssertUnwindSafe(work).catch_unwind())).await? {
            Ok(Ok(outcome)) => outcome.map_err(Setback::Failed),
            Ok(Err(panic)) => broke(panic_text(panic)),
            Err(_) => broke(format!("timed out after {limit:?}")),
        }
    }

    /// Gives up `work` when the grace of a shutdown is over.
    async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Result<T, Setback> {
        let grace_over = async {
            self.stop.cancelled().await;
            tokio::time::sleep(self.shutdown_grace).await;
        };
        tokio::select! {
            biased;
            outcome = work => Ok(outcome),
            () = grace_over => Err(Setback::Withdrawn),
        }
    }

    async fn recover(&mut self, mut jobs: Vec<Job>, setback: Setback) {
        let error = match setback {
            Setback::Withdrawn => return self.completions.release(jobs).await,
            Setback::ReadOnly(error) => return self.wait_for_server(jobs, unavailable(&error)).await,
            Setback::LeaseLost => {
                let id = jobs.first().map(|job| job.hold.key.id.as_str());
                tracing::warn!(
                    id,
                    "the lease had passed to another instance, or the database has lost the row: rolled back"
                );
                return self.completions.release(jobs).await;
            }
            // The message may be what crashes the server. That is found out in the same way as for an instance.
            Setback::Cut(error) if error.trouble().is_none() && !jobs.iter().any(|job| job.hold.is_counted) => {
                return self.completions.release_as_lapsed(jobs).await;
            }
            Setback::Failed(error) | Setback::Broke(error) | Setback::Cut(error) => error,
        };
        if error.ended_its_transaction() {
            // Trying any part of the batch again could double its writes.
            for job in jobs {
                self.completions.fail(job, postack_store::EndedByHandler.into()).await;
            }
            return;
        }
        if let Some(trouble) = error.trouble() {
            let Some(blamed) = self.spare_the_innocent(jobs, trouble, &error).await else { return };
            jobs = blamed;
        }
        // Each job goes through the checks for a single one again: time has passed, and may have run out.
        let again = |mut jobs: Vec<Job>| match jobs.len() {
            1 => jobs.pop().map(Box::new).map(Taken::Single),
            _ => Some(Taken::Batch(jobs)),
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
            self.completions.fail(job, error).await;
        }
    }

    /// Gives jobs back at no cost if the trouble is the server's, or may be. Otherwise it returns them.
    async fn spare_the_innocent(&self, jobs: Vec<Job>, trouble: Trouble, error: &HandlerError) -> Option<Vec<Job>> {
        let server_started = match self.queue.try_new_handler_session().await {
            Ok(server_started) => server_started,
            Err(error) => {
                self.wait_for_server(jobs, error).await;
                return None;
            }
        };
        let [job] = &jobs[..] else { return Some(jobs) };
        if self.blame.lock().is_to_blame(&job.hold.key, trouble, server_started, Instant::now()) {
            return Some(jobs);
        }
        match trouble {
            Trouble::Session => self.completions.release(jobs).await,
            Trouble::Resources => self.wait_for_server(jobs, unavailable(error)).await,
        }
        None
    }

    /// One message may get through while the server still fails others.
    fn all_clear(&self) {
        if !self.blame.lock().is_in_doubt(Instant::now()) {
            self.health.clear("workers");
        }
    }

    /// The pause keeps a database that is in trouble from being asked in a tight loop.
    async fn wait_for_server(&self, jobs: Vec<Job>, error: Error) {
        self.health.fail("workers", error);
        self.completions.release(jobs).await;
        self.stop.run_until_cancelled(tokio::time::sleep(Duration::from_millis(500))).await;
    }
}

fn unavailable(error: &HandlerError) -> Error {
    Error::new(ErrorKind::Unavailable, error.to_string())
}
