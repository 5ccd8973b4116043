//! The messages of one transaction, and how far into them a handler may go.

use std::time::Instant;

use postack_model::{Message, Timestamp, decide::Policy};

use super::{
    job::{Hold, LONGEST_WAIT},
    pace::ANSWER_BYTES,
};

/// The first message is always handled. A handler that goes through them one by one stops at the first that may not
/// begin, and the rest go back to the queue.
#[derive(Clone, Copy)]
pub(super) struct Work<'a> {
    pub(super) messages: &'a [Message],
    pub(super) holds: &'a [Hold],
    pub(super) policy: Policy,
}

/// A batch's answers were too large to hold together, so it is rolled back and tried in smaller parts.
#[derive(Debug)]
pub(super) struct Overflow {
    pub(super) fitting: usize,
}

impl Work<'_> {
    /// Whether the message at `place` may begin, after answers of `answer_bytes` in a call that `began` then.
    pub(super) fn may_begin(&self, place: usize, answer_bytes: usize, began: Instant) -> bool {
        let in_time = began.elapsed() < LONGEST_WAIT && self.holds[place].may_begin(self.policy);
        place == 0 || (in_time && answer_bytes < ANSWER_BYTES)
    }

    /// For each message, the earliest deadline of it and those before it.
    pub(super) fn deadlines(&self) -> impl Iterator<Item = Option<Timestamp>> {
        self.holds.iter().scan(None, |earliest: &mut Option<_>, hold| {
            *earliest = earliest.iter().copied().chain(hold.tries.deadline).min();
            Some(*earliest)
        })
    }
}

impl std::fmt::Display for Overflow {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the answers of the batch are too large together")
    }
}

impl std::error::Error for Overflow {}
