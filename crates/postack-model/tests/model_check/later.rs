//! What deferrals and recalls promise, and what some state must show for that to mean anything.

use postack_model::Processing;

use crate::{
    consumer::Step,
    deadline::Clock,
    deferrals::Callback,
    producer,
    properties::{Check, any, handling, is_settled},
    protocol::{Feature, Protocol, State},
};

pub(crate) const DEFERRED_IS_NOT_HANDLED: &str = "a deferred posting is never handled again";
pub(crate) const ANSWER_IS_THE_VERDICT: &str = "an accepted answer, and nothing else, is a deferred posting's verdict";
pub(crate) const RECALLED_HAS_NO_EFFECT: &str = "a posting that either side holds as recalled has no effect";
pub(crate) const RECALL_IS_KEPT: &str = "a consumer that says a recalled copy waits has stored the recall";

pub(crate) fn deferral(protocol: &Protocol) -> Vec<Check> {
    let mut checks = vec![
        Check::always(DEFERRED_IS_NOT_HANDLED, |_, state| {
            !any(state, |_, received| received.was_deferred && matches!(received.step, Step::Handle | Step::DeadHandle))
        }),
        Check::always(ANSWER_IS_THE_VERDICT, |_, state| {
            state.consumer.rows.iter().all(|row| match row.callback {
                Callback::Accepted(verdict) => row.status.processing == verdict,
                _ => !row.was_deferred || row.status.processing == Processing::Pending,
            })
        }),
        Check::always("a deferred posting holds no lease and has no deadline", |_, state| {
            !any(state, |_, row| row.step.is_deferred() && (row.lease.is_some() || row.tries.deadline.is_some()))
        }),
        Check::always("the producer shows only a deferral that has committed", |_, state| {
            !any(state, |sent, received| sent.was_deferred && !received.was_deferred)
        }),
        Check::sometimes("an answer settles a posting", |_, state| {
            is_settled(state) && any(state, |_, received| received.was_deferred)
        }),
        Check::sometimes("an answer that came too early is to be tried again", |_, state| {
            any(state, |_, received| received.step == Step::Deferred && received.callback == Callback::TryAgain)
        }),
        Check::sometimes("an unanswered posting is a dead letter", |_, state| {
            any(state, |_, received| received.step == Step::DeadDeferred)
        }),
        Check::sometimes("the notice comes without a replay", |_, state| {
            any(state, |sent, _| sent.was_deferred && sent.replays == 0)
        }),
        Check::sometimes("the verdict overtakes the notice", |_, state| {
            let mut notices = state.broker.results.iter().filter(|result| result.remarks.deferred);
            notices.any(|notice| state.producer.rows[notice.id].step == producer::Step::Done)
        }),
    ];
    if protocol.faults > 0 {
        checks.extend(deferral_with_a_fault());
    }
    if protocol.uses(Feature::Expiry) {
        checks.push(Check::sometimes("a deferred posting outlasts its deadline", |_, state| {
            state.clock == Clock::Late && any(state, |_, received| received.step.is_deferred())
        }));
    }
    checks
}

fn deferral_with_a_fault() -> Vec<Check> {
    vec![
        Check::sometimes("a frozen handler outlives the deferral", |_, state| {
            handling(state).any(|id| state.consumer.rows[id].step.is_deferred())
        }),
        Check::sometimes("a replay's answer tells of the deferral before the notice", |_, state| {
            any(state, |sent, received| sent.was_deferred && received.is_unannounced)
        }),
    ]
}

pub(crate) fn recall(protocol: &Protocol) -> Vec<Check> {
    let mut checks = vec![
        Check::always(RECALLED_HAS_NO_EFFECT, |protocol, State { producer, consumer, .. }| {
            (0..protocol.postings).all(|id| {
                let recalled = producer.rows[id].remarks.recalled || consumer.rows[id].remarks.recalled;
                !recalled || consumer.effects[id] == 0 && !consumer.went_outside[id]
            })
        }),
        Check::sometimes("a recall comes too late", |_, state| {
            is_settled(state) && any(state, |sent, _| sent.recall_copy.is_some() && !sent.remarks.recalled)
        }),
    ];
    if protocol.uses(Feature::FirstRelease) {
        checks.push(Check::always("a recall that is ignored leaves the handler's verdict", |_, state| {
            !any(state, |sent, _| sent.remarks.recalled)
        }));
        return checks;
    }
    checks.extend(recall_understood());
    if protocol.uses(Feature::Outside) {
        checks.push(Check::sometimes("a recall spares a posting that was tried outside", |_, state| {
            any(state, |_, received| received.step == Step::Handle && received.recall_asked && received.lease.is_none())
        }));
    } else if protocol.faults > 0 {
        checks.extend(recall_with_a_fault());
    }
    if protocol.uses(Feature::Deferral) {
        checks.push(Check::sometimes("a deferred posting shows its recall", |_, state| {
            any(state, |_, received| received.step.is_deferred() && received.recall_asked)
        }));
    }
    checks
}

fn recall_understood() -> Vec<Check> {
    vec![
        // An answer that confirms the recall has the producer treat the posting as held.
        Check::always(RECALL_IS_KEPT, |_, state| {
            state.broker.results.iter().all(|result| {
                let (sent, received) = (state.producer.rows[result.id], state.consumer.rows[result.id]);
                let waits = result.processing == Processing::Pending && !result.remarks.deferred;
                let answers_recall = sent.recall_copy.is_some_and(|copy| result.replays >= copy);
                !(waits && answers_recall || result.remarks.recall) || received.recall_waits || received.recall_asked
            })
        }),
        Check::always("a posting that comes with its recall reaches no handler", |_, state| {
            !handling(state).any(|id| state.consumer.rows[id].came_with_recall)
        }),
        Check::sometimes("a posting settles as recalled", |_, state| {
            is_settled(state) && any(state, |sent, _| sent.remarks.recalled)
        }),
        Check::sometimes("a recall overtakes its posting", |_, state| {
            let mut originals = state.broker.postings.iter().filter(|(_, posting)| posting.replays == 0);
            originals.any(|(_, posting)| state.consumer.rows[posting.id].remarks.recalled)
        }),
        Check::sometimes("a recall waits for a running attempt", |_, state| {
            handling(state).any(|id| state.consumer.rows[id].recall_waits)
        }),
    ]
}

fn recall_with_a_fault() -> Vec<Check> {
    vec![
        Check::sometimes("a frozen handler outlives the recall", |_, state| {
            handling(state).any(|id| state.consumer.rows[id].remarks.recalled)
        }),
        Check::sometimes("a replay brings the recall", |_, state| {
            any(state, |sent, row| row.remarks.recalled && sent.recall_copy.is_some_and(|copy| row.replays > copy))
        }),
    ]
}
