//! Both sides and the broker as one state machine, with a budget of faults.

use std::time::Duration;

use postack_model::{
    Envelope, Processing, Status, Timestamp, Trail,
    decide::{Held, Policy},
};
use stateright::{Model, Property};

use crate::{
    broker::{Broker, Fate, Message, Remarks},
    consumer::{self, Consumer},
    cycles::Steps,
    deadline::Clock,
    producer::{self, Producer},
    properties,
};

/// Two faults make a dead letter on either side.
pub(crate) const POLICY: Policy = Policy { retry_base: Duration::from_secs(1), max_retries: 1, max_attempts: 2 };

pub(crate) fn time(tick: u8) -> Timestamp {
    Timestamp::from_unix_micros(tick.into())
}

/// A part of the protocol that can be taken out, to show that the checker misses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Safeguard {
    Dedupe,
    Fence,
    Replay,
    Probe,
    Turns,
    OnlyTheConsumerExpires,
    CancelOnlyUnclaimed,
    Tombstone,
    DeferralFence,
    EarlyAnswerFails,
    DeferredNeverExpires,
    DeferredIsNotRedriven,
    OnlyTheConsumerRecalls,
    RecallSparesOutside,
    RecallSparesDeferred,
    RecallOnEveryCopy,
}

/// What a configuration adds to plain postings. Each multiplies the states, so few go together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Feature {
    /// All postings have one key, and are posted in the order of their ids.
    Key,
    Expiry,
    /// The handler works outside the database.
    Outside,
    Cancel,
    Pruning,
    /// The handler may defer, and a callback then answers.
    Deferral,
    /// A posting that has been claimed may be recalled. Before that, a recall is a cancel.
    Recall,
    /// The consumer ignores the field `recall`.
    FirstRelease,
}

pub(crate) struct Protocol {
    pub(crate) postings: usize,
    pub(crate) faults: u8,
    /// Whether the broker's losses are the only faults. They are the ones in which postings share a watermark.
    pub(crate) only_losses: bool,
    /// Whether handlers and answers never reject. No step tells their rejection from an `OK`, and it doubles the states.
    pub(crate) only_ok: bool,
    pub(crate) features: &'static [Feature],
    pub(crate) without: Option<Safeguard>,
    /// The fault-free steps that the checker has taken.
    pub(crate) steps: Steps,
    /// Each posting as it was recorded, by id.
    pub(crate) recorded: Vec<Envelope>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct State {
    pub(crate) producer: Producer,
    pub(crate) consumer: Consumer,
    pub(crate) broker: Broker,
    pub(crate) clock: Clock,
    pub(crate) faults_left: u8,
    /// Whether the step that led here moved a status backwards.
    pub(crate) moved_back: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Producer(producer::Action),
    Consumer(consumer::Action),
    /// The broker loses all that it has, and counts positions from the start again.
    Wipe {
        noticed: bool,
    },
    TimePasses(Clock),
}

impl Action {
    pub(crate) fn is_fault(self) -> bool {
        match self {
            Self::Producer(action) => action.is_fault(),
            Self::Consumer(action) => action.is_fault(),
            Self::Wipe { .. } => true,
            Self::TimePasses(_) => false,
        }
    }

    /// Whether it is bound to happen. Progress may not depend on a fault, a deadline, a cancel, a recall or a pruning.
    fn is_due(self) -> bool {
        let optional = matches!(
            self,
            Self::TimePasses(_)
                | Self::Producer(
                    producer::Action::Cancel(_) | producer::Action::Recall(_) | producer::Action::Prune(_)
                )
                | Self::Consumer(consumer::Action::Prune(_))
        ) || matches!(self, Self::Consumer(consumer::Action::Deferrals(action)) if action.is_optional());
        !optional && !self.is_fault()
    }

    fn is_loss(self) -> bool {
        matches!(
            self,
            Self::Wipe { .. }
                | Self::Producer(producer::Action::Pull(_, Fate::Lost))
                | Self::Consumer(consumer::Action::Pull(_, Fate::Lost))
        )
    }
}

impl Protocol {
    pub(crate) fn new(postings: usize, faults: u8) -> Self {
        let record = |id| {
            let id = format!("order-{id}").parse().unwrap();
            let posting = Envelope::new("shop".parse().unwrap(), "bank".parse().unwrap(), id);
            Envelope { digest: Some(posting.content_digest()), ..posting }
        };
        Self {
            postings,
            faults,
            only_losses: false,
            only_ok: false,
            features: &[],
            without: None,
            steps: Steps::default(),
            recorded: (0..postings).map(record).collect(),
        }
    }

    pub(crate) fn with(self, features: &'static [Feature]) -> Self {
        Self { features, ..self }
    }

    pub(crate) fn uses(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }

    pub(crate) fn has(&self, safeguard: Safeguard) -> bool {
        self.without != Some(safeguard)
    }

    pub(crate) fn verdicts(&self) -> &'static [Processing] {
        if self.only_ok { &[Processing::Ok] } else { &[Processing::Ok, Processing::Rejected] }
    }

    pub(crate) fn posting(&self, message: Message) -> Envelope {
        Envelope {
            replays: message.replays.into(),
            recall: message.remarks.recall,
            ..self.recorded[message.id].clone()
        }
    }

    pub(crate) fn result(&self, message: Message) -> Envelope {
        let verdict = message.remarks.verdict(message.processing);
        Envelope {
            deferred: message.remarks.deferred,
            ..self.posting(message).answer(verdict.as_ref(), Trail::default())
        }
    }

    /// A row as the decisions see it. Only the producer's decisions look at the peer.
    pub(crate) fn held(&self, id: usize, processing: Processing, remarks: Remarks) -> Held {
        let Envelope { consumer, digest, .. } = &self.recorded[id];
        Held {
            peer: consumer.clone(),
            content_digest: digest.clone().unwrap(),
            verdict: remarks.verdict(processing),
            was_deferred: false,
        }
    }

    /// Whether nothing more is bound to happen.
    pub(crate) fn is_at_rest(&self, state: &State) -> bool {
        let mut actions = Vec::new();
        self.actions(state, &mut actions);
        !actions.into_iter().any(Action::is_due)
    }
}

impl Model for Protocol {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let (producer, consumer) = (Producer::new(self), Consumer::new(self.postings));
        vec![State {
            producer,
            consumer,
            broker: Broker::default(),
            clock: Clock::Early,
            faults_left: self.faults,
            moved_back: false,
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        state.producer.actions(self, &state.broker, state.clock, |action| actions.push(Action::Producer(action)));
        state.consumer.actions(self, &state.broker, state.clock, |action| actions.push(Action::Consumer(action)));
        let early = actions.iter().any(|action| action.is_due());
        let overdue = state.producer.overdue(self, &state.broker);
        actions.extend(overdue.map(|id| Action::Producer(producer::Action::Overdue { id, early })));
        if self.uses(Feature::Expiry) {
            actions.extend(state.clock.next().map(Action::TimePasses));
        }
        if state.broker != Broker::default() {
            actions.extend([true, false].map(|noticed| Action::Wipe { noticed }));
        }
        actions.retain(|action| !action.is_fault() || state.faults_left > 0 && (action.is_loss() || !self.only_losses));
    }

    fn next_state(&self, before: &State, action: Action) -> Option<State> {
        let mut state = before.clone();
        match action {
            Action::Producer(action) => state.producer.apply(self, &mut state.broker, action),
            Action::Consumer(action) => state.consumer.apply(self, &mut state.broker, state.clock, action),
            Action::TimePasses(clock) => state.clock = clock,
            Action::Wipe { noticed } => {
                state.broker = Broker::default();
                if noticed {
                    state.producer.notice_loss();
                }
            }
        }
        state.producer.normalize(&mut state.broker);
        state.consumer.normalize();
        // Once every posting has its verdict, nothing reads the clock.
        if self.uses(Feature::Expiry)
            && state.consumer.rows.iter().all(|row| row.status.processing != Processing::Pending)
        {
            state.clock = Clock::Late;
        }
        state.moved_back = (0..self.postings).any(|id| {
            moves_back(before.producer.rows[id].status, state.producer.rows[id].status)
                || moves_back(before.consumer.rows[id].status, state.consumer.rows[id].status)
        });
        if action.is_fault() {
            state.faults_left -= 1;
        } else {
            self.steps.note(before, &state);
        }
        Some(state)
    }

    /// The first state past the limit is still visited, and fails a property. So this hides nothing, and ends a search
    /// in which replays never stop.
    fn within_boundary(&self, state: &State) -> bool {
        state.producer.rows.iter().all(|row| row.replays <= self.faults + 1 + u8::from(row.recall_copy.is_some()))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        properties::all(self)
    }
}

fn moves_back(from: Status, to: Status) -> bool {
    to.ack < from.ack || from.processing != Processing::Pending && to.processing != from.processing
}
