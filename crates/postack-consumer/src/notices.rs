//! Tells a producer, unasked, that its posting is deferred, is a dead letter, or no longer is.

use std::time::Duration;

use postack_engine::{
    BrokerState,
    publish::Publisher,
    runtime::{Next, Task, Wake},
};
use postack_model::Result;
use postack_store::Store;

pub(crate) struct Notices {
    pub(crate) store: Store,
    pub(crate) publisher: Publisher,
    pub(crate) broker_state: BrokerState,
    pub(crate) deferred: Wake,
    pub(crate) interval: Duration,
    pub(crate) claim_size: usize,
}

impl Task for Notices {
    const NAME: &'static str = "notices";

    async fn ready(&mut self) -> Result<()> {
        self.broker_state.until_ready().await;
        Ok(())
    }

    /// If a notice is lost, the answer to the next replay says the same.
    async fn run_once(&mut self) -> Result<Next> {
        let notices = self.store.take_notices(self.claim_size).await?;
        let next = if notices.is_empty() { Next::Idle(self.interval) } else { Next::Now };
        self.publisher.publish_loose(notices).await;
        Ok(next)
    }

    fn wake(&self) -> Wake {
        self.deferred.clone()
    }
}
