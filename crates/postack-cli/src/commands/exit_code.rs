//! How `postack post --wait` ends.

use postack::{MessageId, Verdict};

use crate::output::remark;

const REJECTED: u8 = 3;
pub(super) const PENDING: u8 = 4;

/// The code for a verdict, after saying what the answer alone does not.
pub(super) fn of(id: &MessageId, verdict: Option<&Verdict>) -> u8 {
    let Some(verdict) = verdict else {
        remark(format_args!("{id} is recorded and still pending. `postack show` tells why."));
        return PENDING;
    };
    if let Some(reason) = verdict.reason() {
        remark(format_args!("{id} was REJECTED: {reason}"));
    }
    if verdict.is_ok() { 0 } else { REJECTED }
}
