//! The jobs that an instance has in hand: enough to keep its workers busy, and no more.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use postack_model::{
    Envelope, Message, Timestamp, Verdict,
    decide::{BeforeAttempt, Tries},
};
use postack_store::{Lease, MessageKey};
use tokio::sync::{Notify, RwLock};

use super::{
    Routes,
    blame::Blame,
    feed,
    finish::{self, Finished, Release},
    routes::Route,
    worker::Worker,
};
use crate::{Context, Publisher, Wake, crew::Log, mailbox::Mailbox};

/// Where claimed messages wait for a worker.
pub struct Desk {
    pub(super) context: Arc<Context>,
    pub(super) routes: Routes,
    /// Jobs have become due in the table.
    pub due: Wake,
    /// Whether the table has jobs that wait for room. They are older than new arrivals, and go first.
    table_first: AtomicBool,
    /// Every attempt holds this for reading, and a suspect's for writing.
    pub(super) company: RwLock<()>,
    pub(super) finished: Mailbox<Finished>,
    pub(super) publisher: Arc<Publisher>,
    pub(super) releases: Mailbox<Release>,
    pub(super) log: Mutex<Log>,
    pub(super) blame: Mutex<Blame>,
    jobs: Mutex<VecDeque<Job>>,
    arrived: Notify,
    load: Arc<Load>,
    grants: Mutex<Vec<Weak<Grant>>>,
    /// A worker's recent time per message.
    nanos_each: AtomicU64,
}

#[derive(Default)]
struct Load {
    jobs: AtomicUsize,
    bytes: AtomicUsize,
    /// Below this many jobs, room is worth announcing.
    low_water: AtomicUsize,
    eased: Notify,
}

/// One claim's lease. The heartbeat renews it for as long as a job holds it.
pub(crate) struct Grant {
    pub(crate) lease: Lease,
    claimed: (Instant, Timestamp),
    /// When the claim's answer came.
    heard: Instant,
    valid_until: Mutex<Instant>,
}

pub(super) struct Job {
    pub(super) message: Message,
    pub(super) ticket: Ticket,
}

/// A job's place in hand.
pub(super) struct Ticket {
    pub(super) key: MessageKey,
    pub(super) grant: Arc<Grant>,
    /// Not counting the attempt at hand.
    pub(super) tries: Tries,
    /// Whether the table counts that attempt already.
    pub(super) counted: bool,
    bytes: usize,
    load: Arc<Load>,
}

/// What a worker takes from the desk.
pub(super) enum Next {
    /// Messages for one handler with a transaction.
    Batch(Vec<Job>),
    /// A message that needs something else, or something first.
    Single(Box<Job>),
}

impl Desk {
    /// How much work to hold, in time. More would idle other instances; less would shrink the batches.
    const HORIZON: Duration = Duration::from_millis(200);
    const BYTES: usize = 16 << 20;

    /// Starts the workers and the loops around them. With no routes there are none, but deadlines are still kept.
    pub fn start(context: &Arc<Context>, routes: Routes, publisher: &Arc<Publisher>) -> Arc<Self> {
        let desk = Arc::new(Self {
            context: context.clone(),
            routes,
            due: Wake::default(),
            table_first: false.into(),
            company: RwLock::new(()),
            finished: Mailbox::new(Self::BYTES),
            publisher: publisher.clone(),
            releases: Mailbox::new(usize::MAX >> 8),
            log: Mutex::default(),
            blame: Mutex::new(Blame::new(context.config.server_timeout)),
            jobs: Mutex::default(),
            arrived: Notify::new(),
            load: Arc::default(),
            grants: Mutex::default(),
            nanos_each: 0.into(),
        });
        for _ in (0..context.config.concurrency).filter(|_| !desk.routes.is_empty()) {
            context.workers.spawn(Worker::new(desk.clone()).run());
        }
        feed::start(&desk);
        finish::start(&desk);
        desk
    }

    /// How many new arrivals may come straight to the desk, already under lease.
    pub fn room_for_arrivals(&self) -> usize {
        if self.table_first.load(Relaxed) || self.routes.is_empty() { 0 } else { self.room() }
    }

    /// Waits for room for arrivals, but not for long: the inbox must answer replays even while every handler is stuck.
    pub async fn until_room_for_arrivals(&self) {
        let wait = self.until(|| self.routes.is_empty() || self.room_for_arrivals() > 0);
        let _ = tokio::time::timeout(Self::HORIZON * 2, wait).await;
    }

    /// Takes messages that were claimed under `lease`, by a statement sent at `began` and run at `now`.
    pub fn add(
        &self,
        lease: Lease,
        (began, now): (Instant, Timestamp),
        claimed: Vec<(Envelope, Option<Verdict>, Tries)>,
    ) {
        let jobs = self.jobs_of(lease, (began, now), claimed);
        let workers = jobs.len().div_ceil(self.context.config.batch).min(self.context.config.concurrency);
        self.jobs.lock().extend(jobs);
        (0..workers).for_each(|_| self.arrived.notify_one());
    }

    /// Hands back rows that a failed statement may have put under `lease`.
    pub async fn hand_back(&self, keys: Vec<MessageKey>, lease: Lease) {
        // While the database is away these pile up. Any that are dropped wait for their lease to end.
        if !keys.is_empty() && self.releases.weight() < 10 * self.most() {
            let count = keys.len();
            self.releases.send(Release { keys, lease, lapsed: false, refund: false }, count).await;
        }
    }

    pub(super) fn jobs_of(
        &self,
        lease: Lease,
        claimed: (Instant, Timestamp),
        rows: Vec<(Envelope, Option<Verdict>, Tries)>,
    ) -> Vec<Job> {
        let grant = Arc::new(Grant {
            lease,
            claimed,
            heard: Instant::now(),
            valid_until: Mutex::new(claimed.0 + self.context.config.lease),
        });
        let mut grants = self.grants.lock();
        grants.retain(|grant| grant.strong_count() > 0);
        grants.push(Arc::downgrade(&grant));
        let job = |(posting, verdict, tries): (Envelope, Option<Verdict>, Tries)| {
            let bytes = posting.payload.len() + verdict.as_ref().map_or(0, |verdict| verdict.payload().len());
            self.load.jobs.fetch_add(1, Relaxed);
            self.load.bytes.fetch_add(bytes, Relaxed);
            let key = MessageKey::of(&posting, self.context.side);
            let ticket = Ticket { key, grant: grant.clone(), tries, counted: false, bytes, load: self.load.clone() };
            Job { message: Message::from_parts(posting, tries.attempts.saturating_add(1), verdict), ticket }
        };
        rows.into_iter().map(job).collect()
    }

    pub(crate) fn grants(&self) -> Vec<Arc<Grant>> {
        self.grants.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Room opens only when half of the work in hand is done or a worker is idle, so that it is filled in batches.
    pub(super) fn room(&self) -> usize {
        let config = &self.context.config;
        let busy = config.concurrency * config.batch;
        let in_time =
            (Self::HORIZON * config.concurrency as u32).as_nanos().checked_div(self.nanos_each.load(Relaxed).into());
        let limit = usize::try_from(in_time.unwrap_or(0)).unwrap_or(usize::MAX).clamp(busy, self.most());
        let (jobs, low_water) = (self.load.jobs.load(Relaxed), busy.max(limit / 2));
        self.load.low_water.store(low_water, Relaxed);
        if jobs < low_water && self.load.bytes.load(Relaxed) < Self::BYTES { limit - jobs } else { 0 }
    }

    fn most(&self) -> usize {
        let config = &self.context.config;
        (2 * config.concurrency * config.batch).max(4 * config.claim_size)
    }

    /// Waits for a condition on the load.
    pub(super) async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let eased = self.load.eased.notified();
            if holds() {
                return;
            }
            eased.await;
        }
    }

    pub(super) fn set_table_first(&self, first: bool) {
        if self.table_first.swap(first, Relaxed) && !first {
            self.load.eased.notify_waiters();
        }
    }

    pub(super) fn note_pace(&self, messages: usize, took: Duration) {
        let each = u64::try_from(took.as_nanos() / messages.max(1) as u128).unwrap_or(u64::MAX);
        let before = self.nanos_each.load(Relaxed);
        self.nanos_each.store(if before == 0 { each } else { before / 8 * 7 + each / 8 }, Relaxed);
    }

    pub(super) fn has_waiting(&self) -> bool {
        !self.jobs.lock().is_empty()
    }

    pub(super) async fn next(&self) -> Next {
        loop {
            if let Some(next) = self.try_next() {
                return next;
            }
            self.arrived.notified().await;
        }
    }

    pub(super) fn try_next(&self) -> Option<Next> {
        let mut jobs = self.jobs.lock();
        let first = jobs.pop_front()?;
        let next = match self.batch_route(&first) {
            None => Next::Single(Box::new(first)),
            Some(route) => {
                let (mut batch, mut others) = (vec![first], Vec::new());
                while batch.len() < self.context.config.batch
                    && let Some(job) = jobs.pop_front()
                {
                    let fits = self.batch_route(&job).is_some_and(|its| std::ptr::eq(its, route));
                    if fits { &mut batch } else { &mut others }.push(job);
                }
                others.into_iter().rev().for_each(|job| jobs.push_front(job));
                Next::Batch(batch)
            }
        };
        if !jobs.is_empty() {
            self.arrived.notify_one();
        }
        Some(next)
    }

    /// The job's handler, if it has a transaction and may run now in any company.
    pub(super) fn batch_route(&self, job: &Job) -> Option<&Route> {
        let plain = job.ticket.grant.is_valid() && self.judge(&job.ticket) == BeforeAttempt::Run;
        self.routes.find(&job.message).filter(|route| plain && matches!(route, Route::Inside(_)))
    }

    /// Whether its attempt may begin now. A suspect's may once it has been counted.
    pub(super) fn may_begin(&self, ticket: &Ticket) -> bool {
        let due = if ticket.counted { BeforeAttempt::RunAlone } else { BeforeAttempt::Run };
        ticket.grant.is_valid() && self.judge(ticket) == due
    }

    pub(super) fn judge(&self, ticket: &Ticket) -> BeforeAttempt {
        self.context.config.policy().before_attempt(ticket.tries, ticket.grant.now())
    }

    pub(super) fn take_all(&self) -> Vec<Job> {
        self.jobs.lock().drain(..).collect()
    }
}

impl Grant {
    /// The earliest that the database's time can be. An audit entry with it never follows what comes of it.
    pub(super) fn at_least(&self) -> Timestamp {
        self.claimed.1 + self.heard.elapsed()
    }

    /// The latest that it can be, by our clock's measure of how long ago we asked.
    pub(super) fn now(&self) -> Timestamp {
        self.claimed.1 + self.claimed.0.elapsed()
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

impl Drop for Ticket {
    fn drop(&mut self) {
        self.load.bytes.fetch_sub(self.bytes, Relaxed);
        if self.load.jobs.fetch_sub(1, Relaxed) <= self.load.low_water.load(Relaxed) {
            self.load.eased.notify_waiters();
        }
    }
}
