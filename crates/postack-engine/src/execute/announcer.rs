//! Serves the workers that take jobs through SQL, in place of a handler of ours.

use std::time::{Duration, Instant};

use postack_model::Result;
use postack_store::queue::Queue;

use crate::{
    Settings,
    runtime::{Next, Task, Wake},
};

/// Notifies the workers when jobs arrive, and again for as long as any wait to be taken.
pub struct Announcer {
    queue: Queue,
    due: Wake,
    interval: Duration,
    lease: Duration,
    /// When to forget the workers' renewals that have run out.
    tidy_at: Instant,
}

impl Announcer {
    /// For `queue`, when `due` says so and every so often.
    pub fn new(queue: &Queue, due: &Wake, settings: &Settings) -> Self {
        let (interval, lease) = (settings.slow_poll_interval(), settings.lease);
        Self { queue: queue.clone(), due: due.clone(), interval, lease, tidy_at: Instant::now() }
    }
}

impl Task for Announcer {
    const NAME: &'static str = "announcer";
    const HOLDS_WORK: bool = false;

    async fn run_once(&mut self) -> Result<Next> {
        self.queue.announce_work().await?;
        if Instant::now() >= self.tidy_at {
            self.queue.forget_renewals().await?;
            self.tidy_at = Instant::now() + self.lease;
        }
        // Notifying takes a lock of the whole cluster, so it is done at most a hundred times a second.
        tokio::time::sleep(Duration::from_millis(10)).await;
        Ok(Next::After(self.interval))
    }

    fn wake(&self) -> Wake {
        self.due.clone()
    }
}
