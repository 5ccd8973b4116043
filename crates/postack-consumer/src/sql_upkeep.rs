//! What the SQL functions need an instance for.

use std::time::Duration;

use postack_broker::Broker;
use postack_engine::{
    BrokerState,
    runtime::{Next, Task},
};
use postack_model::{Kind, Result, wire};
use postack_store::Store;

/// Tells `settle` and `answer` how large an answer the broker carries.
pub(crate) struct SqlUpkeep {
    pub(crate) store: Store,
    pub(crate) broker: Broker,
    pub(crate) broker_state: BrokerState,
    pub(crate) interval: Duration,
}

impl Task for SqlUpkeep {
    const NAME: &'static str = "sql upkeep";

    async fn ready(&mut self) -> Result<()> {
        self.broker_state.until_ready().await;
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        let limit = self.broker.size_limit_under(Kind::Result, wire::room_for(self.store.max_payload())).await;
        if let Some(limit) = limit.or(self.broker.size_limit(Kind::Result)) {
            self.store.set_max_answer(wire::largest_payload(limit)).await?;
        }
        Ok(Next::After(self.interval))
    }
}
