//! Claims jobs from the table: retries, the work of dead instances, and what found no room on arrival.

use std::time::Duration;

use postack_model::Result;
use postack_store::queue::{Queue, Step};

use super::JobQueue;
use crate::{
    Claimer, Settings,
    runtime::{Next, Task, Wake},
};

/// The task that keeps the [`JobQueue`] filled.
pub struct Fetcher {
    claimer: Claimer,
    jobs: JobQueue,
    due: Wake,
    interval: Duration,
    claim_size: usize,
}

impl Fetcher {
    /// From `queue` to `jobs`, when `due` says so and every so often.
    pub fn new(queue: &Queue, jobs: &JobQueue, due: &Wake, settings: &Settings) -> Self {
        let (claimer, interval) = (Claimer::new(queue, settings.lease), settings.slow_poll_interval());
        Self { claimer, jobs: jobs.clone(), due: due.clone(), interval, claim_size: settings.claim_size }
    }
}

impl Task for Fetcher {
    const NAME: &'static str = "fetcher";

    async fn ready(&mut self) -> Result<()> {
        if self.jobs.room() == 0 {
            self.jobs.set_table_has_older(true);
            self.jobs.until(|| self.jobs.room() > 0).await;
        }
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        // Suspects run one at a time, so more of them would only stand in the way of ordinary jobs.
        let step = if self.jobs.has_suspects() { Step::HandleUnsuspected } else { Step::Handle };
        self.jobs.take_freed().iter().for_each(|lane| self.claimer.note_freed(lane));
        let batch = self.claimer.claim(step, self.jobs.room().clamp(1, self.claim_size)).await;
        self.jobs.set_rules(self.claimer.rules());
        self.jobs.set_table_has_older(batch.as_ref().is_ok_and(|batch| batch.full));
        let batch = batch?;
        let next = batch.next(self.claimer.limit_opens_in().map_or(self.interval, |it| it.min(self.interval)));
        self.jobs.add(batch);
        Ok(next)
    }

    fn wake(&self) -> Wake {
        self.due.clone()
    }
}
