//! The consumer's steps for a posting that its handler leaves open, and the callback that answers it.

use postack_model::{Processing, decide::Tries};

use crate::{
    broker::{Broker, Message, Remarks},
    consumer::{Consumer, Step, Work},
    deadline::Clock,
    instances::Lease,
    protocol::{Protocol, Safeguard},
};

/// What `answer` has told its caller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Callback {
    #[default]
    Nothing,
    TryAgain,
    /// The caller will not call again.
    Accepted(Processing),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// The handler defers, and its transaction tries to commit.
    Defer(Lease),
    /// Takes the deferral as announced, and publishes the notice. A crash in between is the same as losing the notice.
    Announce(usize),
    /// `until` has passed.
    GiveUp(usize),
    /// `early` if it overtakes the handler's commit.
    Answer { id: usize, verdict: Processing, early: bool },
    /// Only without [`Safeguard::DeferredNeverExpires`].
    Expire(usize),
}

impl Action {
    /// A deferral may have no `until`, but its answer is bound to come.
    pub(crate) fn is_optional(self) -> bool {
        matches!(self, Self::GiveUp(_) | Self::Answer { early: true, .. } | Self::Expire(_))
    }
}

pub(crate) fn actions(consumer: &Consumer, protocol: &Protocol, clock: Clock, mut offer: impl FnMut(Action)) {
    let handlers = || consumer.instances.jobs().filter(|(_, job)| matches!(job.work, Work::Handle(_)));
    handlers().for_each(|(lease, _)| offer(Action::Defer(lease)));
    for (id, row) in consumer.rows.iter().enumerate() {
        if row.is_unannounced {
            offer(Action::Announce(id));
        } else if row.step == Step::Deferred {
            offer(Action::GiveUp(id));
        }
        let early = row.step == Step::Handle && handlers().any(|(_, job)| job.id == id);
        let may_call = match row.callback {
            Callback::Nothing => row.step.is_deferred() || early,
            Callback::TryAgain => row.step.is_deferred(),
            Callback::Accepted(_) => false,
        };
        if may_call {
            protocol.verdicts().iter().for_each(|&verdict| offer(Action::Answer { id, verdict, early }));
        }
        if !protocol.has(Safeguard::DeferredNeverExpires) && clock == Clock::Late && row.step.is_deferred() {
            offer(Action::Expire(id));
        }
    }
}

pub(crate) fn apply(consumer: &mut Consumer, protocol: &Protocol, broker: &mut Broker, action: Action) {
    match action {
        Action::Defer(lease) => {
            let id = consumer.instances.take(lease).id;
            let row = &mut consumer.rows[id];
            if row.passes_the_fence(lease) || !protocol.has(Safeguard::DeferralFence) {
                (row.step, row.lease, row.tries) = (Step::Deferred, None, Tries::default());
                (row.was_deferred, row.is_unannounced) = (true, true);
                consumer.effects[id] += 1;
            }
        }
        Action::Announce(id) => {
            let row = &mut consumer.rows[id];
            row.is_unannounced = false;
            let remarks = Remarks { deferred: true, ..Remarks::default() };
            broker.publish_result(Message { id, replays: row.replays, processing: Processing::Pending, remarks });
        }
        Action::GiveUp(id) => consumer.rows[id].step = Step::DeadDeferred,
        Action::Answer { id, verdict, .. } => {
            let row = &mut consumer.rows[id];
            if row.step.is_deferred() {
                row.settle(verdict, Remarks::default());
                row.callback = Callback::Accepted(verdict);
            } else if protocol.has(Safeguard::EarlyAnswerFails) {
                row.callback = Callback::TryAgain;
            } else {
                row.callback = Callback::Accepted(verdict);
            }
        }
        Action::Expire(id) => {
            consumer.rows[id].settle(Processing::Rejected, Remarks { expired: true, ..Remarks::default() });
        }
    }
}
