//! Step 2 for workers that call `take` and `settle`: the little that those functions cannot do for themselves.

use std::sync::Arc;

use postack_engine::{Context, Loop, Round, Wake};
use postack_model::{Kind, Result, wire};

pub(crate) fn start(context: &Arc<Context>) {
    context.intake.run(Steward(context.clone()), &Wake::default(), context.terms().lease);
}

struct Steward(Arc<Context>);

impl Loop for Steward {
    const NAME: &'static str = "steward";

    async fn ready(&mut self) -> Result<()> {
        self.0.until_broker_ready().await;
        Ok(())
    }

    async fn round(&mut self) -> Result<Round> {
        let Context { broker, .. } = &*self.0;
        let limit = broker.size_limit_under(Kind::Result, wire::room_for(self.0.store.max_payload())).await;
        if let Some(limit) = limit.or(broker.size_limit(Kind::Result)) {
            self.0.store.set_max_answer(wire::largest_payload(limit)).await?;
        }
        self.0.store.forget_renewals().await?;
        Ok(Round::Done)
    }
}
