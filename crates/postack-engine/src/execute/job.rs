//! A message that an instance holds for its handler.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use postack_model::{
    Lane, Message, Timestamp, Verdict,
    decide::{BeforeAttempt, Policy, Tries},
};
use postack_store::{
    MessageKey,
    queue::{Claimed, Outcome},
};
use tokio::sync::Notify;

use super::{Leases, leases::HeldLease};
use crate::{ClaimedRows, runtime::Wake};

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
    /// Its route's own limit on attempts.
    pub(super) max_attempts: Option<u32>,
    /// Its lane, if it takes a place under a limit.
    pub(super) limited: Option<Lane>,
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
    /// The lanes in which a place under a limit has become free, and who is to fill it.
    pub(super) freed: Mutex<HashSet<Lane>>,
    pub(super) jobs_due: Wake,
}

impl Load {
    /// No more is taken while the payloads in hand reach this.
    pub(super) const MOST_BYTES: usize = 16 << 20;
}

impl Job {
    /// The jobs for a claim's rows, in the order of their turns. Their lease is renewed until the last of them is dropped.
    pub fn all_of(ClaimedRows { lease, began, mut rows, .. }: ClaimedRows, leases: &Leases) -> Vec<Self> {
        let Some(lease) = rows.first().map(|row| leases.hold(lease, began, row.now)) else { return Vec::new() };
        let since = Instant::now();
        rows.sort_by_key(|row| row.was_due);
        if rows
            .windows(2)
            .any(|two| two[0].key.peer != two[1].key.peer || two[0].posting.message_type != two[1].posting.message_type)
        {
            rows = in_rounds(in_rounds(rows, Claimed::lane), |row| row.key.peer.clone());
        }
        let job = |row: Claimed| {
            let (bytes, Claimed { key, posting, verdict, tries, was_due, .. }) = (row.size(), row);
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
                max_attempts: None,
                limited: None,
                load: None,
            };
            Self { message: posting.into_message(tries.attempts.saturating_add(1), verdict), hold }
        };
        rows.into_iter().map(job).collect()
    }
}

/// The first row of each group, then the second of each, and so on.
fn in_rounds<K: Eq + std::hash::Hash>(rows: Vec<Claimed>, group: impl Fn(&Claimed) -> K) -> Vec<Claimed> {
    let mut counts = HashMap::<K, usize>::new();
    let numbered = |row| (*counts.entry(group(&row)).and_modify(|count| *count += 1).or_default(), row);
    let mut rows: Vec<_> = rows.into_iter().map(numbered).collect();
    rows.sort_by_cached_key(|&(round, _)| round);
    rows.into_iter().map(|(_, row)| row).collect()
}

impl Hold {
    /// The instance's `policy`, as its route changes it.
    pub(super) fn own(&self, policy: Policy) -> Policy {
        Policy { max_attempts: self.max_attempts.unwrap_or(policy.max_attempts), ..policy }
    }

    /// What is to be done with it now.
    pub(super) fn judge(&self, policy: Policy) -> BeforeAttempt {
        self.own(policy).before_attempt(self.tries, self.lease.latest_now())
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
        if let Some(lane) = self.limited.take() {
            load.freed.lock().insert(lane);
            load.jobs_due.now();
        }
        let was_full = load.bytes.fetch_sub(self.bytes, Relaxed) >= Load::MOST_BYTES;
        if load.jobs.fetch_sub(1, Relaxed) <= load.low_water.load(Relaxed) || was_full {
            load.room_opened.notify_waiters();
        }
    }
}
