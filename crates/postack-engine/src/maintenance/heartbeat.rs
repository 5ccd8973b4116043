//! Says that this instance lives, which renews its leases.

use std::time::Instant;

use postack_model::Result;
use postack_store::Store;

use crate::{
    execute::Leases,
    runtime::{Next, Task},
};

/// Beats three times per lease.
pub struct Heartbeat {
    store: Store,
    leases: Leases,
    id: String,
    role: &'static str,
    host: String,
}

impl Heartbeat {
    /// For the instance `id`, which is a `producer` or a `consumer`.
    pub fn new(store: &Store, leases: &Leases, id: &str, role: &'static str) -> Self {
        let host = format!("{}:{}", gethostname::gethostname().to_string_lossy(), std::process::id());
        Self { store: store.clone(), leases: leases.clone(), id: id.to_owned(), role, host }
    }
}

impl Task for Heartbeat {
    const NAME: &'static str = "heartbeat";

    async fn run_once(&mut self) -> Result<Next> {
        let (held, term, began) = (self.leases.held(), self.leases.term(), Instant::now());
        let numbers: Vec<_> = held.iter().map(|lease| lease.number).collect();
        self.store.beat(&self.id, self.role, &self.host, &numbers, term).await?;
        held.iter().for_each(|lease| lease.renewed(began + term));
        self.store.refresh().await?;
        Ok(Next::After(term / 3))
    }

    async fn finish(&mut self) {
        let _ = self.store.leave(&self.id).await;
    }
}
