//! Step 1 for a posting that has a transaction of its own. In a caller's transaction, the engine's [`Outbox`] does it.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use postack_engine::{
    BrokerState, Outbox, Receipt,
    publish::{Handover, Outgoing},
    runtime::{Stage, Supervisor, Wake},
};
use postack_model::{Envelope, Posting, Result, Side, Trail};
use postack_store::{Lease, MessageKey, Store, queue::Release};

#[derive(Clone)]
pub(crate) struct Sender {
    store: Store,
    outbox: Outbox,
    /// That of the latest instance which this producer has started.
    shortcut: Arc<Mutex<Weak<Shortcut>>>,
}

/// The way to an instance in this process. Postings that take it are recorded under its lease, and need no claim.
pub(crate) struct Shortcut {
    pub(crate) handover: Handover,
    pub(crate) broker_state: BrokerState,
    pub(crate) tasks: Supervisor,
    pub(crate) lease: Duration,
    pub(crate) claim_size: usize,
}

impl Sender {
    pub(crate) fn new(store: &Store, outbox: &Outbox) -> Self {
        Self { store: store.clone(), outbox: outbox.clone(), shortcut: Arc::default() }
    }

    /// Uses `shortcut` until its instance stops.
    pub(crate) fn open(&self, shortcut: Shortcut) {
        let (shortcut, stop) = (Arc::new(shortcut), Stage::Intake);
        *self.shortcut.lock() = Arc::downgrade(&shortcut);
        let tasks = shortcut.tasks.clone();
        tasks.spawn(stop, async move { shortcut.tasks.stop_signal(stop).cancelled().await });
    }

    pub(crate) async fn send(&self, postings: Vec<Posting>) -> Result<Vec<Receipt>> {
        let postings = self.outbox.seal(postings)?;
        let ids: Vec<_> = postings.iter().map(|posting| posting.id.clone()).collect();
        let mut shortcut = self.shortcut.lock().upgrade().filter(|shortcut| shortcut.suits(&postings));
        if shortcut.is_some() {
            let rules = self.store.rules(Side::Outbox).await?;
            shortcut.take_if(|_| postings.iter().any(|it| rules.cover(&it.consumer, it.message_type.as_deref())));
        }
        match shortcut {
            _ if postings.is_empty() => {}
            // Dropped between the two steps, this would leave the postings under a lease that nobody acts on.
            Some(shortcut) => {
                let both = self.clone().record_and_hand_over(postings, shortcut.clone());
                shortcut.tasks.see_through(Stage::Intake, both).await?;
            }
            None => self.store.record_alone(&postings, None).await.map(|_| self.outbox.hint(&postings, Wake::now))?,
        }
        Ok(Outbox::receipts(ids, true))
    }

    async fn record_and_hand_over(self, postings: Vec<Envelope>, shortcut: Arc<Shortcut>) -> Result<()> {
        let lease = Lease::generate();
        let posted_at = self.store.record_alone(&postings, Some((lease, shortcut.lease))).await?;
        let Some(at) = posted_at.filter(|_| shortcut.is_open()) else {
            // They are committed whatever comes of this: at worst they wait for the lease to end.
            let keys = postings.iter().map(|posting| MessageKey::of(posting, Side::Outbox)).collect::<Vec<_>>();
            let _ = self.store.queue(Side::Outbox).release(&mut Release::of(keys, lease)).await;
            self.outbox.postings_due.now();
            return Ok(());
        };
        let audit = Trail::of(at, self.store.me().as_str(), "recorded", None);
        let stamped =
            |posting| Envelope { inception_datum: Some(at), last_datum: Some(at), audit: audit.clone(), ..posting };
        let outgoing =
            postings.into_iter().map(|posting| Outgoing { envelope: stamped(posting), lease, retry_count: 0 });
        shortcut.handover.send(outgoing.collect(), false).await;
        Ok(())
    }
}

impl Shortcut {
    /// Whether the postings are due, and would go out at once without overtaking older ones.
    fn suits(&self, postings: &[Envelope]) -> bool {
        let are_due = postings.iter().all(|posting| posting.key.is_none() && posting.not_before.is_none());
        let is_clear = self.is_open() && self.broker_state.is_ready() && self.handover.is_clear_for(postings);
        are_due && postings.len() <= self.claim_size && is_clear
    }

    fn is_open(&self) -> bool {
        !self.tasks.stop_signal(Stage::Intake).is_cancelled()
    }
}
