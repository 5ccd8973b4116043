//! Order: a keyed posting becomes due only when those before it are settled.

use std::time::{Duration, Instant};

use postack_engine::{
    Outbox, Settings,
    runtime::{Next, Task, Wake},
};
use postack_model::Result;
use postack_store::Store;

/// Gives each free key to the first posting in line for it.
pub(crate) struct Keys {
    store: Store,
    keys_changed: Wake,
    postings_due: Wake,
    poll_interval: Duration,
    idle_interval: Duration,
    claim_size: usize,
    last_seen: Option<Instant>,
}

impl Keys {
    /// Only a participant that has used a key within this time polls for keys as often as for other postings.
    const IN_USE: Duration = Duration::from_secs(60);

    pub(crate) fn new(store: &Store, outbox: &Outbox, settings: &Settings) -> Self {
        Self {
            store: store.clone(),
            keys_changed: outbox.keys_changed.clone(),
            postings_due: outbox.postings_due.clone(),
            poll_interval: settings.poll_interval,
            idle_interval: settings.slow_poll_interval(),
            claim_size: settings.claim_size,
            last_seen: None,
        }
    }
}

impl Task for Keys {
    const NAME: &'static str = "keys";

    async fn run_once(&mut self) -> Result<Next> {
        if !self.store.turns_have_changed().await? {
            let in_use = self.last_seen.is_some_and(|at| at.elapsed() < Self::IN_USE);
            return Ok(if in_use { Next::After(self.poll_interval) } else { Next::Idle(self.idle_interval) });
        }
        self.last_seen = Some(Instant::now());
        let changes = self.store.give_turns(self.claim_size).await?;
        self.postings_due.now();
        Ok(if changes == self.claim_size { Next::Now } else { Next::After(self.poll_interval) })
    }

    fn wake(&self) -> Wake {
        self.keys_changed.clone()
    }
}
