//! The inbox, and the instances that record, handle and answer postings.

use postack_model::{
    Ack, Processing, Status, Trail,
    decide::{self, AfterFailure, BeforeAttempt, Held, OnDuplicate, Tries},
};

use crate::{
    broker::{Broker, FATES, Fate, Message, Remarks},
    deadline::Clock,
    deferrals::{self, Callback},
    instances::{Instances, Job, Lease},
    protocol::{Feature, POLICY, Protocol, Safeguard},
    recalls,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Step {
    #[default]
    Absent,
    Handle,
    DeadHandle,
    Deferred,
    DeadDeferred,
    Publish,
    Done,
    Pruned,
}

impl Step {
    pub(crate) fn is_deferred(self) -> bool {
        matches!(self, Self::Deferred | Self::DeadDeferred)
    }
}

/// A row of `received`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Received {
    pub(crate) step: Step,
    pub(crate) status: Status,
    pub(crate) remarks: Remarks,
    pub(crate) tries: Tries,
    pub(crate) lease: Option<Lease>,
    pub(crate) replays: u8,
    /// `deferred_at IS NOT NULL`.
    pub(crate) was_deferred: bool,
    /// It is deferred, in the lane `new`.
    pub(crate) is_unannounced: bool,
    /// No column: it is what the caller of `answer` knows.
    pub(crate) callback: Callback,
    /// No column: its first copy carried a recall. Kept until the verdict.
    pub(crate) came_with_recall: bool,
    /// It has a row in `recalls`.
    pub(crate) recall_waits: bool,
    /// `recall_asked_at IS NOT NULL`.
    pub(crate) recall_asked: bool,
}

/// Stands in a row for the lease of a crashed instance, which nobody can show.
const ORPHANED: Lease = Lease::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Work {
    /// An attempt outside the database is about to be noted.
    Begin(Tries),
    /// The verdict `expired` is about to be stored.
    Expire,
    /// The handler runs. `tries` are those from before this attempt.
    Handle(Tries),
    Publish(Message),
    Mark,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Consumer {
    pub(crate) rows: Vec<Received>,
    pub(crate) instances: Instances<Work>,
    /// Per posting, how often the handler's writes were committed.
    pub(crate) effects: Vec<u8>,
    /// Per posting, whether an attempt has begun outside the database.
    pub(crate) went_outside: Vec<bool>,
    /// Whether an attempt was allowed after the deadline, and no operator had overruled it.
    pub(crate) began_late: bool,
    pub(crate) raised_an_issue: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Pull(usize, Fate),
    Claim {
        id: usize,
        by: Lease,
        from_frozen: bool,
    },
    /// The handler returns this verdict, and its transaction tries to commit.
    Commit(Lease, Processing),
    Fail(Lease),
    /// Takes the next step of any work but a handler's.
    Proceed(Lease),
    Crash(Lease),
    Redrive(usize),
    Prune(usize),
    Deferrals(deferrals::Action),
    Recalls(recalls::Decide),
}

impl Action {
    pub(crate) fn is_fault(self) -> bool {
        match self {
            Self::Claim { from_frozen, .. } | Self::Recalls(recalls::Decide { from_frozen, .. }) => from_frozen,
            Self::Pull(_, fate) => fate != Fate::Delivered,
            Self::Fail(_) | Self::Crash(_) => true,
            Self::Commit(..) | Self::Proceed(_) | Self::Redrive(_) | Self::Prune(_) | Self::Deferrals(_) => false,
        }
    }
}

impl Consumer {
    pub(crate) fn new(postings: usize) -> Self {
        let (rows, effects) = (vec![Received::default(); postings], vec![0; postings]);
        Self {
            rows,
            instances: Instances::idle(),
            effects,
            went_outside: vec![false; postings],
            began_late: false,
            raised_an_issue: false,
        }
    }

    pub(crate) fn actions(&self, protocol: &Protocol, broker: &Broker, clock: Clock, mut offer: impl FnMut(Action)) {
        for at in 0..broker.postings.len() {
            FATES.iter().for_each(|&fate| offer(Action::Pull(at, fate)));
        }
        if protocol.uses(Feature::Deferral) {
            deferrals::actions(self, protocol, clock, |action| offer(Action::Deferrals(action)));
        }
        if protocol.uses(Feature::Recall) {
            recalls::actions(self, |action| offer(Action::Recalls(action)));
        }
        for (id, row) in self.rows.iter().enumerate() {
            match (row.step, self.instances.first_idle()) {
                (Step::Handle, _) if row.recall_waits => {}
                (Step::Handle | Step::Publish, Some(by)) => {
                    offer(Action::Claim { id, by, from_frozen: self.is_at_work(id) });
                }
                (Step::DeadHandle, _) => offer(Action::Redrive(id)),
                (Step::DeadDeferred, _) if !protocol.has(Safeguard::DeferredIsNotRedriven) => {
                    offer(Action::Redrive(id))
                }
                (Step::Done, _) if protocol.uses(Feature::Pruning) => offer(Action::Prune(id)),
                _ => {}
            }
        }
        for (lease, job) in self.instances.jobs() {
            offer(Action::Crash(lease));
            if matches!(job.work, Work::Handle(_)) {
                protocol.verdicts().iter().for_each(|&verdict| offer(Action::Commit(lease, verdict)));
                offer(Action::Fail(lease));
            } else {
                offer(Action::Proceed(lease));
            }
        }
    }

    pub(crate) fn apply(&mut self, protocol: &Protocol, broker: &mut Broker, clock: Clock, action: Action) {
        match action {
            Action::Pull(at, fate) => {
                if let Some(posting) = broker.pull_posting(at, fate) {
                    self.record(protocol, broker, posting);
                }
            }
            Action::Claim { id, by, .. } => self.claim(protocol, clock, id, by),
            Action::Commit(lease, verdict) => {
                let id = self.instances.take(lease).id;
                let stored = self.store_verdict(protocol, id, lease, verdict, Remarks::default());
                self.effects[id] += u8::from(stored);
            }
            Action::Fail(lease) => self.fail(clock, lease),
            Action::Proceed(lease) => match self.instances.take(lease) {
                Job { id, work: Work::Begin(tries) } => self.begin_outside(clock, id, lease, tries),
                Job { id, work: Work::Expire } => {
                    let remarks = Remarks { expired: true, ..Remarks::default() };
                    self.store_verdict(protocol, id, lease, Processing::Rejected, remarks);
                }
                Job { id, work: Work::Publish(result) } => {
                    broker.publish_result(result);
                    self.instances.give(lease, id, Work::Mark);
                }
                Job { id, .. } => {
                    let row = &mut self.rows[id];
                    if row.lease == Some(lease) {
                        (row.step, row.status.ack, row.lease, row.replays) = (Step::Done, Ack::AckedResult, None, 0);
                    }
                }
            },
            Action::Crash(lease) => {
                let row = &mut self.rows[self.instances.take(lease).id];
                if row.lease == Some(lease) {
                    row.lease = Some(ORPHANED);
                }
            }
            Action::Redrive(id) => {
                let row = &mut self.rows[id];
                let began_outside = row.tries.began_outside;
                let deadline = (protocol.uses(Feature::Expiry) && !began_outside).then_some(Clock::Late.now());
                (row.step, row.tries) = (Step::Handle, Tries { deadline, began_outside, ..Tries::default() });
            }
            Action::Prune(id) if protocol.has(Safeguard::Tombstone) => {
                (self.rows[id].step, self.rows[id].remarks.result_pruned) = (Step::Pruned, true)
            }
            Action::Prune(id) => self.rows[id] = Received::default(),
            Action::Deferrals(action) => deferrals::apply(self, protocol, broker, action),
            Action::Recalls(action) => recalls::apply(self, protocol, action),
        }
    }

    /// Whether a live instance holds the row's lease.
    pub(crate) fn is_at_work(&self, id: usize) -> bool {
        self.instances.is_at_work(id, self.rows[id].lease.filter(|&lease| lease != ORPHANED))
    }

    pub(crate) fn normalize(&mut self) {
        self.instances.sort(&mut self.rows, |row| &mut row.lease);
    }

    fn record(&mut self, protocol: &Protocol, broker: &mut Broker, posting: Message) {
        let (row, replays) = (&mut self.rows[posting.id], posting.replays);
        if row.step == Step::Absent || !protocol.has(Safeguard::Dedupe) {
            let recall = recalls::is_recall(protocol, posting);
            *row = Received { came_with_recall: recall, recall_waits: recall, ..Received::new(protocol, posting) };
            return;
        }
        let held =
            Held { was_deferred: row.was_deferred, ..protocol.held(posting.id, row.status.processing, row.remarks) };
        let decision = decide::on_duplicate(&held, &Trail::default(), &protocol.posting(posting));
        row.recall_waits |= recalls::is_recall(protocol, posting) && !matches!(decision, OnDuplicate::Conflict(_));
        match decision {
            OnDuplicate::Answer(result) => {
                if !matches!(row.step, Step::Done | Step::Pruned) {
                    row.replays = row.replays.max(replays);
                }
                let (replays, processing) = (result.replays.try_into().unwrap(), result.status.processing);
                let remarks = result.verdict().as_ref().map(Remarks::of).unwrap_or_default();
                let recall = result.recall && recalls::is_recall(protocol, posting);
                let remarks = Remarks { deferred: result.deferred, recall, ..remarks };
                broker.publish_result(Message { id: posting.id, replays, processing, remarks });
            }
            OnDuplicate::Conflict(_) => self.raised_an_issue = true,
            OnDuplicate::Ignore => {}
        }
    }

    fn claim(&mut self, protocol: &Protocol, clock: Clock, id: usize, by: Lease) {
        let row = &mut self.rows[id];
        let lapsed = row.lease.replace(by).is_some();
        if row.step == Step::Publish {
            return self.instances.give(by, id, row.publish(id));
        }
        row.tries.lapses += u32::from(lapsed);
        match POLICY.before_attempt(row.tries, clock.now()) {
            run @ (BeforeAttempt::Run | BeforeAttempt::RunAlone) => {
                let work = if protocol.uses(Feature::Outside) { Work::Begin } else { Work::Handle };
                self.instances.give(by, id, work(row.tries));
                row.tries.attempts += u32::from(run == BeforeAttempt::RunAlone);
                let overruled = row.tries.began_outside && row.tries.deadline.is_none();
                self.began_late |= clock == Clock::Late && !overruled;
            }
            BeforeAttempt::GiveUp(_) => (row.step, row.lease, row.tries.deadline) = (Step::DeadHandle, None, None),
            BeforeAttempt::Expire => self.instances.give(by, id, Work::Expire),
        }
    }

    /// An attempt that comes too late does not begin, and leaves the posting to the next claim.
    fn begin_outside(&mut self, clock: Clock, id: usize, lease: Lease, tries: Tries) {
        let row = &mut self.rows[id];
        if row.lease != Some(lease) {
            return;
        }
        if row.tries.deadline.is_none_or(|deadline| deadline > clock.now()) {
            (row.tries.began_outside, self.went_outside[id]) = (true, true);
            self.instances.give(lease, id, Work::Handle(tries));
        } else {
            row.lease = None;
        }
    }

    /// Whether the transaction committed.
    fn store_verdict(
        &mut self,
        protocol: &Protocol,
        id: usize,
        lease: Lease,
        verdict: Processing,
        remarks: Remarks,
    ) -> bool {
        let row = &mut self.rows[id];
        let commits = row.passes_the_fence(lease) || !protocol.has(Safeguard::Fence);
        if commits {
            row.settle(verdict, remarks);
            self.instances.give(lease, id, row.publish(id));
        }
        commits
    }

    fn fail(&mut self, clock: Clock, lease: Lease) {
        let Job { id, work: Work::Handle(tries) } = self.instances.take(lease) else { panic!("no handler is running") };
        let row = &mut self.rows[id];
        if row.lease == Some(lease) && row.step == Step::Handle {
            (row.lease, row.tries.attempts) = (None, tries.attempts + 1);
            match POLICY.after_attempt(tries, clock.now(), std::time::Duration::ZERO, 0.0) {
                AfterFailure::Retry(_) => {}
                AfterFailure::GiveUp => (row.step, row.tries.deadline) = (Step::DeadHandle, None),
                AfterFailure::TooLate => row.tries.deadline = Some(clock.now()),
            }
        }
    }
}

impl Received {
    pub(crate) fn new(protocol: &Protocol, posting: Message) -> Self {
        let status = Status::new(Ack::AckedPosting, Processing::Pending);
        let tries = Tries { deadline: protocol.uses(Feature::Expiry).then_some(Clock::Late.now()), ..Tries::default() };
        Self { step: Step::Handle, status, tries, replays: posting.replays, ..Self::default() }
    }

    pub(crate) fn passes_the_fence(&self, lease: Lease) -> bool {
        self.lease == Some(lease) && self.step == Step::Handle
    }

    /// What only a pending posting needs is cleared, so that states that differ in nothing else are one.
    pub(crate) fn settle(&mut self, verdict: Processing, remarks: Remarks) {
        (self.step, self.status.processing, self.remarks) = (Step::Publish, verdict, remarks);
        (self.tries, self.callback) = (Tries::default(), Callback::Nothing);
        (self.is_unannounced, self.came_with_recall) = (false, false);
    }

    fn publish(&self, id: usize) -> Work {
        Work::Publish(Message { id, replays: self.replays, processing: self.status.processing, remarks: self.remarks })
    }
}
