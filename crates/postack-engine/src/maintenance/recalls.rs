//! Sees to the recalls that have been asked for: a producer sends them, and a consumer decides them.

use std::time::Duration;

use postack_model::{Result, Side};
use postack_store::Store;

use crate::{
    Settings,
    runtime::{Next, Task, Wake},
};

/// Either way, what comes of a recall is published by the relay. A posting that is not withdrawn is due for its handler.
pub struct Recalls {
    store: Store,
    side: Side,
    asked: Wake,
    next: Vec<Wake>,
    interval: Duration,
    claim_size: usize,
}

impl Recalls {
    /// It runs when `asked` says so and every so often, and then wakes those that come `next`.
    pub fn new(store: &Store, side: Side, asked: &Wake, next: &[&Wake], settings: &Settings) -> Self {
        let (interval, claim_size) = (settings.slow_poll_interval(), settings.claim_size);
        let next = next.iter().copied().cloned().collect();
        Self { store: store.clone(), side, asked: asked.clone(), next, interval, claim_size }
    }
}

impl Task for Recalls {
    const NAME: &'static str = "recalls";
    const HOLDS_WORK: bool = false;

    async fn run_once(&mut self) -> Result<Next> {
        if self.store.apply_recalls(self.side, self.claim_size).await? == 0 {
            return Ok(Next::Idle(self.interval));
        }
        self.next.iter().for_each(Wake::now);
        Ok(Next::Now)
    }

    fn wake(&self) -> Wake {
        self.asked.clone()
    }
}
