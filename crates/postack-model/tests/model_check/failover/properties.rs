//! What must hold in the database that survives, and what some state must show for that to mean anything.

use postack_model::Processing;
use stateright::Property;

use super::{
    inbox::{self, Update, Work},
    model::{Failovers, State},
    outbox,
};

pub(super) const AT_MOST_ONE_EFFECT: &str = "a posting has at most one effect";
pub(super) const REPAIRED: &str = "after the repair, the producer stops waiting only if the effect is there";
pub(super) const DONE_IS_HANDLED: &str = "the consumer is done only with a posting that it has handled";
pub(super) const NEVER_STUCK: &str = "when nothing more is bound to happen, all is settled with one effect";

type Check = Property<Failovers>;

pub(super) fn all(model: &Failovers) -> Vec<Check> {
    let mut checks = promises();
    if model.faults > 0 {
        checks.extend(reached_with_a_fault());
    }
    if model.failovers > 0 {
        checks.extend(reached_with_a_failover());
    }
    if model.failovers > 0 && !model.is_lean {
        checks.push(Check::sometimes("the second verdict differs from the forgotten one", |_, state| {
            is_settled(state) && state.outbox.raised_a_conflict
        }));
    }
    checks
}

/// Only there to end a search in which copies keep multiplying, so it is generous.
pub(super) const MOST_MESSAGES: usize = 12;

fn promises() -> Vec<Check> {
    vec![
        Check::always(AT_MOST_ONE_EFFECT, |_, state| state.inbox.primary().effects <= 1),
        Check::always("the consumer holds an effect exactly if it holds a verdict", |_, state| {
            let database = state.inbox.primary();
            (database.effects > 0) == (database.processing != Processing::Pending)
        }),
        Check::always(DONE_IS_HANDLED, |_, state| {
            let database = state.inbox.primary();
            database.step != inbox::Step::Done || database.effects > 0
        }),
        Check::always(REPAIRED, |_, state| !is_answered(state) || state.inbox.primary().effects > 0),
        Check::always("after the repair, the verdicts are the same or an issue says that they are not", |_, state| {
            !is_answered(state)
                || state.outbox.processing == state.inbox.primary().processing
                || state.outbox.raised_a_conflict
        }),
        Check::always("only a failover raises an issue", |model, state| {
            !state.outbox.raised_a_conflict || state.failovers_left < model.failovers
        }),
        Check::always("copies do not pile up without end", |_, state| state.messages() <= MOST_MESSAGES),
        Check::always(NEVER_STUCK, |model, state| is_settled(state) || !model.is_at_rest(state)),
    ]
}

fn reached_with_a_fault() -> Vec<Check> {
    vec![
        Check::sometimes("one verdict is stored while another matches nothing", |_, state| {
            [Update::Stored, Update::MatchedNothing]
                .into_iter()
                .all(|update| is_next(state, |work| matches!(work, Work::ReadCount(_, did) if did == update)))
        }),
        Check::sometimes("an instance does not learn that it has committed", |_, state| {
            state.inbox.primary().step == inbox::Step::Publish && holder_is_at(state, Work::Release)
        }),
    ]
}

fn reached_with_a_failover() -> Vec<Check> {
    vec![
        Check::sometimes("a verdict's row is missing", |_, state| {
            state.inbox.primary().step == inbox::Step::Absent
                && is_next(state, |work| matches!(work, Work::ReadCount(..)))
        }),
        Check::sometimes("a result is published for a forgotten commit", |_, state| {
            state.inbox.primary().effects == 0 && is_next(state, |work| matches!(work, Work::Publish(_)))
        }),
        Check::sometimes("an ack meets its lease on a row that is unhandled again", |_, state| {
            state.inbox.primary().step == inbox::Step::Handle && holder_is_at(state, Work::StoreAck)
        }),
        Check::sometimes("a fresh copy follows the commanded one", |_, state| {
            state.broker.postings.iter().filter(|(_, posting)| posting.replays > 0).count() > 1
        }),
    ]
}

fn is_next(state: &State, is: impl Fn(Work) -> bool) -> bool {
    state.inbox.instances.jobs().any(|(_, job)| is(job.work))
}

/// Whether `work` is the next step of the instance whose lease the row has.
fn holder_is_at(State { inbox, .. }: &State, work: Work) -> bool {
    inbox.instances.jobs().any(|(lease, job)| inbox.primary().lease == Some(lease) && job.work == work)
}

fn is_answered(state: &State) -> bool {
    !state.needs_repair && state.outbox.step == outbox::Step::Done
}

fn is_settled(state: &State) -> bool {
    let database = state.inbox.primary();
    state.outbox.step == outbox::Step::Done && database.step == inbox::Step::Done && database.effects == 1
}
