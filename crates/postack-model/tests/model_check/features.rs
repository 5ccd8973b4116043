//! What keys, expiry, cancel and pruning promise, and what some state must show for that to mean anything.

use postack_model::Processing;

use crate::{
    consumer,
    deadline::Clock,
    later, producer,
    properties::{Check, any, handling, is_settled},
    protocol::{Feature, Protocol, State},
    turns::{Look, Turn},
};

pub(crate) const IN_ORDER: &str = "the postings of a key take effect in order";
pub(crate) const EXPIRED_HAS_NO_EFFECT: &str = "a posting that either side holds as expired has no effect";
pub(crate) const CANCELLED_IS_UNSEEN: &str = "a cancelled posting never reaches the consumer";

pub(crate) fn checks(protocol: &Protocol) -> Vec<Check> {
    let of = |feature: &Feature| match feature {
        Feature::Key if protocol.uses(Feature::Cancel) => [key(), key_with_cancels()],
        Feature::Key => [key(), key_with_a_fault()],
        Feature::Expiry if protocol.uses(Feature::Outside) => [expiry(), Vec::new()],
        Feature::Expiry => [expiry(), expiry_inside()],
        Feature::Outside if !protocol.uses(Feature::Expiry) => [Vec::new(), Vec::new()],
        Feature::Outside => [outside(), Vec::new()],
        Feature::Cancel if protocol.faults == 0 => [cancel(), Vec::new()],
        Feature::Cancel => [cancel(), cancel_with_a_fault()],
        Feature::Pruning => [pruning(), Vec::new()],
        Feature::Deferral => [later::deferral(protocol), Vec::new()],
        Feature::Recall => [later::recall(protocol), Vec::new()],
        Feature::FirstRelease => [Vec::new(), Vec::new()],
    };
    protocol.features.iter().flat_map(of).flatten().collect()
}

fn key() -> Vec<Check> {
    vec![
        Check::always(IN_ORDER, |protocol, state| {
            let effects = &state.consumer.effects;
            let is_over = |id: usize| effects[id] > 0 || state.producer.rows[id].cancelled;
            (0..protocol.postings).all(|id| effects[id] == 0 || (0..id).all(is_over))
        }),
        // A frozen handler may still be running, but its row has moved on and the fence stops its commit.
        Check::always("one posting of a key at most is open to a handler", |_, state| {
            let open = [consumer::Step::Handle, consumer::Step::DeadHandle];
            state.consumer.rows.iter().filter(|row| open.contains(&row.step)).count() <= 1
        }),
        Check::always("a key has one holder at most", |_, state| with_turn(state, Turn::Held) <= 1),
        Check::sometimes("a posting waits behind the holder", |_, state| {
            with_turn(state, Turn::Held) > 0 && with_turn(state, Turn::Waiting) > 0
        }),
        Check::sometimes("a key is passed on behind a look that found it held", |_, state| {
            matches!(state.producer.look, Some(Look::Chosen { first: None, .. }))
                && state.producer.rows[0].turn == Some(Turn::Passed)
                && state.producer.rows[1].turn == Some(Turn::Asked)
        }),
        Check::sometimes("all postings of a key take effect", |_, state| {
            is_settled(state) && !state.consumer.effects.contains(&0)
        }),
    ]
}

fn key_with_a_fault() -> Vec<Check> {
    vec![
        Check::sometimes("the holder is replayed while another waits", |_, state| {
            with_turn(state, Turn::Waiting) > 0
                && any(state, |sent, _| sent.turn == Some(Turn::Held) && sent.replays > 0)
        }),
        Check::sometimes("a stale copy follows the next posting", |_, state| {
            state.consumer.effects[1] > 0 && state.broker.postings.iter().any(|(_, posting)| posting.id == 0)
        }),
        Check::sometimes("a dead letter holds up its key", |_, state| {
            with_turn(state, Turn::Waiting) > 0 && any(state, |sent, _| sent.step == producer::Step::DeadPublish)
        }),
    ]
}

fn key_with_cancels() -> Vec<Check> {
    vec![
        Check::sometimes(
            "the first in line is cancelled as it is given the turn",
            |_, state| matches!(state.producer.look, Some(Look::Chosen { first: Some(id), .. }) if state.producer.rows[id].cancelled),
        ),
        Check::sometimes("a key skips a cancelled posting", |_, state| state.consumer.effects == [1, 0, 1]),
    ]
}

fn expiry() -> Vec<Check> {
    vec![
        Check::always(EXPIRED_HAS_NO_EFFECT, |protocol, State { producer, consumer, .. }| {
            (0..protocol.postings).all(|id| {
                let expired = producer.rows[id].remarks.expired || consumer.rows[id].remarks.expired;
                !expired || consumer.effects[id] == 0 && !consumer.went_outside[id]
            })
        }),
        Check::always("no attempt begins after the deadline", |_, state| !state.consumer.began_late),
        Check::sometimes("a posting settles as expired", |_, state| {
            is_settled(state) && any(state, |sent, _| sent.remarks.expired)
        }),
        Check::sometimes("the deadline passes during an attempt", |_, state| {
            state.clock == Clock::Late
                && handling(state).any(|id| state.consumer.rows[id].step == consumer::Step::Handle)
        }),
        Check::sometimes("a retry would begin too late", |_, state| {
            state.clock == Clock::LastMoment
                && any(state, |_, received| received.tries.deadline == Some(state.clock.now()))
        }),
    ]
}

fn expiry_inside() -> Vec<Check> {
    vec![
        Check::sometimes("a frozen handler outlives the expiry", |_, state| {
            handling(state).any(|id| state.consumer.rows[id].remarks.expired)
        }),
        Check::sometimes("a replay is answered as expired", |_, state| {
            state.broker.results.iter().any(|result| result.replays > 0 && result.remarks.expired)
        }),
    ]
}

fn outside() -> Vec<Check> {
    vec![
        Check::sometimes("expiry makes a dead letter", |_, state| {
            any(state, |_, received| received.step == consumer::Step::DeadHandle && received.tries.began_outside)
        }),
        Check::sometimes("a redrive overrules the deadline", |_, state| {
            any(state, |_, received| received.step == consumer::Step::Handle && received.tries.deadline.is_none())
        }),
    ]
}

fn cancel() -> Vec<Check> {
    vec![
        Check::always(CANCELLED_IS_UNSEEN, |_, state| {
            !any(state, |sent, received| sent.cancelled && received.step != consumer::Step::Absent)
        }),
        Check::sometimes("a cancel wins", |_, state| is_settled(state) && any(state, |sent, _| sent.cancelled)),
        Check::sometimes("a claim wins", |_, state| any(state, |sent, _| sent.was_claimed)),
    ]
}

fn cancel_with_a_fault() -> Vec<Check> {
    vec![Check::sometimes("only its claim tells that a posting may be out", |_, state| {
        state.producer.instances.jobs().next().is_none()
            && any(state, |sent, received| {
                sent.step == producer::Step::Publish && sent.replays == 0 && received.step != consumer::Step::Absent
            })
    })]
}

fn pruning() -> Vec<Check> {
    vec![
        Check::always("only a posting with a verdict is pruned", |_, state| {
            !any(state, |sent, received| {
                sent.deleted && sent.status.processing == Processing::Pending
                    || received.step == consumer::Step::Pruned && received.status.processing == Processing::Pending
            })
        }),
        Check::sometimes("both sides prune", |_, state| {
            any(state, |sent, received| sent.deleted && received.step == consumer::Step::Pruned)
        }),
        Check::sometimes("a tombstone's answer settles a replay", |_, state| {
            any(state, |sent, _| sent.replays > 0 && sent.remarks.result_pruned)
        }),
        Check::sometimes("a frozen handler outlives the pruning", |_, state| {
            handling(state).any(|id| state.consumer.rows[id].step == consumer::Step::Pruned)
        }),
        Check::sometimes("a result comes for a pruned row", |_, state| state.producer.met_a_pruned_row),
    ]
}

fn with_turn(state: &State, turn: Turn) -> usize {
    state.producer.rows.iter().filter(|row| row.turn == Some(turn)).count()
}
