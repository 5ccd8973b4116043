//! The outbox, and the instances that publish, replay and store verdicts.

use postack_model::{
    Ack, IssueKind, Processing, Status,
    decide::{self, LastCopy, Occasion, OnResult, Refusal, Watermark},
};

use crate::{
    broker::{Broker, FATES, Fate, Message, Remarks},
    deadline::Clock,
    instances::{Instances, Job, Lease},
    protocol::{Feature, POLICY, Protocol, Safeguard, time},
    turns::{self, Look, Turn},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Step {
    Unposted,
    Turn,
    #[default]
    Publish,
    Await,
    DeadPublish,
    Done,
}

/// A row of `sent`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Sent {
    pub(crate) step: Step,
    pub(crate) status: Status,
    pub(crate) replays: u8,
    pub(crate) remarks: Remarks,
    pub(crate) turn: Option<Turn>,
    pub(crate) cancelled: bool,
    /// The row is gone. What it held is kept for the properties alone.
    pub(crate) deleted: bool,
    /// `claimed_at IS NOT NULL`. Kept only where a cancel or a recall can read it.
    pub(crate) was_claimed: bool,
    /// `deferred_at IS NOT NULL`, until the verdict.
    pub(crate) was_deferred: bool,
    /// No column: the first copy that carries a recall, if one was asked for.
    pub(crate) recall_copy: Option<u8>,
    lease: Option<Lease>,
    retry_count: u8,
    stream_position: u8,
    claimed_at: u8,
    last_datum: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Work {
    Publish { replays: u8, recall: bool },
    Mark { position: u8 },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Producer {
    pub(crate) rows: Vec<Sent>,
    pub(crate) instances: Instances<Work>,
    pub(crate) raised_an_issue: bool,
    /// The one issue that a sound run can raise: a result came for a row that was pruned.
    pub(crate) met_a_pruned_row: bool,
    pub(crate) look: Option<Look>,
    pub(crate) passed_at: Option<u8>,
    sweep: Option<Occasion>,
    /// Ticks only at the events that a claim's time is compared with.
    clock: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Post(usize),
    Turns(turns::Action),
    Claim {
        id: usize,
        by: Lease,
        from_frozen: bool,
    },
    /// Publishes, or stores the broker's ack.
    Proceed(Lease),
    /// After a publish, this is a time-out although the broker took the posting.
    Refused(Lease, Refusal),
    Crash(Lease),
    Pull(usize, Fate),
    Sweep,
    /// `early` if anything else could still happen. Timers that could always fire would make the states endless.
    Overdue {
        id: usize,
        early: bool,
    },
    Redrive(usize),
    Cancel(usize),
    /// The SQL function first leaves a row in `recalls`. No other step reads that, so it needs no step of its own.
    Recall(usize),
    Prune(usize),
    /// Only without [`Safeguard::OnlyTheConsumerExpires`].
    Expire(usize),
}

impl Action {
    pub(crate) fn is_fault(self) -> bool {
        match self {
            Self::Claim { from_frozen, .. } => from_frozen,
            Self::Overdue { early, .. } => early,
            Self::Pull(_, fate) => fate != Fate::Delivered,
            Self::Refused(..) | Self::Crash(_) => true,
            Self::Proceed(_)
            | Self::Sweep
            | Self::Redrive(_)
            | Self::Post(_)
            | Self::Turns(_)
            | Self::Cancel(_)
            | Self::Recall(_)
            | Self::Prune(_)
            | Self::Expire(_) => false,
        }
    }
}

impl Sent {
    /// What only publishing needs is cleared, so that states that differ in nothing else are one.
    fn settle(&mut self, status: Status, remarks: Remarks) {
        let (turn, Self { replays, last_datum, recall_copy, .. }) = (self.turn.and(Some(Turn::Passed)), *self);
        *self = Self { step: Step::Done, status, remarks, turn, replays, last_datum, recall_copy, ..Self::default() };
    }

    fn withdraw(&mut self, remarks: Remarks) {
        self.settle(Status::new(self.status.ack, Processing::Rejected), remarks);
    }
}

impl Producer {
    pub(crate) fn new(protocol: &Protocol) -> Self {
        let step = if protocol.uses(Feature::Key) { Step::Unposted } else { Step::Publish };
        let (rows, instances) = (vec![Sent { step, ..Sent::default() }; protocol.postings], Instances::idle());
        Self {
            rows,
            instances,
            raised_an_issue: false,
            met_a_pruned_row: false,
            look: None,
            passed_at: None,
            sweep: None,
            clock: 0,
        }
    }

    pub(crate) fn actions(&self, protocol: &Protocol, broker: &Broker, clock: Clock, mut offer: impl FnMut(Action)) {
        if let Some(id) = self.rows.iter().position(|row| row.step == Step::Unposted) {
            offer(Action::Post(id));
        }
        turns::actions(self.look, &self.rows, |action| offer(Action::Turns(action)));
        for (id, row) in self.rows.iter().enumerate() {
            if protocol.uses(Feature::Cancel)
                && matches!(row.step, Step::Turn | Step::Publish)
                && !(row.was_claimed && protocol.has(Safeguard::CancelOnlyUnclaimed))
                && !self.look.is_some_and(|look| look.locks(id))
            {
                offer(Action::Cancel(id));
            }
            let is_pending = row.status.processing == Processing::Pending;
            if protocol.uses(Feature::Recall) && row.was_claimed && is_pending && row.recall_copy.is_none() {
                offer(Action::Recall(id));
            }
            if protocol.uses(Feature::Pruning) && row.step == Step::Done && row.turn.is_none() && !row.deleted {
                offer(Action::Prune(id));
            }
            if !protocol.has(Safeguard::OnlyTheConsumerExpires) && clock == Clock::Late && row.step != Step::Done {
                offer(Action::Expire(id));
            }
            match (row.step, self.instances.first_idle()) {
                // Of two postings that are both as they were recorded, a claim takes the older.
                _ if id > 0 && self.rows[id - 1..=id] == [Sent::default(); 2] => {}
                (Step::Publish, Some(by)) => {
                    offer(Action::Claim { id, by, from_frozen: self.instances.is_at_work(id, row.lease) });
                }
                (Step::DeadPublish, _) => offer(Action::Redrive(id)),
                _ => {}
            }
        }
        for (lease, job) in self.instances.jobs() {
            offer(Action::Proceed(lease));
            offer(Action::Crash(lease));
            offer(Action::Refused(lease, Refusal::Other));
            if matches!(job.work, Work::Publish { .. }) {
                offer(Action::Refused(lease, Refusal::Down));
                offer(Action::Refused(lease, Refusal::Never));
            }
        }
        for at in 0..broker.results.len() {
            FATES.into_iter().for_each(|fate| offer(Action::Pull(at, fate)));
        }
        if self.sweep.is_some() {
            offer(Action::Sweep);
        }
    }

    /// The postings that would be replayed if their results were overdue now.
    pub(crate) fn overdue(&self, protocol: &Protocol, broker: &Broker) -> impl Iterator<Item = usize> {
        (0..self.rows.len()).filter(move |&id| {
            self.would_replay(protocol, broker, id, Occasion::Overdue)
                || protocol.has(Safeguard::Probe) && self.would_replay(protocol, broker, id, Occasion::Probe)
        })
    }

    pub(crate) fn apply(&mut self, protocol: &Protocol, broker: &mut Broker, action: Action) {
        match action {
            Action::Post(id) if protocol.has(Safeguard::Turns) => {
                (self.rows[id].step, self.rows[id].turn) = (Step::Turn, Some(Turn::Asked))
            }
            Action::Post(id) => self.rows[id].step = Step::Publish,
            Action::Turns(action) => self.look = turns::apply(self.look, &mut self.rows, action),
            Action::Cancel(id) => {
                self.rows[id].withdraw(Remarks::default());
                self.rows[id].cancelled = true;
            }
            Action::Recall(id) if protocol.has(Safeguard::OnlyTheConsumerRecalls) => {
                self.replay(id);
                self.rows[id].recall_copy = Some(self.rows[id].replays);
            }
            Action::Recall(id) => self.rows[id].withdraw(Remarks { recalled: true, ..Remarks::default() }),
            Action::Prune(id) => self.rows[id].deleted = true,
            Action::Expire(id) => self.rows[id].withdraw(Remarks { expired: true, ..Remarks::default() }),
            Action::Claim { id, by, .. } => {
                let row = &mut self.rows[id];
                row.was_claimed = protocol.uses(Feature::Cancel) || protocol.uses(Feature::Recall);
                (row.lease, row.claimed_at) = (Some(by), self.clock);
                let recall = row
                    .recall_copy
                    .is_some_and(|copy| copy == row.replays || protocol.has(Safeguard::RecallOnEveryCopy));
                self.instances.give(by, id, Work::Publish { replays: row.replays, recall });
            }
            Action::Proceed(lease) => self.proceed(broker, lease),
            Action::Refused(lease, refusal) => {
                let row = &mut self.rows[self.instances.take(lease).id];
                if row.lease == Some(lease) {
                    let (retry_count, delay) = POLICY.after_refusal(refusal, row.retry_count.into(), 0.0);
                    row.step = if delay.is_some() { Step::Publish } else { Step::DeadPublish };
                    (row.lease, row.retry_count) = (None, retry_count.try_into().unwrap());
                }
            }
            Action::Crash(lease) => {
                let row = &mut self.rows[self.instances.take(lease).id];
                // The number is free for reuse, so the lease that nobody can show any more must go.
                row.lease.take_if(|held| *held == lease);
                self.sweep = Some(Occasion::StartUp(time(self.tick())));
            }
            Action::Pull(at, fate) => {
                if let Some(result) = broker.pull_result(at, fate) {
                    self.store(protocol, result);
                }
            }
            Action::Sweep => {
                let occasion = self.sweep.take().expect("a sweep is planned");
                for id in 0..self.rows.len() {
                    if self.would_replay(protocol, broker, id, occasion) {
                        self.replay(id);
                    }
                }
            }
            Action::Overdue { id, .. } => self.replay(id),
            Action::Redrive(id) => (self.rows[id].step, self.rows[id].retry_count) = (Step::Publish, 0),
        }
    }

    /// Forgets what no later step can read, so that states that differ in nothing else are one.
    pub(crate) fn normalize(&mut self, broker: &mut Broker) {
        for (lease, Job { id, work }) in self.instances.clone().jobs() {
            if matches!(work, Work::Mark { .. }) && self.rows[id].lease != Some(lease) {
                self.instances.give(lease, id, Work::Mark { position: 0 });
            }
        }
        if self.rows.iter().all(|row| row.step == Step::Done) {
            (self.passed_at, self.sweep, self.clock) = (None, None, 0);
            self.rows.iter_mut().for_each(|row| row.last_datum = 0);
            broker.forget_positions();
        }
        self.instances.sort(&mut self.rows, |row| &mut row.lease);
    }

    pub(crate) fn notice_loss(&mut self) {
        self.sweep = Some(Occasion::Loss(time(self.tick())));
    }

    fn proceed(&mut self, broker: &mut Broker, lease: Lease) {
        let Job { id, work } = self.instances.take(lease);
        let row = &mut self.rows[id];
        match work {
            Work::Publish { replays, recall } => {
                let position = broker.publish_posting(Message {
                    id,
                    replays,
                    processing: Processing::Pending,
                    remarks: Remarks { recall, ..Remarks::default() },
                });
                self.instances.give(lease, id, Work::Mark { position });
            }
            Work::Mark { position } if row.lease == Some(lease) => {
                if row.status.ack == Ack::Nacked {
                    row.status.ack = Ack::AckedPosting;
                }
                (row.step, row.lease, row.stream_position, row.retry_count) = (Step::Await, None, position, 0);
            }
            Work::Mark { .. } => {}
        }
    }

    fn store(&mut self, protocol: &Protocol, result: Message) {
        let row = &mut self.rows[result.id];
        let answered_replay = (row.replays > 0 && row.replays == result.replays).then_some(row.last_datum);
        let held = (!row.deleted).then(|| protocol.held(result.id, row.status.processing, row.remarks));
        match decide::on_result(held.as_ref(), &protocol.result(result)) {
            OnResult::Settle(verdict) => {
                row.settle(Status::new(Ack::AckedResult, verdict.processing()), Remarks::of(&verdict))
            }
            OnResult::Raise(IssueKind::UnknownPosting) if row.deleted => return self.met_a_pruned_row = true,
            OnResult::Note => row.was_deferred |= result.remarks.deferred && row.step != Step::Done,
            OnResult::Confirm => {}
            OnResult::Raise(_) => return self.raised_an_issue = true,
        }
        self.passed_at = self.passed_at.max(answered_replay);
    }

    fn would_replay(&self, protocol: &Protocol, broker: &Broker, id: usize, occasion: Occasion) -> bool {
        let row = self.rows[id];
        if row.step != Step::Await || !protocol.has(Safeguard::Replay) {
            return false;
        }
        let (position, claimed_at) = (row.stream_position.into(), time(row.claimed_at));
        let left = Watermark { position: broker.view().left_up_to(), passed_at: self.passed_at.map(time) };
        decide::should_replay(occasion, LastCopy { position, claimed_at, is_replay: row.replays > 0 }, left)
    }

    fn replay(&mut self, id: usize) {
        let (last_datum, row) = (self.tick(), &mut self.rows[id]);
        let Sent { status, turn, was_claimed, was_deferred, recall_copy, .. } = *row;
        *row = Sent {
            status,
            turn,
            was_claimed,
            was_deferred,
            recall_copy,
            replays: row.replays + 1,
            last_datum,
            ..Sent::default()
        };
    }

    fn tick(&mut self) -> u8 {
        self.clock += 1;
        self.clock
    }
}
