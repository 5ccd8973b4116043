//! The consumer's steps for a recall. It waits in a table of its own until no lease holds its posting's row.

use postack_model::Processing;

use crate::{
    broker::{Message, Remarks},
    consumer::{Consumer, Received, Step},
    protocol::{Feature, Protocol, Safeguard},
};

/// Decides a recall. `from_frozen` if the lease has lapsed although its holder is alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Decide {
    id: usize,
    pub(crate) from_frozen: bool,
}

pub(crate) fn actions(consumer: &Consumer, mut offer: impl FnMut(Decide)) {
    for (id, row) in consumer.rows.iter().enumerate().filter(|(_, row)| row.recall_waits) {
        let from_frozen = row.status.processing == Processing::Pending && consumer.is_at_work(id);
        offer(Decide { id, from_frozen });
    }
}

pub(crate) fn apply(consumer: &mut Consumer, protocol: &Protocol, Decide { id, .. }: Decide) {
    let row = &mut consumer.rows[id];
    if !row.recall_asked && is_untouched(protocol, row) {
        row.settle(Processing::Rejected, Remarks { recalled: true, ..Remarks::default() });
        row.lease = None;
    }
    (row.recall_waits, row.recall_asked) = (false, true);
}

/// Whether the consumer sees a recall in this copy.
pub(crate) fn is_recall(protocol: &Protocol, posting: Message) -> bool {
    posting.remarks.recall && !protocol.uses(Feature::FirstRelease)
}

fn is_untouched(protocol: &Protocol, row: &Received) -> bool {
    match row.step {
        Step::Handle | Step::DeadHandle => !(row.tries.began_outside && protocol.has(Safeguard::RecallSparesOutside)),
        step => step.is_deferred() && !protocol.has(Safeguard::RecallSparesDeferred),
    }
}
