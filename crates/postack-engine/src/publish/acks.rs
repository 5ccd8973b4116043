//! Stores the broker's acks. That is off a message's path, so it can wait, and serve many messages in one commit.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use postack_model::Result;
use postack_store::{
    Lease, MessageKey,
    queue::{Acked, Queue},
};

use crate::{
    Counter, Counts, Settings,
    runtime::{Channel, Next, Task, Wake},
};

/// The acks that are yet to be stored. Clones share them.
#[derive(Clone)]
pub struct Acks {
    /// Each batch with the time at which it came.
    batches: Arc<Channel<(Instant, Vec<Acked>)>>,
    wanted: Arc<Mutex<Wanted>>,
    delay: Duration,
    longest_delay: Duration,
}

#[derive(Default)]
struct Wanted {
    /// The messages whose ack is still worth storing, with their latest lease.
    leases: HashMap<MessageKey, Lease>,
    /// When one of them last moved on.
    spared_at: Option<Instant>,
}

impl Acks {
    const MOST: usize = 16_000;
    const LONGEST_DELAY: Duration = Duration::from_secs(2);

    /// Each ack waits for `delay`. While others keep becoming needless it waits on, since its own turn is likely to come.
    pub fn new(delay: Duration, settings: &Settings) -> Self {
        let longest_delay = Self::LONGEST_DELAY.min(settings.lease / 8).min(settings.replay_after / 4);
        Self { batches: Arc::new(Channel::new(Self::MOST)), wanted: Arc::default(), delay, longest_delay }
    }

    /// Spares the database the ack of a message that has moved on. That saves a row version.
    pub fn forget(&self, key: &MessageKey) {
        let mut wanted = self.wanted.lock();
        if wanted.leases.remove(key).is_some() {
            wanted.spared_at = Some(Instant::now());
        }
    }

    pub(super) async fn add(&self, acked: Vec<Acked>) {
        if !acked.is_empty() {
            self.wanted.lock().leases.extend(acked.iter().map(|acked| (acked.key.clone(), acked.lease)));
            let count = acked.len();
            self.batches.send((Instant::now(), acked), count).await;
        }
    }

    /// Waits until the oldest batch should be stored.
    async fn until_due(&self) {
        let came_at = self.batches.peek(|(came_at, _)| *came_at).await;
        loop {
            let quiet_since = self.wanted.lock().spared_at.map_or(came_at, |at| at.max(came_at));
            let due = (quiet_since + self.delay).min(came_at + self.longest_delay);
            if due <= Instant::now() || self.batches.weight() >= Self::MOST / 2 {
                return;
            }
            tokio::time::sleep_until(due.into()).await;
        }
    }

    fn take(&self, about: usize) -> Vec<Acked> {
        let (batches, wanted) = (self.batches.take(about), &mut self.wanted.lock().leases);
        let is_wanted =
            |Acked { key, lease, .. }: &Acked| wanted.get(key) == Some(lease) && wanted.remove(key).is_some();
        batches.into_iter().flat_map(|(_, acked)| acked).filter(is_wanted).collect()
    }
}

/// The task that stores them.
pub struct AckWriter {
    acks: Acks,
    queue: Queue,
    /// Storing an ack replays a posting that was claimed before the broker's latest loss.
    replays_due: Wake,
    counts: Counts,
    claim_size: usize,
    batch: Vec<Acked>,
}

impl AckWriter {
    /// `due` wakes the relay.
    pub fn new(acks: &Acks, queue: &Queue, due: &Wake, counts: &Counts, settings: &Settings) -> Self {
        let (acks, queue, replays_due, counts) = (acks.clone(), queue.clone(), due.clone(), counts.clone());
        Self { acks, queue, replays_due, counts, claim_size: settings.claim_size, batch: Vec::new() }
    }
}

impl Task for AckWriter {
    const NAME: &'static str = "ack writer";

    async fn ready(&mut self) -> Result<()> {
        if self.batch.is_empty() {
            self.acks.until_due().await;
        }
        Ok(())
    }

    async fn run_once(&mut self) -> Result<Next> {
        if self.batch.is_empty() {
            self.batch = self.acks.take(self.claim_size);
        }
        if !self.batch.is_empty()
            && let replays @ 1.. = self.queue.mark_acked(&mut self.batch).await?
        {
            self.counts.add(Counter::Replays, replays);
            self.replays_due.now();
        }
        self.batch.clear();
        Ok(Next::Now)
    }

    async fn finish(&mut self) {
        while (self.acks.batches.weight() > 0 || !self.batch.is_empty()) && self.run_once().await.is_ok() {}
    }
}
