//! Mends the link, the streams and our durable, and notices when the broker has lost data.

use std::time::Duration;

use postack_broker::{Broker, StreamCheck};
use postack_model::Result;
use postack_store::queue::Queue;

use crate::{
    BrokerState, Losses, Settings, patiently,
    runtime::{Next, Task, Wake},
};

/// Checks once a second, and when another task has had trouble with the broker.
pub struct Streams {
    check: StreamCheck,
    state: BrokerState,
    losses: Losses,
    queue: Queue,
    /// What the database remembers of the streams.
    stored: String,
}

impl Streams {
    /// Begins with what the database remembers.
    pub async fn load(
        broker: &Broker,
        state: &BrokerState,
        losses: &Losses,
        queue: &Queue,
        settings: &Settings,
    ) -> Result<Self> {
        let stored = patiently(settings.start_timeout, || queue.remembered_streams()).await?;
        let check =
            StreamCheck::new(broker.clone(), queue.reads(), settings.streams.clone().ack_wait(settings.lease), &stored);
        Ok(Self { check, state: state.clone(), losses: losses.clone(), queue: queue.clone(), stored })
    }
}

impl Task for Streams {
    const NAME: &'static str = "broker";
    const HOLDS_WORK: bool = false;

    async fn run_once(&mut self) -> Result<Next> {
        let checked = self.check.run(|loss| self.losses.report(loss)).await;
        self.state.set_sound(checked.is_ok());
        checked?;
        let seen = self.check.remembered();
        if seen != self.stored {
            self.queue.remember_streams(&seen).await?;
            self.stored = seen;
        }
        Ok(Next::After(Duration::from_secs(1)))
    }

    fn wake(&self) -> Wake {
        self.state.recheck.clone()
    }
}
