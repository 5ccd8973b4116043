//! One worker: takes jobs from the queue, and has each handled in the way that it needs.

use std::{sync::Arc, time::Instant};

use parking_lot::Mutex;
use postack_model::Result;
use postack_store::queue::Queue;

use super::{
    Completions, Job, JobQueue, Outlet,
    blame::Blame,
    guard::{Failure, Guard, Setback},
    marker::Marker,
    queue::Turn,
    recovery::Recovery,
    routes::{Call, Outside, Own, Route},
    settlement::Claim,
    transaction::TransactionRunner,
};
use crate::{
    Outbox, Settings,
    runtime::{Next, Stage, Supervisor, Task},
};

/// The task that runs handlers.
pub struct Worker<O> {
    jobs: JobQueue,
    completions: Completions,
    queue: Queue,
    transactions: TransactionRunner<O>,
    marker: Arc<Marker>,
    outlet: O,
    guard: Guard,
    taken: Option<(Turn, Vec<Job>)>,
}

impl<O: Outlet> Worker<O> {
    /// The workers of an instance. They take from `jobs`, and leave each job with `completions` or `outlet`.
    pub fn all(
        (jobs, completions, outlet): (&JobQueue, &Completions, &O),
        queue: &Queue,
        outbox: &Outbox,
        tasks: &Supervisor,
        settings: &Settings,
    ) -> Vec<Self> {
        let (&Settings { shutdown_grace, lease, .. }, stop) = (settings, tasks.stop_signal(Stage::Workers));
        let guard = Guard { stop: stop.clone(), shutdown_grace };
        let recovery = Recovery {
            jobs: jobs.clone(),
            completions: completions.clone(),
            queue: queue.clone(),
            blame: Arc::new(Mutex::new(Blame::new(settings.server_timeout))),
            health: tasks.health.clone(),
            stop,
        };
        let transactions = TransactionRunner {
            queue: queue.clone(),
            jobs: jobs.clone(),
            completions: completions.clone(),
            recovery,
            outlet: outlet.clone(),
            outbox: outbox.clone(),
            guard: guard.clone(),
            policy: settings.policy(),
            lease,
        };
        let marker = Marker::new(queue);
        let worker = |transactions: TransactionRunner<O>| Self {
            jobs: jobs.clone(),
            completions: completions.clone(),
            queue: queue.clone(),
            transactions,
            marker: marker.clone(),
            outlet: outlet.clone(),
            guard: guard.clone(),
            taken: None,
        };
        std::iter::repeat_n(transactions, settings.concurrency).map(worker).collect()
    }

    async fn single(&self, job: Job) {
        if !job.hold.lease.is_valid() {
            return self.completions.release(vec![job]).await;
        }
        let Some(mut job) = self.completions.end_if_over(job).await else { return };
        // A suspect's attempt is counted first, in case this instance does not survive it.
        if job.hold.is_suspect() && !job.hold.is_counted {
            job.hold.is_counted = self.queue.count_attempt(&job.hold.key, job.hold.lease.number).await.unwrap_or(false);
            if !job.hold.is_counted {
                return self.completions.release(vec![job]).await;
            }
        }
        match self.jobs.route(&job) {
            Some(Route { call: Call::Inside(_), .. }) => self.transactions.run(vec![job]).await,
            Some(route @ Route { call: Call::Own(handler), .. }) => self.own(job, route, handler).await,
            Some(route @ Route { call: Call::Outside(handler), .. }) => self.outside(job, route, handler).await,
            None => {
                let text = format!("no handler for the type {:?}", job.message.message_type().unwrap_or_default());
                self.completions.fail(job, Failure::new(text)).await;
            }
        }
    }

    /// Whatever the handler returns, only its row shows whether it has committed.
    async fn own(&self, mut job: Job, route: &Route, handler: &Own) {
        let (key, lease, began) = (&job.hold.key, job.hold.lease.number, Instant::now());
        let claim = Claim { queue: self.queue.clone(), key: key.clone(), lease, timeout: route.timeout };
        let call = Box::pin(async { handler(job.message.clone(), claim).await });
        let returned = self.guard.run(call, route.timeout, &self.outlet).await;
        self.jobs.update_pace(|pace| pace.note_time(route, 1, began.elapsed()));
        let recovery = &self.transactions.recovery;
        match (self.queue.outcome_after(key, lease).await, returned) {
            (Err(error), _) => recovery.wait_for_server(vec![job], error).await,
            (Ok(Some(processing)), returned) => {
                self.outlet.note_stored(returned.is_ok().then_some(processing));
                recovery.note_commit(&[job.hold]);
            }
            (Ok(None), Ok(())) => {
                // It may have committed its writes, so nobody can say any more that the posting had no effect.
                job.hold.tries.began_outside = true;
                let text = "the handler returned without having committed the statement of its settlement";
                self.completions.fail(job, Failure::new(text.into())).await;
            }
            (Ok(None), Err(setback)) => recovery.recover(vec![job], setback).await,
        }
    }

    async fn outside(&self, job: Job, route: &Route, handler: &Outside) {
        let (hold, began) = (&job.hold, Instant::now());
        if (hold.tries.deadline.is_some() || !hold.tries.began_outside) && !self.marker.may_begin(hold).await {
            return self.completions.release(vec![job]).await;
        }
        let call = Box::pin(async { handler(job.message.clone()).await });
        let outcome = self.guard.run(call, route.timeout, &self.outlet).await;
        self.jobs.update_pace(|pace| pace.note_time(route, 1, began.elapsed()));
        match outcome {
            Ok(verdict) => match (self.outlet.check(&verdict).await, job.message.attempt()) {
                (Ok(()), attempts) => self.completions.finish(job, verdict, attempts, None).await,
                (Err(error), _) => self.completions.fail(job, error.into()).await,
            },
            // What a handler calls may be stopped together with the instance. That costs no attempt.
            Err(Setback::Failed(failure) | Setback::Broke(failure)) if !self.guard.stop.is_cancelled() => {
                self.completions.fail(job, failure).await;
            }
            Err(_) => self.completions.release(vec![job]).await,
        }
    }
}

impl<O: Outlet> Task for Worker<O> {
    const NAME: &'static str = "worker";

    async fn ready(&mut self) -> Result<()> {
        self.taken = Some(self.jobs.take().await);
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        let Some((turn, mut jobs)) = self.taken.take() else { return Ok(Next::Now) };
        match jobs.len() {
            _ if self.guard.stop.is_cancelled() => self.completions.release_unbegun(jobs).await,
            1 => self.single(jobs.remove(0)).await,
            _ => self.transactions.run(jobs).await,
        }
        if turn.is_suspects {
            drop(turn);
            self.completions.jobs_due.now();
        }
        Ok(Next::Now)
    }
}
