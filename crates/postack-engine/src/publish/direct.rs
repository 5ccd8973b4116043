//! Publishes envelopes that are in memory and under our lease already. That saves their claim: a row version each, and a
//! commit on the way. Any that the broker refuses are left in the table, for the relay.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use postack_model::{Envelope, Result, Rules};

use super::{Outgoing, Publisher};
use crate::{
    claimer::CLAIM_BYTES,
    runtime::{Channel, MESSAGE_OVERHEAD, Next, Task},
};

/// Envelopes on their way to the [`DirectRelay`]. Clones share them.
#[derive(Clone)]
pub struct Handover {
    /// Each batch with whether more are moments away.
    batches: Arc<Channel<(bool, Vec<Outgoing>)>>,
    table: Arc<Mutex<Table>>,
}

/// What the relay's last claim may have left due in the table.
struct Table {
    is_behind: bool,
    rules: Option<Arc<Rules>>,
}

impl Default for Handover {
    fn default() -> Self {
        Self {
            batches: Arc::new(Channel::new(Self::BYTES)),
            table: Arc::new(Table { is_behind: true, rules: None }.into()),
        }
    }
}

impl Handover {
    const BYTES: usize = 16 << 20;

    /// Waits for room. With `more_soon`, a small batch waits a moment for others to share its frame.
    pub async fn send(&self, batch: Vec<Outgoing>, more_soon: bool) {
        let weight = batch.iter().map(|outgoing| outgoing.envelope.payload.len() + MESSAGE_OVERHEAD).sum();
        self.batches.send((more_soon, batch), weight).await;
    }

    /// Whether these postings would go out at once if they were handed over now, and overtake nothing.
    pub fn is_clear_for(&self, postings: &[Envelope]) -> bool {
        let table = self.table.lock();
        let covers = |rules: &Rules| postings.iter().any(|it| rules.cover(&it.consumer, it.message_type.as_deref()));
        !table.is_behind && !table.rules.as_deref().is_some_and(covers) && self.batches.weight() < Self::BYTES / 4
    }

    pub(super) fn note_claim(&self, is_behind: bool, rules: Option<Arc<Rules>>) {
        *self.table.lock() = Table { is_behind, rules };
    }
}

/// The task that publishes what is handed over.
pub struct DirectRelay {
    handover: Handover,
    publisher: Publisher,
}

impl DirectRelay {
    const LINGER: Duration = Duration::from_millis(10);
    /// A batch of this many does not linger.
    const ENOUGH: usize = 100;

    /// From `handover` to `publisher`.
    pub fn new(handover: &Handover, publisher: &Publisher) -> Self {
        Self { handover: handover.clone(), publisher: publisher.clone() }
    }
}

impl Task for DirectRelay {
    const NAME: &'static str = "direct relay";

    async fn ready(&mut self) -> Result<()> {
        if self.handover.batches.peek(|(more_soon, batch)| *more_soon && batch.len() < Self::ENOUGH).await {
            tokio::time::sleep(Self::LINGER).await;
        }
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        let batches = self.handover.batches.take(CLAIM_BYTES);
        self.publisher.publish(batches.into_iter().flat_map(|(_, batch)| batch).collect()).await.map(|_| Next::Now)
    }

    async fn finish(&mut self) {
        while self.handover.batches.weight() > 0 && self.run_once().await.is_ok() {}
    }
}
