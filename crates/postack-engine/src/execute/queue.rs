//! The jobs that wait for a worker: enough to keep the workers busy, and none for long.

use std::{
    collections::{HashSet, VecDeque},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use parking_lot::Mutex;
use postack_model::{
    Lane, Rules,
    decide::{BeforeAttempt, Policy},
};
use postack_store::MessageKey;
use tokio::sync::Notify;

use super::{
    Job, Leases, Routes,
    job::{Hold, LONGEST_WAIT, Load},
    pace::Pace,
    routes::{Call, Route},
};
use crate::{ClaimedRows, Settings, runtime::Wake};

/// Clones share it.
#[derive(Clone)]
pub struct JobQueue(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    /// A worker may find something to take.
    offered: Notify,
    load: Arc<Load>,
    routes: Routes,
    leases: Leases,
    policy: Policy,
    concurrency: usize,
}

struct State {
    waiting: VecDeque<Job>,
    /// Jobs that may be what kills their instances. One runs at a time, beside the ordinary work.
    suspects: VecDeque<Job>,
    /// How many workers have a turn, and whether a suspect has one of those.
    busy: usize,
    suspect_turn: Option<SuspectRuns>,
    /// Whether the table has jobs that wait for room. They are older than new arrivals, and go first.
    table_has_older: bool,
    /// The pauses and limits of the last claim. What they cover may wait in the table too.
    rules: Option<Arc<Rules>>,
    /// Messages that were in a call which timed out. They join no batch until they have been handled.
    unbatched: HashSet<MessageKey>,
    pace: Pace,
}

/// How a suspect runs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SuspectRuns {
    BesideOthers,
    /// Its last attempt. If the instance dies now, there must be no doubt whose fault that is.
    Alone,
}

/// A worker's turn, which ends when this is dropped.
pub(super) struct Turn {
    queue: JobQueue,
    pub(super) is_suspects: bool,
}

impl JobQueue {
    const MOST_UNBATCHED: usize = 20_000;

    /// For these handlers. Without any, it never has room. It wakes `jobs_due` when a limit may have more.
    pub fn new(routes: Routes, leases: &Leases, jobs_due: &Wake, settings: &Settings) -> Self {
        let state = State {
            waiting: VecDeque::new(),
            suspects: VecDeque::new(),
            busy: 0,
            suspect_turn: None,
            table_has_older: false,
            rules: None,
            unbatched: HashSet::new(),
            pace: Pace::new(&routes.batch_sizes(), settings),
        };
        let (leases, policy, concurrency) = (leases.clone(), settings.policy(), settings.concurrency);
        Self(Arc::new(Shared {
            state: state.into(),
            offered: Notify::new(),
            load: Arc::new(Load { jobs_due: jobs_due.clone(), ..Load::default() }),
            routes,
            leases,
            policy,
            concurrency,
        }))
    }

    /// Takes rows that are under our lease.
    pub fn add(&self, batch: ClaimedRows) {
        let (jobs, mut state) = (Job::all_of(batch, &self.0.leases), self.0.state.lock());
        for mut job in jobs {
            job.hold.count_toward(&self.0.load);
            job.hold.max_attempts = self.route(&job).map(|route| route.max_attempts);
            job.hold.limited = state.rules.as_ref().and_then(|rules| {
                Some(Lane::of(&job.hold.key.peer, job.message.message_type()))
                    .filter(|it| rules.limits(it).next().is_some())
            });
            if !state.unbatched.is_empty() && state.unbatched.contains(&job.hold.key) {
                job.hold.batch_limit = 1;
            }
            state.line_of(&job).push_back(job);
        }
        self.0.offered.notify_one();
    }

    /// How many new arrivals may come straight here, already under lease.
    pub fn room_for_arrivals(&self) -> usize {
        let table_has_older = self.0.state.lock().table_has_older;
        if table_has_older || self.0.routes.is_empty() { 0 } else { self.room() }
    }

    /// Waits for room for arrivals.
    pub async fn until_room_for_arrivals(&self) {
        self.until(|| self.0.routes.is_empty() || self.room_for_arrivals() > 0).await;
    }

    /// The pauses and limits under which jobs may wait in the table. An arrival that they cover must not pass those.
    pub fn rules(&self) -> Option<Arc<Rules>> {
        self.0.state.lock().rules.clone()
    }

    pub(super) fn set_rules(&self, rules: Option<Arc<Rules>>) {
        self.0.state.lock().rules = rules;
    }

    /// The lanes in which a job under a limit has ended since the last call.
    pub(super) fn take_freed(&self) -> HashSet<Lane> {
        std::mem::take(&mut self.0.load.freed.lock())
    }

    /// How many more jobs to take: a batch for each idle worker, or more if the handler is quick. That further room
    /// opens only when half of the work in hand is done, so that it is filled in batches.
    pub(super) fn room(&self) -> usize {
        let (state, load) = (self.0.state.lock(), &self.0.load);
        let (ahead, in_hand) = (state.pace.jobs_ahead(), load.jobs.load(Relaxed));
        load.low_water.store(ahead / 2, Relaxed);
        if load.bytes.load(Relaxed) >= Load::MOST_BYTES || self.next_suspect_runs(&state) == Some(SuspectRuns::Alone) {
            return 0;
        }
        let for_idle =
            ((self.0.concurrency - state.busy) * state.pace.per_worker()).saturating_sub(state.waiting.len());
        for_idle.max(if in_hand < ahead / 2 { ahead - in_hand } else { 0 })
    }

    /// Waits for a condition on the room.
    pub(super) async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let room_opened = self.0.load.room_opened.notified();
            if holds() {
                return;
            }
            // As everywhere, a hint only shortens the wait.
            let _ = tokio::time::timeout(LONGEST_WAIT, room_opened).await;
        }
    }

    pub(super) fn set_table_has_older(&self, first: bool) {
        if std::mem::replace(&mut self.0.state.lock().table_has_older, first) && !first {
            self.0.load.room_opened.notify_waiters();
        }
    }

    pub(super) fn has_waiting(&self) -> bool {
        !self.0.state.lock().waiting.is_empty()
    }

    pub(super) fn has_suspects(&self) -> bool {
        self.next_suspect_runs(&self.0.state.lock()).is_some()
    }

    pub(super) fn route(&self, job: &Job) -> Option<&Route> {
        self.0.routes.find(&job.message)
    }

    /// Waits for a turn, and the jobs for it: a batch for one handler with a transaction, or else a single job.
    pub(super) async fn take(&self) -> (Turn, Vec<Job>) {
        loop {
            let offered = self.0.offered.notified();
            if let Some(taken) = self.try_take() {
                return taken;
            }
            offered.await;
        }
    }

    /// Whether a worker should keep its turn, and go on with [`take_batch`](Self::take_batch).
    pub(super) fn may_go_on(&self) -> bool {
        let state = self.0.state.lock();
        let suspect_wants_turn = state.suspect_turn.is_none() && !state.suspects.is_empty();
        !suspect_wants_turn && state.waiting.front().is_some_and(|job| self.batch_route(job).is_some())
    }

    /// The next batch for a handler with a transaction. It is empty if something else is first in line.
    pub(super) fn take_batch(&self) -> Vec<Job> {
        self.pop_batch(&mut self.0.state.lock())
    }

    /// Puts jobs at the head of the line, for any worker.
    pub(super) fn put_back(&self, jobs: Vec<Job>) {
        let mut state = self.0.state.lock();
        jobs.into_iter().rev().for_each(|job| state.line_of(&job).push_front(job));
        self.0.offered.notify_one();
    }

    /// Takes out the jobs that have waited too long. The pace was then not what it seemed, and is forgotten.
    pub(super) fn take_overdue(&self) -> Vec<Job> {
        let (state, now) = (&mut *self.0.state.lock(), Instant::now());
        // A suspect that waits for the workers to finish stays, or they would never all be idle.
        if let (None, Some(SuspectRuns::Alone), Some(next)) =
            (state.suspect_turn, self.next_suspect_runs(state), state.suspects.front_mut())
        {
            next.hold.since = now;
        }
        let is_overdue = |job: &Job| now - job.hold.since > LONGEST_WAIT;
        let mut overdue = Vec::new();
        if state.waiting.iter().any(is_overdue) {
            state.pace.forget();
        }
        for line in [&mut state.waiting, &mut state.suspects].into_iter().filter(|line| line.iter().any(is_overdue)) {
            let (out, kept): (VecDeque<_>, _) = line.drain(..).partition(is_overdue);
            *line = kept;
            overdue.extend(out);
            self.0.offered.notify_one();
            self.0.load.room_opened.notify_waiters();
        }
        overdue
    }

    pub(super) fn take_all(&self) -> Vec<Job> {
        let state = &mut *self.0.state.lock();
        state.waiting.drain(..).chain(state.suspects.drain(..)).collect()
    }

    pub(super) fn update_pace(&self, update: impl FnOnce(&mut Pace)) {
        update(&mut self.0.state.lock().pace);
    }

    pub(super) fn note_timed_out(&self, jobs: &[Job]) {
        let unbatched = &mut self.0.state.lock().unbatched;
        if unbatched.len() > Self::MOST_UNBATCHED {
            unbatched.clear();
        }
        unbatched.extend(jobs.iter().map(|job| job.hold.key.clone()));
    }

    pub(super) fn note_handled(&self, holds: &[Hold]) {
        if let [Hold { batch_limit: 1, key, .. }] = holds {
            self.0.state.lock().unbatched.remove(key);
        }
    }

    fn try_take(&self) -> Option<(Turn, Vec<Job>)> {
        let mut state = self.0.state.lock();
        let (runs, mut is_suspects) = (self.next_suspect_runs(&state), false);
        let jobs = match (runs, state.suspect_turn) {
            (Some(SuspectRuns::Alone), _) if state.busy > 0 => return None,
            (Some(_), None) => {
                (state.suspect_turn, is_suspects) = (runs, true);
                vec![state.suspects.pop_front()?]
            }
            _ => match self.pop_batch(&mut state) {
                batch if batch.is_empty() => vec![state.waiting.pop_front()?],
                batch => batch,
            },
        };
        state.busy += 1;
        if !state.waiting.is_empty() {
            self.0.offered.notify_one();
        }
        Some((Turn { queue: self.clone(), is_suspects }, jobs))
    }

    fn pop_batch(&self, state: &mut State) -> Vec<Job> {
        let Some(route) = state.waiting.front().and_then(|job| self.batch_route(job)) else { return Vec::new() };
        let (mut batch, mut others, mut limit) = (Vec::new(), Vec::new(), state.pace.batch_size(route));
        while batch.len() < limit
            && let Some(job) = state.waiting.pop_front()
        {
            if batch.len() < job.hold.batch_limit && self.batch_route(&job).is_some_and(|its| std::ptr::eq(its, route))
            {
                limit = limit.min(job.hold.batch_limit);
                batch.push(job);
            } else {
                others.push(job);
            }
        }
        others.into_iter().rev().for_each(|job| state.waiting.push_front(job));
        batch
    }

    /// The job's handler, if it has a transaction and may run now.
    fn batch_route(&self, job: &Job) -> Option<&Route> {
        self.route(job).filter(|route| matches!(route.call, Call::Inside(_)) && job.hold.may_begin(self.0.policy))
    }

    /// That of the suspect which is running, or else of the next.
    fn next_suspect_runs(&self, state: &State) -> Option<SuspectRuns> {
        let of_next = |Job { hold, .. }: &Job| {
            let is_last = hold.tries.attempts.saturating_add(1) >= hold.own(self.0.policy).suspects_attempts();
            if is_last && hold.judge(self.0.policy) == BeforeAttempt::RunAlone {
                SuspectRuns::Alone
            } else {
                SuspectRuns::BesideOthers
            }
        };
        state.suspect_turn.or_else(|| state.suspects.front().map(of_next))
    }
}

impl State {
    fn line_of(&mut self, job: &Job) -> &mut VecDeque<Job> {
        if job.hold.is_suspect() { &mut self.suspects } else { &mut self.waiting }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let (shared, mut state) = (&self.queue.0, self.queue.0.state.lock());
        state.busy -= 1;
        state.suspect_turn.take_if(|_| self.is_suspects);
        if state.waiting.is_empty() || self.is_suspects {
            shared.load.room_opened.notify_waiters();
        }
    }
}
