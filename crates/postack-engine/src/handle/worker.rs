//! One worker: takes jobs from the desk, and runs their handler.

use std::{
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use postack_model::{Error, ErrorKind, Message, Side, decide::BeforeAttempt};
use postack_store::{Tx, is_ambiguous, queue::Outcome, step_aside};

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
    /// The handler's fault, and its connection is fit for more.
    Failed(HandlerError),
    /// The handler's fault, and a statement of its may still be running.
    Broke(HandlerError),
    /// The connection was lost. If that was during COMMIT, only the database knows the outcome.
    Cut,
    /// Nobody's fault: a lease was lost, the database cannot say whether it committed, or the instance is stopping.
    Withdrawn,
}

impl Worker {
    /// How often a transaction that loses a race is run again before that counts as a failed attempt.
    const RACES: u32 = 20;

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
                    // Time has passed if this is half of a failed batch, or has waited for a suspect.
                    let (plain, late): (Vec<_>, Vec<_>) =
                        jobs.into_iter().partition(|job| desk.batch_route(job).is_some());
                    self.todo.extend(late.into_iter().map(|job| Next::Single(Box::new(job))));
                    if !plain.is_empty() {
                        self.in_transactions(plain).await;
                    }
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
        match outcome.and_then(|verdict| desk.check_size(&verdict).map(|()| verdict).map_err(Setback::Failed)) {
            Ok(verdict) => {
                let attempts = job.message.attempt();
                desk.finish(job, verdict, attempts, None).await;
            }
            Err(Setback::Failed(error) | Setback::Broke(error)) => desk.fail(job, error).await,
            Err(Setback::Cut | Setback::Withdrawn) => desk.release(vec![job], false).await,
        }
    }

    /// Handles a batch, and further ones for as long as they are waiting: each COMMIT then carries the next BEGIN.
    async fn in_transactions(&mut self, mut jobs: Vec<Job>) {
        let desk = self.desk.clone();
        let mut session = match desk.context.store.handler_session().await {
            Ok(session) => session,
            Err(error) => return self.no_connection(jobs, error).await,
        };
        let tx = match session.begin().await {
            Ok(tx) => tx,
            Err(error) => return self.no_connection(jobs, error).await,
        };
        desk.context.workers.all_clear("workers", &mut desk.log.lock());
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
        let setback = if let Setback::Failed(error) = setback {
            tx.roll_back().await.map_or(Setback::Cut, |()| Setback::Failed(error))
        } else {
            drop(tx);
            setback
        };
        if matches!(setback, Setback::Failed(_)) {
            session.keep()
        } else {
            drop(session)
        }
        self.recover(jobs, setback).await;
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
        verdicts.iter().try_for_each(|verdict| desk.check_size(verdict)).map_err(Setback::Failed)?;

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
            && !context.workers.stop.is_cancelled()
            && desk.company.try_read().is_ok();
        let stored = context
            .store
            .store_outcomes(context.side, outcomes.collect(), context.config.lease, Some((tx, chain)))
            .await;
        let cut_or_failed = |error: Error| match error.kind() {
            _ if is_ambiguous(&error) => Setback::Withdrawn,
            ErrorKind::Unavailable => Setback::Cut,
            _ => Setback::Failed(error.into()),
        };
        let Some(trails) = stored.map_err(cut_or_failed)? else {
            tracing::warn!(id = %tickets[0].key.id, "the lease had passed to another instance: rolled back");
            return Err(Setback::Withdrawn);
        };
        desk.note_pace(messages.len(), began.elapsed());
        desk.committed(done.into_iter(), trails).await;
        Ok(chain)
    }

    /// Runs the user's code, which may fail, panic or hang.
    async fn guarded<T>(&self, work: impl Future<Output = Result<T, HandlerError>>) -> Result<T, Setback> {
        let (config, stop) = (&self.desk.context.config, &self.desk.context.workers.stop);
        let grace_over = async {
            stop.cancelled().await;
            tokio::time::sleep(config.shutdown_grace).await;
        };
        let broke = |text| Err(Setback::Broke(HandlerError::new(format!("the handler {text}"))));
        tokio::select! {
            biased;
            outcome = AssertUnwindSafe(work).catch_unwind() => match outcome {
                Ok(outcome) => outcome.map_err(Setback::Failed),
                Err(panic) => broke(panic_text(&*panic)),
            },
            () = tokio::time::sleep(config.handler_timeout) => broke(format!("timed out after {:?}", config.handler_timeout)),
            () = grace_over => Err(Setback::Withdrawn),
        }
    }

    async fn recover(&mut self, mut jobs: Vec<Job>, setback: Setback) {
        let error = match setback {
            Setback::Cut => return self.desk.release(jobs, true).await,
            Setback::Withdrawn => return self.desk.release(jobs, false).await,
            Setback::Failed(error) | Setback::Broke(error) => error,
        };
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
            self.desk.fail(job, error).await;
        }
    }

    /// The pause keeps a database that refuses connections from being asked in a tight loop.
    async fn no_connection(&self, jobs: Vec<Job>, error: Error) {
        self.desk.context.workers.report("workers", error, &mut self.desk.log.lock());
        self.desk.release(jobs, false).await;
        self.desk.context.workers.stop.run_until_cancelled(tokio::time::sleep(Duration::from_millis(500))).await;
    }
}
