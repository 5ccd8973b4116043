//! The leases that an instance holds. The heartbeat renews each for as long as a job refers to it.

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use postack_model::Timestamp;
use postack_store::Lease;

/// All of them. Clones share them.
#[derive(Clone)]
pub struct Leases {
    held: Arc<Mutex<Vec<Weak<HeldLease>>>>,
    term: Duration,
}

/// One claim's lease.
pub(crate) struct HeldLease {
    pub(crate) number: Lease,
    /// When the claim was sent, when the database ran it, and when its answer came.
    sent: Instant,
    ran_at: Timestamp,
    answered: Instant,
    valid_until: Mutex<Instant>,
}

impl Leases {
    /// Each lasts for `term` after it was last renewed.
    pub fn new(term: Duration) -> Self {
        Self { held: Arc::default(), term }
    }

    /// How long each lasts.
    pub fn term(&self) -> Duration {
        self.term
    }

    pub(super) fn hold(&self, number: Lease, sent: Instant, ran_at: Timestamp) -> Arc<HeldLease> {
        let valid_until = Mutex::new(sent + self.term);
        let (lease, mut held) =
            (Arc::new(HeldLease { number, sent, ran_at, answered: Instant::now(), valid_until }), self.held.lock());
        held.retain(|lease| lease.strong_count() > 0);
        held.push(Arc::downgrade(&lease));
        lease
    }

    pub(crate) fn held(&self) -> Vec<Arc<HeldLease>> {
        self.held.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

impl HeldLease {
    /// The earliest that the database's time can be. An audit entry with it never follows what comes of it.
    pub(super) fn earliest_now(&self) -> Timestamp {
        self.ran_at + self.answered.elapsed()
    }

    /// The latest that it can be. A deadline is judged by this.
    pub(super) fn latest_now(&self) -> Timestamp {
        self.ran_at + self.sent.elapsed()
    }

    /// Whether no other instance can have claimed its rows. The fence does not rely on this; it only spares a handler
    /// from running in vain.
    pub(super) fn is_valid(&self) -> bool {
        Instant::now() < *self.valid_until.lock()
    }

    /// A lease that has run out stays so, because another may have taken its rows in the gap.
    pub(crate) fn renewed(&self, until: Instant) {
        if self.is_valid() {
            *self.valid_until.lock() = until;
        }
    }
}
