//! Notices that the database's clock has been set back, and frees the messages that would wait for it to catch up.

use std::time::{Duration, Instant};

use postack_model::{Result, Side, Timestamp};
use postack_store::{Drift, Store};

use crate::runtime::{Next, Task};

/// It looks at the messages when the instance starts, and whenever the database's clock falls behind ours. It looks
/// again for as long as it finds some of them locked.
pub struct Clock {
    store: Store,
    side: Side,
    interval: Duration,
    last_reading: Option<(Timestamp, Instant)>,
}

impl Clock {
    /// A smaller step back only delays messages by that much.
    const SLACK: Duration = Duration::from_secs(30);

    /// It reads the clock every `interval`.
    pub fn new(store: &Store, side: Side, interval: Duration) -> Self {
        Self { store: store.clone(), side, interval, last_reading: None }
    }
}

impl Task for Clock {
    const NAME: &'static str = "clock";
    const HOLDS_WORK: bool = false;

    async fn run_once(&mut self) -> Result<Next> {
        let (now, read_at) = (self.store.now().await?, Instant::now());
        let mut drift = Drift::default();
        if self.last_reading.is_none_or(|(then, at)| now + Self::SLACK < then + at.elapsed()) {
            drift = self.store.mend_drift(self.side, Self::SLACK).await?;
        }
        if let freed @ 1.. = drift.freed {
            tracing::warn!("the database's clock was set back: {freed} messages no longer wait for it to catch up");
        }
        self.last_reading = (drift.skipped == 0).then_some((now, read_at));
        Ok(Next::After(self.interval))
    }
}
