//! The consumer's database with its standby, and two instances that talk to it one statement at a time.

use postack_model::{
    Processing, Trail,
    decide::{self, OnDuplicate},
};

use super::model::{Failovers, Safeguard};
use crate::{
    broker::{Broker, FATES, Fate, Message, Remarks},
    instances::{Instances, Lease},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Step {
    #[default]
    Absent,
    Handle,
    Publish,
    Done,
}

/// What is committed: the posting's row of `received`, and the handler's writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Database {
    pub(super) step: Step,
    pub(super) processing: Processing,
    pub(super) effects: u8,
    pub(super) lease: Option<Lease>,
    replays: u8,
}

/// What the verdict's UPDATE did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Update {
    /// It holds the row's lock until the transaction ends.
    Stored,
    MatchedNothing,
    /// The transaction is aborted, so a COMMIT rolls it back.
    Raised,
}

/// An instance's next step. The message is the result as the instance has it in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Work {
    Begin(Message),
    /// The handler makes its writes, and returns a verdict.
    Handle(Message),
    Update(Message),
    ReadCount(Message, Update),
    Commit(Message, Update),
    RollBack,
    Publish(Message),
    StoreAck,
    /// The connection has failed, and the lease is to be given back.
    Release,
}

impl Work {
    fn result(&mut self) -> Option<&mut Message> {
        match self {
            Self::Begin(result) | Self::Handle(result) | Self::Update(result) | Self::Publish(result) => Some(result),
            Self::ReadCount(result, _) | Self::Commit(result, _) => Some(result),
            Self::RollBack | Self::StoreAck | Self::Release => None,
        }
    }

    fn is_in_a_transaction(self) -> bool {
        matches!(self, Self::Handle(_) | Self::Update(_) | Self::ReadCount(..) | Self::Commit(..) | Self::RollBack)
    }

    fn locks_the_row(self) -> bool {
        matches!(self, Self::ReadCount(_, Update::Stored) | Self::Commit(_, Update::Stored))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Inbox {
    /// The primary, and what the standby holds while it lags.
    databases: [Database; 2],
    pub(super) standby_lags: bool,
    pub(super) instances: Instances<Work>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Pull(usize, Fate),
    Claim {
        by: Lease,
        from_frozen: bool,
    },
    /// Takes this step, which is the instance's next.
    Proceed(Lease, Work),
    /// As `Proceed`, but the handler's verdict is `REJECTED`.
    Reject(Lease),
    /// The server commits, and the instance sees only a broken connection.
    LoseCommitsAnswer(Lease),
    /// The transaction ends without a commit: the connection breaks, or another instance ends the session.
    Disconnect(Lease),
    Crash(Lease),
}

impl Action {
    pub(super) fn is_fault(self) -> bool {
        match self {
            Self::Pull(_, fate) => fate != Fate::Delivered,
            Self::Claim { from_frozen, .. } => from_frozen,
            Self::Proceed(..) | Self::Reject(_) => false,
            Self::LoseCommitsAnswer(_) | Self::Disconnect(_) | Self::Crash(_) => true,
        }
    }
}

impl Inbox {
    pub(super) fn new() -> Self {
        Self { databases: Default::default(), standby_lags: false, instances: Instances::idle() }
    }

    pub(super) fn primary(&self) -> Database {
        self.databases[0]
    }

    pub(super) fn actions(&self, model: &Failovers, broker: &Broker, mut offer: impl FnMut(Action)) {
        for at in 0..broker.postings.len() {
            FATES.into_iter().for_each(|fate| offer(Action::Pull(at, fate)));
        }
        let row = self.primary();
        let idle = self.instances.first_idle().filter(|_| !model.is_lean || self.instances.jobs().next().is_none());
        if let (Step::Handle | Step::Publish, false, Some(by)) = (row.step, self.is_locked(), idle) {
            offer(Action::Claim { by, from_frozen: row.lease.is_some() });
        }
        for (lease, job) in self.instances.jobs() {
            offer(Action::Proceed(lease, job.work));
            offer(Action::Crash(lease));
            if job.work.is_in_a_transaction() {
                offer(Action::Disconnect(lease));
            }
            match job.work {
                Work::Handle(_) if !model.is_lean => offer(Action::Reject(lease)),
                Work::Commit(..) => offer(Action::LoseCommitsAnswer(lease)),
                _ => {}
            }
        }
    }

    pub(super) fn apply(&mut self, model: &Failovers, broker: &mut Broker, action: Action) {
        let (lease, next) = match action {
            Action::Pull(at, fate) => {
                if let Some(posting) = broker.pull_posting(at, fate) {
                    self.record(model, broker, posting);
                }
                return;
            }
            Action::Claim { by, .. } => {
                let row = &mut self.databases[0];
                row.lease = Some(by);
                let result =
                    Message { id: 0, replays: row.replays, processing: row.processing, remarks: Remarks::default() };
                (by, Some(if row.step == Step::Handle { Work::Begin(result) } else { Work::Publish(result) }))
            }
            Action::Proceed(lease, work) => (lease, self.proceed(model, broker, lease, work)),
            Action::Reject(lease) => {
                let Work::Handle(result) = self.instances.take(lease).work else { panic!("no handler is running") };
                (lease, Some(Work::Update(Message { processing: Processing::Rejected, ..result })))
            }
            Action::LoseCommitsAnswer(lease) => {
                let commit = self.instances.take(lease).work;
                self.proceed(model, broker, lease, commit);
                (lease, Some(Work::Release))
            }
            Action::Disconnect(lease) => (lease, Some(Work::Release)),
            Action::Crash(lease) => (lease, None),
        };
        match next {
            Some(work) => self.instances.give(lease, 0, work),
            None => self.end_job(lease),
        }
    }

    pub(super) fn leave_standby_behind(&mut self) {
        (self.databases[1], self.standby_lags) = (self.primary(), true);
    }

    /// Open transactions are lost. All else that the instances have in memory stays, their leases included.
    pub(super) fn fail_over(&mut self) {
        (self.databases, self.standby_lags) = ([self.databases[1], Database::default()], false);
        for (lease, job) in self.instances.clone().jobs() {
            if job.work.is_in_a_transaction() {
                self.instances.give(lease, 0, Work::Release);
            }
        }
    }

    pub(super) fn normalize(&mut self, renumber: impl Fn(&mut u8)) {
        self.databases.iter_mut().for_each(|row| renumber(&mut row.replays));
        for (lease, mut job) in self.instances.clone().jobs() {
            job.work.result().into_iter().for_each(|result| renumber(&mut result.replays));
            self.instances.give(lease, 0, job.work);
        }
        self.instances.sort(&mut self.databases, |row| &mut row.lease);
    }

    fn is_locked(&self) -> bool {
        self.instances.jobs().any(|(_, job)| job.work.locks_the_row())
    }

    /// No claim uses a number twice. The instance's index does come again, so a lease that nobody can show must go.
    fn end_job(&mut self, lease: Lease) {
        self.instances.take(lease);
        for database in &mut self.databases {
            database.lease.take_if(|held| *held == lease);
        }
    }

    /// Returns the step after `work`, if there is one.
    fn proceed(&mut self, model: &Failovers, broker: &mut Broker, lease: Lease, work: Work) -> Option<Work> {
        let row = &mut self.databases[0];
        match work {
            Work::Begin(result) => Some(Work::Handle(result)),
            Work::Handle(result) => Some(Work::Update(Message { processing: Processing::Ok, ..result })),
            Work::Update(result) => {
                let passes = row.lease == Some(lease) && row.processing == Processing::Pending;
                let update = if passes { Update::Stored } else { Update::MatchedNothing };
                Some(if model.has(Safeguard::RowCount) {
                    Work::ReadCount(result, update)
                } else {
                    Work::Commit(result, if passes || row.step == Step::Absent { update } else { Update::Raised })
                })
            }
            Work::ReadCount(result, Update::Stored) => Some(Work::Commit(result, Update::Stored)),
            Work::ReadCount(..) => Some(Work::RollBack),
            Work::Commit(result, Update::Stored) => {
                (row.step, row.processing, row.effects) = (Step::Publish, result.processing, row.effects + 1);
                Some(Work::Publish(result))
            }
            Work::Commit(_, Update::MatchedNothing) => {
                row.effects += 1;
                None
            }
            Work::Commit(_, Update::Raised) | Work::RollBack | Work::Release => None,
            Work::Publish(result) => {
                broker.publish_result(result);
                Some(Work::StoreAck)
            }
            Work::StoreAck => {
                if row.lease == Some(lease) && (row.step == Step::Publish || !model.has(Safeguard::AckOnlyAtPublish)) {
                    (row.step, row.lease, row.replays) = (Step::Done, None, 0);
                }
                None
            }
        }
    }

    fn record(&mut self, Failovers { protocol, .. }: &Failovers, broker: &mut Broker, posting: Message) {
        let row = &mut self.databases[0];
        if row.step == Step::Absent {
            (row.step, row.replays) = (Step::Handle, posting.replays);
            return;
        }
        let held = protocol.held(0, row.processing, Remarks::default());
        match decide::on_duplicate(&held, &Trail::default(), &protocol.posting(posting)) {
            OnDuplicate::Answer(result) => {
                // A running handler is not disturbed, so its result may name an older copy than this one.
                if row.step == Step::Publish || row.step == Step::Handle && row.lease.is_none() {
                    row.replays = row.replays.max(posting.replays);
                }
                let (replays, processing) = (result.replays.try_into().unwrap(), result.status.processing);
                broker.publish_result(Message { replays, processing, ..posting });
            }
            OnDuplicate::Conflict(_) => panic!("every copy has the same content"),
            OnDuplicate::Ignore => {}
        }
    }
}
