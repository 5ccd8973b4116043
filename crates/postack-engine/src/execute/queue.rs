//! The jobs that wait for a worker: enough to keep the workers busy, and no more.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use postack_model::decide::{BeforeAttempt, Policy};
use tokio::sync::{Notify, RwLock};

use super::{
    Job, Leases, Routes,
    job::{Hold, Load},
    routes::Route,
};
use crate::{Batch, Settings};

/// Clones share it.
#[derive(Clone)]
pub struct JobQueue(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) routes: Routes,
    leases: Leases,
    /// Whether the table has jobs that wait for room. They are older than new arrivals, and go first.
    table_first: AtomicBool,
    /// Every attempt holds this for reading, and a suspect's for writing.
    pub(super) company: RwLock<()>,
    jobs: Mutex<VecDeque<Job>>,
    arrived: Notify,
    load: Arc<Load>,
    /// A worker's recent time per message.
    nanos_each: AtomicU64,
    policy: Policy,
    concurrency: usize,
    batch: usize,
    claim_size: usize,
}

/// What a worker takes.
pub(super) enum Taken {
    /// Messages for one handler with a transaction.
    Batch(Vec<Job>),
    /// A message that needs something else, or something first.
    Single(Box<Job>),
}

impl JobQueue {
    /// How much work to hold, in time. More would idle other instances; less would shrink the batches.
    const HORIZON: Duration = Duration::from_millis(200);
    const BYTES: usize = 16 << 20;

    /// For these handlers. Without any, it never has room.
    pub fn new(routes: Routes, leases: &Leases, settings: &Settings) -> Self {
        let &Settings { concurrency, batch, claim_size, .. } = settings;
        Self(Arc::new(Shared {
            routes,
            leases: leases.clone(),
            table_first: false.into(),
            company: RwLock::new(()),
            jobs: Mutex::default(),
            arrived: Notify::new(),
            load: Arc::default(),
            nanos_each: 0.into(),
            policy: settings.policy(),
            concurrency,
            batch,
            claim_size,
        }))
    }

    /// How many new arrivals may come straight here, already under lease.
    pub fn room_for_arrivals(&self) -> usize {
        if self.0.table_first.load(Relaxed) || self.0.routes.is_empty() { 0 } else { self.room() }
    }

    /// Waits for room for arrivals, but not for long: the inbox must answer replays even while every handler is stuck.
    pub async fn until_room_for_arrivals(&self) {
        let wait = self.until(|| self.0.routes.is_empty() || self.room_for_arrivals() > 0);
        let _ = tokio::time::timeout(Self::HORIZON * 2, wait).await;
    }

    /// Takes rows that are under our lease.
    pub fn add(&self, batch: Batch) {
        let mut jobs = Job::all_of(batch, &self.0.leases);
        jobs.iter_mut().for_each(|job| job.hold.count_toward(&self.0.load));
        let workers = jobs.len().div_ceil(self.0.batch).min(self.0.concurrency);
        self.0.jobs.lock().extend(jobs);
        (0..workers).for_each(|_| self.0.arrived.notify_one());
    }

    /// Room opens only when half of the work in hand is done or a worker is idle, so that it is filled in batches.
    pub(super) fn room(&self) -> usize {
        let config = &self.0;
        let busy = config.concurrency * config.batch;
        let in_time =
            (Self::HORIZON * config.concurrency as u32).as_nanos().checked_div(self.0.nanos_each.load(Relaxed).into());
        let limit = usize::try_from(in_time.unwrap_or(0)).unwrap_or(usize::MAX).clamp(busy, self.most());
        let (jobs, low_water) = (self.0.load.jobs.load(Relaxed), busy.max(limit / 2));
        self.0.load.low_water.store(low_water, Relaxed);
        if jobs < low_water && self.0.load.bytes.load(Relaxed) < Self::BYTES { limit - jobs } else { 0 }
    }

    fn most(&self) -> usize {
        let config = &self.0;
        (2 * config.concurrency * config.batch).max(4 * config.claim_size)
    }

    /// Waits for a condition on the load.
    pub(super) async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let eased = self.0.load.eased.notified();
            if holds() {
                return;
            }
            eased.await;
        }
    }

    pub(super) fn set_table_first(&self, first: bool) {
        if self.0.table_first.swap(first, Relaxed) && !first {
            self.0.load.eased.notify_waiters();
        }
    }

    pub(super) fn note_pace(&self, messages: usize, took: Duration) {
        let each = u64::try_from(took.as_nanos() / messages.max(1) as u128).unwrap_or(u64::MAX);
        let before = self.0.nanos_each.load(Relaxed);
        self.0.nanos_each.store(if before == 0 { each } else { before / 8 * 7 + each / 8 }, Relaxed);
    }

    pub(super) fn has_waiting(&self) -> bool {
        !self.0.jobs.lock().is_empty()
    }

    pub(super) async fn next(&self) -> Taken {
        loop {
            if let Some(next) = self.try_next() {
                return next;
            }
            self.0.arrived.notified().await;
        }
    }

    pub(super) fn try_next(&self) -> Option<Taken> {
        let mut jobs = self.0.jobs.lock();
        let first = jobs.pop_front()?;
        let next = match self.batch_route(&first) {
            None => Taken::Single(Box::new(first)),
            Some(route) => {
                let (mut batch, mut others) = (vec![first], Vec::new());
                while batch.len() < self.0.batch
                    && let Some(job) = jobs.pop_front()
                {
                    let fits = self.batch_route(&job).is_some_and(|its| std::ptr::eq(its, route));
                    if fits { &mut batch } else { &mut others }.push(job);
                }
                others.into_iter().rev().for_each(|job| jobs.push_front(job));
                Taken::Batch(batch)
            }
        };
        if !jobs.is_empty() {
            self.0.arrived.notify_one();
        }
        Some(next)
    }

    /// The job's handler, if it has a transaction and may run now in any company.
    pub(super) fn batch_route(&self, job: &Job) -> Option<&Route> {
        let plain = job.hold.lease.is_valid() && self.judge(&job.hold) == BeforeAttempt::Run;
        self.0.routes.find(&job.message).filter(|route| plain && matches!(route, Route::Inside(_)))
    }

    /// Whether its attempt may begin now. A suspect's may once it has been counted.
    pub(super) fn may_begin(&self, hold: &Hold) -> bool {
        let due = if hold.is_counted { BeforeAttempt::RunAlone } else { BeforeAttempt::Run };
        hold.lease.is_valid() && self.judge(hold) == due
    }

    pub(super) fn judge(&self, hold: &Hold) -> BeforeAttempt {
        hold.judge(self.0.policy)
    }

    pub(super) fn take_all(&self) -> Vec<Job> {
        self.0.jobs.lock().drain(..).collect()
    }
}
