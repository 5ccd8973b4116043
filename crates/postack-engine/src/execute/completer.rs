//! Stores the verdicts that come with no transaction, many in one commit, and gives leases back: those that it
//! is sent, and those of jobs that have waited too long for a worker.

use std::time::Duration;

use postack_model::{Message, Processing, Result, Trail, Verdict};
use postack_store::{Lease, queue::Release};
use tokio::time::Instant;

use super::{
    Completions, HandlerError, JobQueue,
    completions::{Completion, Finished, Place, releases},
    job::LONGEST_WAIT,
};
use crate::{
    claimer::CLAIM_BYTES,
    runtime::{Next, Task},
};

/// Where a side's verdicts go once they are stored. `()` is for a result handler's, which go nowhere.
pub trait Outlet: Clone + Send + Sync + 'static {
    /// Refuses a verdict that could be stored, but never passed on.
    fn check(&self, _verdict: &Verdict) -> impl Future<Output = Result<(), HandlerError>> + Send {
        async { Ok(()) }
    }

    /// Takes verdicts that are committed. `more_soon` says whether others are moments away.
    fn pass_on(&self, _handled: Vec<Handled<'_>>, _more_soon: bool) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// A handler may have stored its outcome by itself. `processing` is that outcome, if the handler vouches for it.
    fn note_stored(&self, _processing: Option<Processing>) {}
}

impl Outlet for () {}

/// A message whose verdict is committed.
pub struct Handled<'a> {
    /// The message.
    pub message: &'a Message,
    /// Its verdict, which may defer.
    pub verdict: &'a Verdict,
    /// Its row's audit trail.
    pub trail: Trail,
    /// The lease, which the row still has unless it is deferred.
    pub lease: Lease,
}

/// The task at the end of [`Completions`].
pub struct Completer<O> {
    completions: Completions,
    outlet: O,
    jobs: JobQueue,
    /// When to look for jobs that have waited too long.
    sweep_at: Instant,
    lease: Duration,
    verdicts: Vec<Finished>,
    releases: Vec<Release>,
}

impl<O: Outlet> Completer<O> {
    /// From `completions` to the table, and on to `outlet`. A verdict's row keeps its lease for `lease` more.
    pub fn new(completions: &Completions, outlet: &O, jobs: &JobQueue, lease: Duration) -> Self {
        let (completions, outlet, jobs) = (completions.clone(), outlet.clone(), jobs.clone());
        Self { completions, outlet, jobs, sweep_at: Instant::now(), lease, verdicts: Vec::new(), releases: Vec::new() }
    }

    fn has_nothing(&self) -> bool {
        self.verdicts.is_empty() && self.releases.is_empty()
    }

    async fn store_verdicts(&mut self) -> Result<()> {
        let outcomes =
            self.verdicts.iter().map(|it| it.job.hold.outcome(it.attempts, &it.verdict, it.cause.as_deref()));
        let mut trails = self.completions.queue.store_outcomes(outcomes.collect(), self.lease).await?;
        let (stored, lost): (Vec<_>, Vec<_>) =
            self.verdicts.drain(..).partition(|it| trails.contains_key(&it.job.hold.key));
        // If an earlier try committed after all, this has its result published without waiting for the lease.
        self.releases.extend(releases(&lost.into_iter().map(|it| it.job).collect::<Vec<_>>(), Place::Last));
        let handled = stored.iter().map(|Finished { job, verdict, .. }| {
            let trail = trails.remove(&job.hold.key).unwrap_or_default();
            Handled { message: &job.message, verdict, trail, lease: job.hold.lease.number }
        });
        self.outlet.pass_on(handled.collect(), self.jobs.has_waiting()).await;
        Ok(())
    }
}

impl<O: Outlet> Task for Completer<O> {
    const NAME: &'static str = "completer";

    async fn ready(&mut self) -> Result<()> {
        if self.has_nothing() {
            let _ = tokio::time::timeout_at(self.sweep_at, self.completions.channel.peek(|_| ())).await;
        }
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        if self.has_nothing() {
            for completion in self.completions.channel.take(CLAIM_BYTES) {
                match completion {
                    Completion::Verdict(finished) => self.verdicts.push(*finished),
                    Completion::Release(release) => self.releases.push(release),
                }
            }
        }
        if Instant::now() >= self.sweep_at {
            self.sweep_at = Instant::now() + LONGEST_WAIT / 4;
            self.releases.extend(releases(&self.jobs.take_overdue(), Place::Kept));
        }
        while let Some(release) = self.releases.last_mut() {
            self.completions.queue.release(release).await?;
            self.completions.jobs_due.soon();
            self.releases.pop();
        }
        if !self.verdicts.is_empty() {
            self.store_verdicts().await?;
        }
        Ok(Next::Now)
    }

    async fn finish(&mut self) {
        self.releases.extend(releases(&self.jobs.take_all(), Place::Kept));
        while (self.completions.channel.weight() > 0 || !self.has_nothing()) && self.run_once().await.is_ok() {}
    }
}
