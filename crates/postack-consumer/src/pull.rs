//! Step 2 for workers that call `take` and `settle`: the little that those functions cannot do for themselves.

use std::time::Duration;

use postack_broker::Broker;
use postack_engine::{
    BrokerState,
    runtime::{Next, Task},
};
use postack_model::{Kind, Result, wire};
use postack_store::Store;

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
