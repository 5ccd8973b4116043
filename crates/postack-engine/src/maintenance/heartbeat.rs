//! Says that this instance lives, which renews its leases, and whether it can use the broker.

use std::time::Instant;

use postack_model::{Error, Result};
use postack_store::{Store, instances::About};

use super::{NameGuard, Streams};
use crate::{
    BrokerState,
    execute::Leases,
    runtime::{Health, Next, Supervisor, Task},
};

/// Beats three times per lease.
pub struct Heartbeat {
    store: Store,
    leases: Leases,
    health: Health,
    broker_state: BrokerState,
    about: About,
}

impl Heartbeat {
    /// For the instance with these `tasks`, which is a `producer` or a `consumer`.
    pub fn new(
        store: &Store,
        leases: &Leases,
        (tasks, broker_state): (&Supervisor, &BrokerState),
        role: &'static str,
        has_handler: bool,
    ) -> Self {
        let host = format!("{}:{}", gethostname::gethostname().to_string_lossy(), std::process::id());
        let (health, about) = (tasks.health.clone(), About { id: tasks.id.clone(), role, host, has_handler });
        Self { store: store.clone(), leases: leases.clone(), health, broker_state: broker_state.clone(), about }
    }

    /// What keeps it from the broker. Before the first check that is nothing.
    fn trouble(&self) -> Option<Error> {
        let unsound = || self.health.failure_among(&[Streams::NAME, NameGuard::REFUSED]);
        self.broker_state.check_link().err().or_else(|| unsound().filter(|_| !self.broker_state.is_ready()))
    }
}

impl Task for Heartbeat {
    const NAME: &'static str = "heartbeat";

    async fn run_once(&mut self) -> Result<Next> {
        let (held, term, began) = (self.leases.held(), self.leases.term(), Instant::now());
        let numbers: Vec<_> = held.iter().map(|lease| lease.number).collect();
        self.store.beat(&self.about, self.trouble(), &numbers, term).await?;
        held.iter().for_each(|lease| lease.renewed(began + term));
        self.store.refresh().await?;
        Ok(Next::After(term / 3))
    }

    async fn finish(&mut self) {
        let _ = self.store.leave(&self.about.id).await;
    }
}
