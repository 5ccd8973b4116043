//! Step 2 for workers that call `take` and `settle`: the little that those functions cannot do for themselves.

use std::time::Duration;

use postack_broker::Broker;
use postack_engine::{
    BrokerState,
    runtime::{Next, Task, Wake},
};
use postack_model::{Kind, Result, wire};
use postack_store::Store;

/// Notifies the workers when postings arrive, and again for as long as any wait to be taken.
pub(crate) struct Announcer {
    pub(crate) store: Store,
    pub(crate) due: Wake,
    pub(crate) interval: Duration,
}

impl Task for Announcer {
    const NAME: &'static str = "announcer";
    const HOLDS_WORK: bool = false;

    async fn run_once(&mut self) -> Result<Next> {
        self.store.announce_work().await?;
        // Notifying takes a lock of the whole cluster, so it is done at most a hundred times a second.
        tokio::time::sleep(Duration::from_millis(10)).await;
        Ok(Next::After(self.interval))
    }

    fn wake(&self) -> Wake {
        self.due.clone()
    }
}

/// Tells `settle` how large an answer the broker carries, and forgets the renewals that have run out.
pub(crate) struct PullUpkeep {
    pub(crate) store: Store,
    pub(crate) broker: Broker,
    pub(crate) broker_state: BrokerState,
    pub(crate) interval: Duration,
}

impl Task for PullUpkeep {
    const NAME: &'static str = "pull upkeep";

    async fn ready(&mut self) -> Result<()> {
        self.broker_state.until_ready().await;
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        let limit = self.broker.size_limit_under(Kind::Result, wire::room_for(self.store.max_payload())).await;
        if let Some(limit) = limit.or(self.broker.size_limit(Kind::Result)) {
            self.store.set_max_answer(wire::largest_payload(limit)).await?;
        }
        self.store.forget_renewals().await?;
        Ok(Next::After(self.interval))
    }
}
