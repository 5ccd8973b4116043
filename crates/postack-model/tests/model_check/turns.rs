//! The transaction that gives out a key's turn, one statement at a time, as others commit in between.

use postack_model::Processing;

use crate::producer::{Sent, Step};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Turn {
    Asked,
    Waiting,
    Held,
    Passed,
}

/// The open transaction. There is one at most, as it locks the participant's row. A crash rolls it back and so changes
/// nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Look {
    /// `marks` has a bit for each row whose mark it clears.
    Taken { marks: u8 },
    /// `first` is the first in line, if the key was free in the second statement's snapshot.
    Chosen { marks: u8, first: Option<usize> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// Takes this many of the oldest marks.
    Take(usize),
    Proceed,
}

impl Look {
    pub(crate) fn locks(self, id: usize) -> bool {
        let (Self::Taken { marks } | Self::Chosen { marks, .. }) = self;
        marks & (1 << id) != 0
    }
}

pub(crate) fn actions(look: Option<Look>, rows: &[Sent], mut offer: impl FnMut(Action)) {
    match look {
        Some(_) => offer(Action::Proceed),
        None => (1..=marked(rows).count()).map(Action::Take).for_each(offer),
    }
}

/// Returns the transaction, unless it has committed.
pub(crate) fn apply(look: Option<Look>, rows: &mut [Sent], action: Action) -> Option<Look> {
    if let Action::Take(limit) = action {
        return Some(Look::Taken { marks: marked(rows).take(limit).map(|id| 1 << id).sum() });
    }
    match look.expect("a transaction is open") {
        Look::Taken { marks } => {
            let is_free = rows.iter().all(|row| row.turn != Some(Turn::Held));
            let first = rows.iter().position(|row| matches!(row.turn, Some(Turn::Asked | Turn::Waiting)));
            Some(Look::Chosen { marks, first: first.filter(|_| is_free) })
        }
        look @ Look::Chosen { first, .. } => {
            for (id, row) in rows.iter_mut().enumerate() {
                if look.locks(id) {
                    row.turn = (row.turn == Some(Turn::Asked)).then_some(Turn::Waiting);
                }
                if first == Some(id) && row.status.processing == Processing::Pending {
                    (row.turn, row.step) = (Some(Turn::Held), Step::Publish);
                }
            }
            None
        }
    }
}

fn marked(rows: &[Sent]) -> impl Iterator<Item = usize> {
    (0..rows.len()).filter(|&id| matches!(rows[id].turn, Some(Turn::Asked | Turn::Passed)))
}
