//! Notices when no answer comes for a posting that its handler has left open.

use std::time::Duration;

use postack_engine::runtime::{Next, Task, Wake};
use postack_model::Result;
use postack_store::Store;

pub(crate) struct Deferrals {
    pub(crate) store: Store,
    pub(crate) dead_letters: Wake,
    pub(crate) interval: Duration,
    pub(crate) claim_size: usize,
}

impl Task for Deferrals {
    const NAME: &'static str = "deferrals";

    async fn run_once(&mut self) -> Result<Next> {
        if self.store.give_up_on_unanswered(self.claim_size).await? == 0 {
            return Ok(Next::Idle(self.interval));
        }
        self.dead_letters.now();
        Ok(Next::Now)
    }
}
