//! How a handler settles a message in a transaction that is not ours.

use std::{fmt, marker::PhantomData, time::Duration};

use postack_model::Verdict;
use postack_store::{Lease, MessageKey, Statement, queue::Queue};

use super::{Answer, HandlerError};

/// The right to settle one message, for a handler with [its own transaction](super::Handling::own_transaction).
pub struct Settlement<T = Verdict>(pub(super) Claim, pub(super) PhantomData<fn(T)>);

/// Our hold on the message's row.
pub(super) struct Claim {
    pub(super) queue: Queue,
    pub(super) key: MessageKey,
    pub(super) lease: Lease,
    pub(super) timeout: Duration,
}

impl<T: Answer> Settlement<T> {
    /// The statement that stores `answer`. Execute it in the transaction that holds the handler's writes, and commit.
    ///
    /// It fails, and so aborts that transaction, if the message has been settled or has passed to another attempt.
    pub fn statement(&self, answer: T) -> Result<Statement, HandlerError> {
        let Claim { queue, key, lease, .. } = &self.0;
        Ok(queue.statement_to_settle(key, *lease, &answer.into_handlers_verdict()?))
    }

    /// How long the handler has. postack cannot stop a statement of yours, so this makes a good `statement_timeout`.
    pub fn timeout(&self) -> Duration {
        self.0.timeout
    }
}

impl<T> fmt::Debug for Settlement<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settlement").field("id", &self.0.key.id).finish_non_exhaustive()
    }
}
