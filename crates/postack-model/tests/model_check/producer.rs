//! The outbox, and the instances that publish, replay and store verdicts.

use postack_model::{
    Ack, Processing, Status,
    decide::{self, LastCopy, Occasion, OnResult, Refusal, Watermark},
};

use crate::{
    broker::{Broker, FATES, Fate, Message},
    instances::{Instances, Job, Lease},
    protocol::{POLICY, Protocol, Safeguard, time},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Step {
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
    lease: Option<Lease>,
    retry_count: u8,
    stream_position: u8,
    claimed_at: u8,
    last_datum: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Work {
    Publish { replays: u8 },
    Mark { position: u8 },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Producer {
    pub(crate) rows: Vec<Sent>,
    pub(crate) instances: Instances<Work>,
    pub(crate) raised_an_issue: bool,
    pub(crate) passed_at: Option<u8>,
    sweep: Option<Occasion>,
    /// Ticks only at the events that a claim's time is compared with.
    clock: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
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
}

impl Action {
    pub(crate) fn is_fault(self) -> bool {
        match self {
            Self::Claim { from_frozen, .. } => from_frozen,
            Self::Overdue { early, .. } => early,
            Self::Pull(_, fate) => fate != Fate::Delivered,
            Self::Refused(..) | Self::Crash(_) => true,
            Self::Proceed(_) | Self::Sweep | Self::Redrive(_) => false,
        }
    }
}

impl Producer {
    pub(crate) fn new(postings: usize) -> Self {
        let (rows, instances) = (vec![Sent::default(); postings], Instances::idle());
        Self { rows, instances, raised_an_issue: false, passed_at: None, sweep: None, clock: 0 }
    }

    pub(crate) fn actions(&self, broker: &Broker, mut offer: impl FnMut(Action)) {
        for (id, row) in self.rows.iter().enumerate() {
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
            Action::Claim { id, by, .. } => {
                let row = &mut self.rows[id];
                (row.lease, row.claimed_at) = (Some(by), self.clock);
                self.instances.give(by, id, Work::Publish { replays: row.replays });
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
            Work::Publish { replays } => {
                let position = broker.publish_posting(Message { id, replays, processing: Processing::Pending });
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
        match decide::on_result(Some(&protocol.held(result.id, row.status.processing)), &protocol.result(result)) {
            OnResult::Settle(verdict) => {
                // What only publishing needs is cleared, so that states that differ in nothing else are one.
                let status = Status::new(Ack::AckedResult, verdict.processing());
                *row = Sent {
                    step: Step::Done,
                    status,
                    replays: row.replays,
                    last_datum: row.last_datum,
                    ..Sent::default()
                };
            }
            OnResult::Confirm | OnResult::Note => {}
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
        *row = Sent { status: row.status, replays: row.replays + 1, last_datum, ..Sent::default() };
    }

    fn tick(&mut self) -> u8 {
        self.clock += 1;
        self.clock
    }
}
