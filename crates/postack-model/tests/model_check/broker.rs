//! Two work queues that deliver in any order.

use postack_model::{
    Processing, Reason, Verdict,
    decide::{DurableView, StreamView},
};

/// What varies between the envelopes of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Message {
    pub(crate) id: usize,
    pub(crate) replays: u8,
    pub(crate) processing: Processing,
    pub(crate) remarks: Remarks,
}

/// What an envelope or a verdict says besides its `processing`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Remarks {
    pub(crate) expired: bool,
    pub(crate) recalled: bool,
    pub(crate) result_pruned: bool,
    /// Only on a `PENDING` result.
    pub(crate) deferred: bool,
    /// Only on a posting.
    pub(crate) recall: bool,
}

impl Remarks {
    pub(crate) fn of(verdict: &Verdict) -> Self {
        let [expired, recalled] = [Reason::Expired, Reason::Recalled].map(|reason| verdict.reason() == Some(&reason));
        Self { expired, recalled, result_pruned: verdict.is_pruned(), ..Self::default() }
    }

    pub(crate) fn reason(self) -> Option<Reason> {
        self.expired.then_some(Reason::Expired).or(self.recalled.then_some(Reason::Recalled))
    }

    pub(crate) fn verdict(self, processing: Processing) -> Option<Verdict> {
        Verdict::from_parts(processing, Vec::new(), self.reason(), self.result_pruned)
    }
}

/// What becomes of a message that the broker has acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Delivered,
    /// Delivered, and kept for another delivery: the ack was lost, or the reader died between its commit and its ack.
    Duplicated,
    Lost,
}

pub(crate) const FATES: [Fate; 3] = [Fate::Delivered, Fate::Duplicated, Fate::Lost];

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Broker {
    /// With their positions, oldest first.
    pub(crate) postings: Vec<(u8, Message)>,
    last: u8,
    /// Sorted, as no decision depends on their positions.
    pub(crate) results: Vec<Message>,
}

impl Broker {
    pub(crate) fn publish_posting(&mut self, posting: Message) -> u8 {
        self.last += 1;
        self.postings.push((self.last, posting));
        self.last
    }

    pub(crate) fn publish_result(&mut self, result: Message) {
        self.results.push(result);
        self.results.sort_by_key(|result| (result.id, result.replays, result.processing as u8, result.remarks));
    }

    pub(crate) fn pull_posting(&mut self, at: usize, fate: Fate) -> Option<Message> {
        pull(&mut self.postings, at, fate).map(|(_, posting)| posting)
    }

    pub(crate) fn pull_result(&mut self, at: usize, fate: Fate) -> Option<Message> {
        pull(&mut self.results, at, fate)
    }

    pub(crate) fn forget_positions(&mut self) {
        self.last = 0;
        self.postings.iter_mut().for_each(|(position, _)| *position = 0);
        self.postings.sort_by_key(|(_, posting)| (posting.id, posting.replays));
    }

    /// What a producer is told about the postings' stream.
    pub(crate) fn view(&self) -> StreamView {
        let first = u64::from(self.postings.first().map_or(self.last + 1, |&(position, _)| position));
        StreamView {
            first,
            last: self.last.into(),
            holds_subject: !self.postings.is_empty(),
            durable: Some(DurableView { ack_floor: first - 1, ..DurableView::default() }),
            ..StreamView::default()
        }
    }
}

fn pull<T: Copy>(queue: &mut Vec<T>, at: usize, fate: Fate) -> Option<T> {
    let message = if fate == Fate::Duplicated { queue[at] } else { queue.remove(at) };
    (fate != Fate::Lost).then_some(message)
}
