//! What must hold in every state, and what some state must show for that to mean anything.

use postack_model::{Ack, Processing, decide::Policy};
use stateright::Property;

use crate::{
    consumer::{self, Received},
    features,
    producer::{self, Sent},
    protocol::{Protocol, State},
};

pub(crate) const ONE_EFFECT: &str = "a posting has at most one effect, and no handler's verdict without it";
pub(crate) const SAME_VERDICT: &str = "the producer's verdict is the consumer's";
pub(crate) const NEVER_STUCK: &str = "when nothing more is bound to happen, all is settled";

pub(crate) type Check = Property<Protocol>;

pub(crate) fn all(protocol: &Protocol) -> Vec<Check> {
    let mut checks = promises();
    if !protocol.features.is_empty() {
        checks.extend(features::checks(protocol));
        return checks;
    }
    checks.extend(reached_with_one_loss());
    if protocol.faults >= 2 && !protocol.only_losses {
        checks.extend(reached_with_two_faults());
    }
    checks
}

fn promises() -> Vec<Check> {
    vec![
        Check::always(ONE_EFFECT, |_, state| {
            let mut rows = state.consumer.rows.iter().zip(&state.consumer.effects);
            rows.all(|(row, &effects)| {
                effects <= 1
                    && (effects == 1 || row.status.processing == Processing::Pending || row.remarks.reason().is_some())
            })
        }),
        Check::always(SAME_VERDICT, |_, state| {
            !any(state, |sent, received| {
                let differ = (sent.status.processing, sent.remarks.reason())
                    != (received.status.processing, received.remarks.reason());
                differ && sent.status.processing != Processing::Pending && !sent.cancelled
            })
        }),
        Check::always("no status moves back", |_, state| !state.moved_back),
        Check::always("no issue is raised", |_, state| {
            !state.producer.raised_an_issue && !state.consumer.raised_an_issue
        }),
        Check::always("a posting is replayed at most once per fault or recall", |protocol, state| {
            !any(state, |sent, _| {
                sent.replays > protocol.faults - state.faults_left + u8::from(sent.recall_copy.is_some())
            })
        }),
        Check::always(NEVER_STUCK, |protocol, state| is_settled(state) || !protocol.is_at_rest(state)),
    ]
}

fn reached_with_one_loss() -> Vec<Check> {
    vec![
        Check::sometimes("all settles as OK", |_, state| settles_as(state, Processing::Ok)),
        Check::sometimes("all settles as REJECTED", |_, state| settles_as(state, Processing::Rejected)),
        Check::sometimes("a replayed posting settles", |_, state| {
            is_settled(state) && any(state, |sent, _| sent.replays > 0)
        }),
        Check::sometimes("a result overtakes the publish ack", |_, state| {
            state.producer.instances.jobs().any(|(_, job)| {
                matches!(job.work, producer::Work::Mark { .. })
                    && state.producer.rows[job.id].step == producer::Step::Done
            })
        }),
        Check::sometimes("an acked posting is lost", |_, state| {
            state.broker.postings.is_empty()
                && any(state, |sent, received| {
                    sent.step == producer::Step::Await && received.step == consumer::Step::Absent
                })
        }),
        Check::sometimes("an acked result is lost", |_, state| {
            state.broker.results.is_empty()
                && any(state, |sent, received| {
                    sent.step == producer::Step::Await && received.step == consumer::Step::Done
                })
        }),
        Check::sometimes("an answered replay moves the watermark", |_, state| state.producer.passed_at.is_some()),
    ]
}

fn reached_with_two_faults() -> Vec<Check> {
    vec![
        Check::sometimes("two handlers run for one posting", |_, state| {
            handling(state).nth(1).is_some_and(|id| handling(state).next() == Some(id))
        }),
        Check::sometimes("a frozen handler outlives the verdict", |_, state| {
            handling(state).any(|id| state.producer.rows[id].step == producer::Step::Done)
        }),
        Check::sometimes("a duplicate follows the verdict", |_, state| {
            state.broker.postings.iter().any(|(_, posting)| state.consumer.effects[posting.id] == 1)
        }),
        Check::sometimes("a replay overtakes its original", |_, state| {
            state.broker.postings.iter().any(|(_, posting)| {
                posting.replays == 0
                    && state.broker.results.iter().any(|result| result.id == posting.id && result.replays > 0)
            })
        }),
        Check::sometimes("a PENDING result comes after the verdict", |_, state| {
            state.broker.results.iter().any(|result| {
                result.processing == Processing::Pending && state.producer.rows[result.id].step == producer::Step::Done
            })
        }),
        Check::sometimes("a publish makes a dead letter", |_, state| {
            any(state, |sent, _| sent.step == producer::Step::DeadPublish)
        }),
        Check::sometimes("a handler makes a dead letter", |_, state| {
            any(state, |_, received| received.step == consumer::Step::DeadHandle)
        }),
        Check::sometimes("a suspect runs alone", |_, state| {
            any(state, |_, received| received.tries.lapses >= Policy::SUSPECT_LAPSES && received.tries.attempts > 0)
        }),
        Check::sometimes("a replay is replayed", |_, state| any(state, |sent, _| sent.replays > 1)),
    ]
}

/// Whether `holds` is true of both sides' rows for some posting.
pub(crate) fn any(state: &State, holds: impl Fn(&Sent, &Received) -> bool) -> bool {
    state.producer.rows.iter().zip(&state.consumer.rows).any(|(sent, received)| holds(sent, received))
}

/// The postings whose handlers are running.
pub(crate) fn handling(state: &State) -> impl Iterator<Item = usize> {
    state
        .consumer
        .instances
        .jobs()
        .filter(|(_, job)| matches!(job.work, consumer::Work::Handle(_)))
        .map(|(_, job)| job.id)
}

pub(crate) fn is_settled(state: &State) -> bool {
    !any(state, |sent, received| {
        let acked = [sent.status.ack, received.status.ack] == [Ack::AckedResult; 2];
        sent.status.processing == Processing::Pending || sent.turn.is_some() || !(acked || sent.cancelled)
    })
}

fn settles_as(state: &State, verdict: Processing) -> bool {
    is_settled(state) && !any(state, |sent, _| sent.status.processing != verdict)
}
