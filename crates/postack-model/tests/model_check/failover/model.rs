//! Both sides, the broker and the operator as one state machine, with budgets of failovers and of other faults.

use postack_model::Processing;
use stateright::{Model, Property};

use super::{
    inbox::{self, Inbox},
    outbox::{self, Outbox},
    properties,
};
use crate::{broker::Broker, cycles::Steps, protocol::Protocol};

/// A rule that can be taken out, to show that the checker misses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Safeguard {
    /// COMMIT is sent only once the verdict is known to be stored. Without it, COMMIT always follows, and the UPDATE
    /// raises an error for a row that has another lease or is settled.
    RowCount,
    /// The broker's ack for a result is stored only on a row that has a result to publish.
    AckOnlyAtPublish,
    /// The operator replays after a failover.
    Repair,
    /// That includes a posting that was claimed and is still in the queue for publishing.
    RepairOfUnacked,
    /// Only a verdict for the commanded copy, or a later one, ends the wait.
    CommandedCopy,
}

pub(super) struct Failovers {
    pub(super) failovers: u8,
    pub(super) faults: u8,
    /// Whether the consumer has one instance, whose handler never rejects. That leaves room for a second failover.
    pub(super) is_lean: bool,
    pub(super) without: Option<Safeguard>,
    /// The fault-free steps that the checker has taken.
    pub(super) steps: Steps,
    /// Makes the envelopes and rows that the decision functions take.
    pub(super) protocol: Protocol,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct State {
    pub(super) outbox: Outbox,
    pub(super) inbox: Inbox,
    pub(super) broker: Broker,
    /// Whether the operator has yet to replay after the latest failover.
    pub(super) needs_repair: bool,
    pub(super) failovers_left: u8,
    faults_left: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Outbox(outbox::Action),
    Inbox(inbox::Action),
    /// The standby gets no commit after this moment.
    StandbyFallsBehind,
    Failover,
    Repair,
}

impl Action {
    fn is_fault(self) -> bool {
        match self {
            Self::Outbox(action) => action.is_fault(),
            Self::Inbox(action) => action.is_fault(),
            Self::StandbyFallsBehind | Self::Failover | Self::Repair => false,
        }
    }

    /// Whether it is bound to happen.
    fn is_due(self) -> bool {
        !self.is_fault() && !matches!(self, Self::StandbyFallsBehind | Self::Failover)
    }
}

impl State {
    pub(super) fn messages(&self) -> usize {
        self.broker.postings.len() + self.broker.results.len()
    }

    /// Forgets what no later step can read, so that states that differ in nothing else are one.
    ///
    /// A copy's number is only compared with the commanded one, and the next command is above all numbers so far. So
    /// the commanded copy and later ones become 1, and all others 0. A `PENDING` result changes nothing, and goes.
    fn normalize(&mut self) {
        let commanded = self.outbox.commanded_replay;
        let renumber = |replays: &mut u8| *replays = commanded.is_some_and(|copy| *replays >= copy).into();
        self.outbox.renumber(renumber);
        self.inbox.normalize(renumber);
        self.broker.postings.iter_mut().for_each(|(_, posting)| renumber(&mut posting.replays));
        self.broker.forget_positions();
        for mut result in std::mem::take(&mut self.broker.results) {
            if result.processing != Processing::Pending {
                renumber(&mut result.replays);
                self.broker.publish_result(result);
            }
        }
    }
}

impl Failovers {
    pub(super) fn new(failovers: u8, faults: u8) -> Self {
        Self {
            failovers,
            faults,
            is_lean: false,
            without: None,
            steps: Steps::default(),
            protocol: Protocol::new(1, 0),
        }
    }

    pub(super) fn has(&self, safeguard: Safeguard) -> bool {
        self.without != Some(safeguard)
    }

    /// Whether nothing more is bound to happen.
    pub(super) fn is_at_rest(&self, state: &State) -> bool {
        let mut actions = Vec::new();
        self.actions(state, &mut actions);
        !actions.into_iter().any(Action::is_due)
    }
}

impl Model for Failovers {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State {
            outbox: Outbox::default(),
            inbox: Inbox::new(),
            broker: Broker::default(),
            needs_repair: false,
            failovers_left: self.failovers,
            faults_left: self.faults,
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        state.outbox.actions(&state.broker, |action| actions.push(Action::Outbox(action)));
        state.inbox.actions(self, &state.broker, |action| actions.push(Action::Inbox(action)));
        if state.outbox.step == outbox::Step::Await {
            let early = actions.iter().any(|action| action.is_due());
            actions.push(Action::Outbox(outbox::Action::Overdue { early }));
        }
        if state.needs_repair && self.has(Safeguard::Repair) {
            actions.push(Action::Repair);
        }
        if state.failovers_left > 0 {
            actions.push(if state.inbox.standby_lags { Action::Failover } else { Action::StandbyFallsBehind });
        }
        actions.retain(|action| !action.is_fault() || state.faults_left > 0);
    }

    fn next_state(&self, before: &State, action: Action) -> Option<State> {
        let mut state = before.clone();
        match action {
            Action::Outbox(action) => state.outbox.apply(self, &mut state.broker, action),
            Action::Inbox(action) => state.inbox.apply(self, &mut state.broker, action),
            Action::StandbyFallsBehind => state.inbox.leave_standby_behind(),
            Action::Failover => {
                state.inbox.fail_over();
                (state.needs_repair, state.failovers_left) = (true, state.failovers_left - 1);
            }
            Action::Repair => {
                state.outbox.command_replay(self);
                state.needs_repair = false;
            }
        }
        state.normalize();
        if action.is_fault() {
            state.faults_left -= 1;
        } else {
            self.steps.note(before, &state);
        }
        Some(state)
    }

    /// As in the main model, the first state past the limit fails a property, and the search ends there.
    fn within_boundary(&self, state: &State) -> bool {
        state.messages() <= properties::MOST_MESSAGES + 1
    }

    fn properties(&self) -> Vec<Property<Self>> {
        properties::all(self)
    }
}
