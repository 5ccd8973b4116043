//! A message that an instance holds for its handler.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use postack_model::{
    Message, Timestamp, Verdict,
    decide::{BeforeAttempt, Policy, Tries},
};
use postack_store::{
    MessageKey,
    queue::{Claimed, Outcome},
};
use tokio::sync::Notify;

use super::{Leases, leases::HeldLease};
use crate::ClaimedRows;

/// How long a job may wait for its handler to begin. Then another instance might serve it sooner.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// The message, and our hold on its row.
pub struct Job {
    pub(super) message: Message,
    pub(super) hold: Hold,
}

/// A job without its message, which handlers take as a slice.
pub(super) struct Hold {
    pub(super) key: MessageKey,
    pub(super) lease: Arc<HeldLease>,
    /// Not counting the attempt at hand.
    pub(super) tries: Tries,
    /// Whether the table counts that attempt already.
    pub(super) is_counted: bool,
    /// Its place in the table's line.
    pub(super) was_due: Timestamp,
    /// Since when it has waited for a worker.
    pub(super) since: Instant,
    /// How large a batch it may join. Each failure in a batch lowers this, until the cause stands alone.
    pub(super) batch_limit: usize,
    /// Its transactions in a row that lost a race.
    pub(super) races: u32,
    pub(super) bytes: usize,
    /// What it counts toward until it is dropped.
    load: Option<Arc<Load>>,
}

/// How much an instance has in hand: waiting, running, or waiting to be stored.
#[derive(Default)]
pub(super) struct Load {
    pub(super) jobs: AtomicUsize,
    pub(super) bytes: AtomicUsize,
    /// Below this many jobs, room is worth announcing.
    pub(super) low_water: AtomicUsize,
    pub(super) room_opened: Notify,
}

impl Load {
    /// No more is taken while the payloads in hand reach this.
    pub(super) const MOST_BYTES: usize = 16 << 20;
}

impl Job {
    /// The jobs for a claim's rows, oldest first. Their lease is renewed until the last of them is dropped.
    pub fn all_of(ClaimedRows { lease, began, mut rows, .. }: ClaimedRows, leases: &Leases) -> Vec<Self> {
        let Some(lease) = rows.first().map(|row| leases.hold(lease, began, row.now)) else { return Vec::new() };
        let since = Instant::now();
        rows.sort_by_key(|row| row.was_due);
        let job = |Claimed { key, posting, verdict, tries, was_due, .. }| {
            let bytes = posting.payload.len() + verdict.as_ref().map_or(0, |verdict| verdict.payload().len());
            let hold = Hold {
                key,
                lease: lease.clone(),
                tries,
                is_counted: false,
                was_due,
                since,
                batch_limit: usize::MAX,
                races: 0,
                bytes,
                load: None,
            };
            Self { message: posting.into_message(tries.attempts.saturating_add(1), verdict), hold }
        };
        rows.into_iter().map(job).collect()
    }
}

impl Hold {
    /// What is to be done with it now.
    pub(super) fn judge(&self, policy: Policy) -> BeforeAttempt {
        policy.before_attempt(self.tries, self.lease.latest_now())
    }

    /// Whether its attempt may begin now. A suspect's may once it has been counted.
    pub(super) fn may_begin(&self, policy: Policy) -> bool {
        let due = if self.is_counted { BeforeAttempt::RunAlone } else { BeforeAttempt::Run };
        self.lease.is_valid() && self.judge(policy) == due
    }

    pub(super) fn is_suspect(&self) -> bool {
        self.tries.lapses >= Policy::SUSPECT_LAPSES
    }

    /// What to store when it ends with `verdict`.
    pub(super) fn outcome<'a>(&'a self, attempts: u32, verdict: &'a Verdict, cause: Option<&'a str>) -> Outcome<'a> {
        Outcome { key: &self.key, lease: self.lease.number, attempts, verdict, at: self.lease.earliest_now(), cause }
    }

    pub(super) fn count_toward(&mut self, load: &Arc<Load>) {
        load.jobs.fetch_add(1, Relaxed);
        load.bytes.fetch_add(self.bytes, Relaxed);
        self.load = Some(load.clone());
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let Some(load) = &self.load else { return };
        let was_full = load.bytes.fetch_sub(self.bytes, Relaxed) >= Load::MOST_BYTES;
        if load.jobs.fetch_sub(1, Relaxed) <= load.low_water.load(Relaxed) || was_full {
            load.room_opened.notify_waiters();
        }
    }
}
