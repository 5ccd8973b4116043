//! Records postings: the first step of a producer, and open to any handler.

use std::time::Instant;

use postack_model::{Envelope, Error, ErrorKind, MessageId, Posting, Result};

use crate::{Node, Transaction, Wake, trace};

/// Shows that a posting was recorded, if its transaction commits.
#[derive(Clone, Debug)]
pub struct Receipt {
    id: MessageId,
    recorded: Instant,
    committed: bool,
}

/// An open transaction to post in: one of tokio-postgres, of deadpool-postgres, or a handler's.
pub trait InTransaction: Sync {
    /// The driver's transaction.
    fn driver(&self) -> &tokio_postgres::Transaction<'_>;
}

impl InTransaction for tokio_postgres::Transaction<'_> {
    fn driver(&self) -> &tokio_postgres::Transaction<'_> {
        self
    }
}

impl InTransaction for deadpool_postgres::Transaction<'_> {
    fn driver(&self) -> &tokio_postgres::Transaction<'_> {
        self
    }
}

impl InTransaction for Transaction<'_> {
    fn driver(&self) -> &tokio_postgres::Transaction<'_> {
        self
    }
}

impl Receipt {
    /// The posting's id. Keep it to ask for the verdict later, from any process.
    pub fn id(&self) -> &MessageId {
        &self.id
    }

    /// When it was recorded, and whether the relay has been told that it is committed.
    #[doc(hidden)]
    pub fn state(&self) -> (Instant, bool) {
        (self.recorded, self.committed)
    }
}

impl Node {
    /// What one call may hold in payloads. A statement's parameters must stay far below the server's 1 GB.
    const POST_BYTES: usize = 256 << 20;

    /// Records all of the postings or none: in `tx`, or in a transaction of their own.
    pub async fn post(
        &self,
        tx: Option<&tokio_postgres::Transaction<'_>>,
        postings: Vec<Posting>,
    ) -> Result<Vec<Receipt>> {
        let envelopes = postings.into_iter().map(|posting| self.seal(posting)).collect::<Result<Vec<_>>>()?;
        let size: usize = envelopes.iter().map(|posting| posting.payload.len()).sum();
        if size > Self::POST_BYTES {
            let text = format!("the payloads have {size} bytes together: post at most {} at once", Self::POST_BYTES);
            return Err(Error::new(ErrorKind::TooLarge, text));
        }
        match tx {
            _ if envelopes.is_empty() => {}
            Some(tx) => self.store.record(tx, &envelopes).await?,
            None => self.store.record_alone(&envelopes).await?,
        }
        let (committed, recorded) = (tx.is_none(), Instant::now());
        let tell = if committed { Wake::now } else { Wake::soon };
        for (wake, keyed) in [(&self.postings_due, false), (&self.turns_changed, true)] {
            if envelopes.iter().any(|posting| posting.key.is_some() == keyed) {
                tell(wake);
            }
        }
        Ok(envelopes.into_iter().map(|posting| Receipt { id: posting.id, recorded, committed }).collect())
    }

    /// Records one posting.
    pub async fn post_one(&self, tx: Option<&tokio_postgres::Transaction<'_>>, posting: Posting) -> Result<Receipt> {
        let receipt = self.post(tx, vec![posting]).await?.pop();
        receipt.ok_or_else(|| Error::new(ErrorKind::Database, "the posting was not recorded"))
    }

    fn seal(&self, posting: Posting) -> Result<Envelope> {
        let mut envelope = posting.seal(self.store.me())?;
        let (size, limit) = (envelope.payload.len(), self.store.max_payload());
        if size > limit {
            return Err(Error::new(ErrorKind::TooLarge, format!("the payload has {size} bytes: the limit is {limit}")));
        }
        trace::carry_current(&mut envelope.metadata);
        Ok(envelope)
    }
}
