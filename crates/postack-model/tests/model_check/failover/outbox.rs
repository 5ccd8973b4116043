//! The posting's row of `sent`, the one instance that publishes it, and the operator's replay.

use postack_model::{
    IssueKind, Processing,
    decide::{self, OnResult},
};

use super::model::{Failovers, Safeguard};
use crate::broker::{Broker, FATES, Fate, Message, Remarks};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Step {
    #[default]
    Publish,
    Await,
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Work {
    Publish { replays: u8 },
    StoreAck,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Outbox {
    pub(super) step: Step,
    pub(super) processing: Processing,
    replays: u8,
    pub(super) commanded_replay: Option<u8>,
    pub(super) raised_a_conflict: bool,
    was_claimed: bool,
    /// Whether the row still has the instance's lease.
    is_leased: bool,
    work: Option<Work>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Claim,
    /// Publishes, or stores the broker's ack.
    Proceed,
    Crash,
    Pull(usize, Fate),
    /// `early` if anything else could still happen.
    Overdue {
        early: bool,
    },
}

impl Action {
    pub(super) fn is_fault(self) -> bool {
        match self {
            Self::Claim | Self::Proceed => false,
            Self::Crash => true,
            Self::Pull(_, fate) => fate != Fate::Delivered,
            Self::Overdue { early } => early,
        }
    }
}

impl Outbox {
    pub(super) fn actions(&self, broker: &Broker, mut offer: impl FnMut(Action)) {
        if self.work.is_some() {
            offer(Action::Proceed);
            offer(Action::Crash);
        } else if self.step == Step::Publish {
            offer(Action::Claim);
        }
        for at in 0..broker.results.len() {
            FATES.into_iter().for_each(|fate| offer(Action::Pull(at, fate)));
        }
    }

    pub(super) fn apply(&mut self, model: &Failovers, broker: &mut Broker, action: Action) {
        match action {
            Action::Claim => {
                (self.was_claimed, self.is_leased) = (true, true);
                self.work = Some(Work::Publish { replays: self.replays });
            }
            Action::Proceed => match self.work.take() {
                Some(Work::Publish { replays }) => {
                    let (processing, remarks) = (Processing::Pending, Remarks::default());
                    broker.publish_posting(Message { id: 0, replays, processing, remarks });
                    self.work = self.is_leased.then_some(Work::StoreAck);
                }
                Some(Work::StoreAck) => self.move_to(Step::Await),
                None => panic!("the instance has no job"),
            },
            Action::Crash => (self.work, self.is_leased) = (None, false),
            Action::Pull(at, fate) => {
                if let Some(result) = broker.pull_result(at, fate) {
                    self.store(model, result);
                }
            }
            Action::Overdue { .. } => self.replay(),
        }
    }

    /// A posting that was never claimed has no copy out, and needs no repair.
    pub(super) fn command_replay(&mut self, model: &Failovers) {
        if self.step != Step::Publish || self.was_claimed && model.has(Safeguard::RepairOfUnacked) {
            self.replay();
            self.commanded_replay = Some(self.replays);
        }
    }

    pub(super) fn renumber(&mut self, renumber: impl Fn(&mut u8)) {
        renumber(&mut self.replays);
        self.commanded_replay.iter_mut().for_each(&renumber);
        if let Some(Work::Publish { replays }) = &mut self.work {
            renumber(replays);
        }
    }

    fn store(&mut self, model: &Failovers, result: Message) {
        let held = model.protocol.held(0, self.processing, Remarks::default());
        match decide::on_result(Some(&held), &model.protocol.result(result)) {
            OnResult::Note => return,
            OnResult::Settle(verdict) => self.processing = verdict.processing(),
            OnResult::Confirm => {}
            OnResult::Raise(IssueKind::VerdictConflict) => self.raised_a_conflict = true,
            OnResult::Raise(kind) => panic!("a result raised {kind:?}"),
        }
        if self.commanded_replay.is_some_and(|copy| result.replays < copy) && model.has(Safeguard::CommandedCopy) {
            self.replay();
        } else {
            self.commanded_replay = None;
            self.move_to(Step::Done);
        }
    }

    fn replay(&mut self) {
        self.replays += 1;
        self.move_to(Step::Publish);
    }

    /// Every move ends the lease. An ack that is yet to be stored would then match no row, so it is dropped here.
    fn move_to(&mut self, step: Step) {
        (self.step, self.is_leased) = (step, false);
        self.work.take_if(|work| *work == Work::StoreAck);
    }
}
