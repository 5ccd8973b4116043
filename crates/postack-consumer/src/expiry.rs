//! Keeps deadlines without waiting for a worker: they may all be busy, or in another language, or away.

use std::time::Duration;

use postack_engine::{
    Claimer, Settings,
    execute::{Completions, Job, Leases},
    runtime::{Next, Task},
};
use postack_model::Result;
use postack_store::queue::Step;

pub(crate) struct Expiry {
    claimer: Claimer,
    leases: Leases,
    completions: Completions,
    interval: Duration,
    claim_size: usize,
}

impl Expiry {
    pub(crate) fn new(claimer: Claimer, leases: &Leases, completions: &Completions, settings: &Settings) -> Self {
        let (interval, claim_size) = (settings.slow_poll_interval(), settings.claim_size);
        Self { claimer, leases: leases.clone(), completions: completions.clone(), interval, claim_size }
    }
}

impl Task for Expiry {
    const NAME: &'static str = "expiry";

    async fn run_once(&mut self) -> Result<Next> {
        let batch = self.claimer.claim(Step::Expire, self.claim_size).await?;
        let next = batch.next(self.interval);
        for job in Job::all_of(batch, &self.leases) {
            if let Some(job) = self.completions.end_if_over(job).await {
                self.completions.release(vec![job]).await;
            }
        }
        Ok(next)
    }
}
