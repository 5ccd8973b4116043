//! The inbox, and the instances that record, handle and answer postings.

use postack_model::{
    Ack, Processing, Status, Trail,
    decide::{self, AfterFailure, BeforeAttempt, OnDuplicate, Tries},
};

use crate::{
    broker::{Broker, FATES, Fate, Message},
    instances::{Instances, Job, Lease},
    protocol::{POLICY, Protocol, Safeguard, time},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Step {
    #[default]
    Absent,
    Handle,
    DeadHandle,
    Publish,
    Done,
}

/// A row of `received`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Received {
    pub(crate) step: Step,
    pub(crate) status: Status,
    pub(crate) tries: Tries,
    lease: Option<Lease>,
    replays: u8,
}

/// Stands in a row for the lease of a crashed instance, which nobody can show.
const ORPHANED: Lease = Lease::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Work {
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
    /// Publishes the result, or stores the broker's ack.
    Proceed(Lease),
    Crash(Lease),
    Redrive(usize),
}

impl Action {
    pub(crate) fn is_fault(self) -> bool {
        match self {
            Self::Claim { from_frozen, .. } => from_frozen,
            Self::Pull(_, fate) => fate != Fate::Delivered,
            Self::Fail(_) | Self::Crash(_) => true,
            Self::Commit(..) | Self::Proceed(_) | Self::Redrive(_) => false,
        }
    }
}

impl Consumer {
    pub(crate) fn new(postings: usize) -> Self {
        let (rows, effects) = (vec![Received::default(); postings], vec![0; postings]);
        Self { rows, instances: Instances::idle(), effects, raised_an_issue: false }
    }

    pub(crate) fn actions(&self, broker: &Broker, mut offer: impl FnMut(Action)) {
        for at in 0..broker.postings.len() {
            FATES.into_iter().for_each(|fate| offer(Action::Pull(at, fate)));
        }
        for (id, row) in self.rows.iter().enumerate() {
            match (row.step, self.instances.first_idle()) {
                (Step::Handle | Step::Publish, Some(by)) => {
                    let from_frozen = self.instances.is_at_work(id, row.lease.filter(|&lease| lease != ORPHANED));
                    offer(Action::Claim { id, by, from_frozen });
                }
                (Step::DeadHandle, _) => offer(Action::Redrive(id)),
                _ => {}
            }
        }
        for (lease, job) in self.instances.jobs() {
            offer(Action::Crash(lease));
            if matches!(job.work, Work::Handle(_)) {
                offer(Action::Commit(lease, Processing::Ok));
                offer(Action::Commit(lease, Processing::Rejected));
                offer(Action::Fail(lease));
            } else {
                offer(Action::Proceed(lease));
            }
        }
    }

    pub(crate) fn apply(&mut self, protocol: &Protocol, broker: &mut Broker, action: Action) {
        match action {
            Action::Pull(at, fate) => {
                if let Some(posting) = broker.pull_posting(at, fate) {
                    self.record(protocol, broker, posting);
                }
            }
            Action::Claim { id, by, .. } => self.claim(id, by),
            Action::Commit(lease, verdict) => self.commit(protocol, lease, verdict),
            Action::Fail(lease) => self.fail(lease),
            Action::Proceed(lease) => match self.instances.take(lease) {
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
            Action::Redrive(id) => (self.rows[id].step, self.rows[id].tries) = (Step::Handle, Tries::default()),
        }
    }

    pub(crate) fn normalize(&mut self) {
        self.instances.sort(&mut self.rows, |row| &mut row.lease);
    }

    fn record(&mut self, protocol: &Protocol, broker: &mut Broker, posting: Message) {
        let (row, replays) = (&mut self.rows[posting.id], posting.replays);
        if row.step == Step::Absent || !protocol.has(Safeguard::Dedupe) {
            let status = Status::new(Ack::AckedPosting, Processing::Pending);
            *row = Received { step: Step::Handle, status, replays, ..Received::default() };
            return;
        }
        let held = protocol.held(posting.id, row.status.processing);
        match decide::on_duplicate(&held, &Trail::default(), &protocol.posting(posting)) {
            OnDuplicate::Answer(result) => {
                if row.step != Step::Done {
                    row.replays = row.replays.max(replays);
                }
                let (replays, processing) = (result.replays.try_into().unwrap(), result.status.processing);
                broker.publish_result(Message { id: posting.id, replays, processing });
            }
            OnDuplicate::Conflict(_) => self.raised_an_issue = true,
            OnDuplicate::Ignore => {}
        }
    }

    fn claim(&mut self, id: usize, by: Lease) {
        let row = &mut self.rows[id];
        let lapsed = row.lease.replace(by).is_some();
        if row.step == Step::Publish {
            return self.instances.give(by, id, row.publish(id));
        }
        row.tries.lapses += u32::from(lapsed);
        match POLICY.before_attempt(row.tries, time(0)) {
            BeforeAttempt::Run => self.instances.give(by, id, Work::Handle(row.tries)),
            BeforeAttempt::RunAlone => {
                self.instances.give(by, id, Work::Handle(row.tries));
                row.tries.attempts += 1;
            }
            BeforeAttempt::GiveUp(_) => (row.step, row.lease) = (Step::DeadHandle, None),
            BeforeAttempt::Expire => panic!("a posting without a deadline expired"),
        }
    }

    fn commit(&mut self, protocol: &Protocol, lease: Lease, verdict: Processing) {
        let id = self.instances.take(lease).id;
        let row = &mut self.rows[id];
        let passes_the_fence = row.lease == Some(lease) && row.status.processing == Processing::Pending;
        if passes_the_fence || !protocol.has(Safeguard::Fence) {
            self.effects[id] += 1;
            (row.step, row.status.processing, row.tries) = (Step::Publish, verdict, Tries::default());
            self.instances.give(lease, id, row.publish(id));
        }
    }

    fn fail(&mut self, lease: Lease) {
        let Job { id, work: Work::Handle(tries) } = self.instances.take(lease) else { panic!("no handler is running") };
        let row = &mut self.rows[id];
        if row.lease == Some(lease) && row.step == Step::Handle {
            (row.lease, row.tries.attempts) = (None, tries.attempts + 1);
            match POLICY.after_attempt(tries, time(0), 0.0) {
                AfterFailure::Retry(_) => {}
                AfterFailure::GiveUp => row.step = Step::DeadHandle,
                AfterFailure::TooLate => panic!("a posting without a deadline was too late"),
            }
        }
    }
}

impl Received {
    fn publish(&self, id: usize) -> Work {
        Work::Publish(Message { id, replays: self.replays, processing: self.status.processing })
    }
}
