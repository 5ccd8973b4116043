//! Records postings: the first step of a producer, and open to any handler.

use std::time::Instant;

use postack_model::{Envelope, Error, ErrorKind, MessageId, Posting, Result};
use postack_store::{CallersTx, Statement, Store};

use crate::{execute::Transaction, runtime::Wake, trace};

/// Shows that a posting was recorded, if its transaction commits.
#[derive(Clone, Debug)]
pub struct Receipt {
    id: MessageId,
    recorded: Instant,
    is_committed: bool,
}

impl Receipt {
    /// The posting's id. Keep it to ask for the verdict later, from any process.
    pub fn id(&self) -> &MessageId {
        &self.id
    }
}

/// A participant's outbox, and the hints that its producer instances in this process wait for. Clones share them.
#[derive(Clone)]
pub struct Outbox {
    pub(crate) store: Store,
    /// Postings have become due.
    pub postings_due: Wake,
    /// Keys have changed hands, or are asked for.
    pub keys_changed: Wake,
}

impl Outbox {
    /// What one call may hold in payloads. A statement's parameters must stay far below the server's 1 GB.
    const POST_BYTES: usize = 256 << 20;

    pub(crate) fn new(store: Store) -> Self {
        Self { store, postings_due: Wake::default(), keys_changed: Wake::default() }
    }

    /// Records all of the postings in `tx`, or none.
    pub async fn post(&self, tx: CallersTx<'_>, postings: Vec<Posting>) -> Result<Vec<Receipt>> {
        let envelopes = self.seal(postings)?;
        self.store.record(tx, &envelopes).await?;
        self.hint(&envelopes, Wake::soon);
        Ok(Self::receipts(envelopes.into_iter().map(|posting| posting.id), false))
    }

    /// The statement that records a posting, for the caller to execute.
    pub fn statement(&self, posting: Posting) -> Result<(Statement, Receipt)> {
        let envelopes = self.seal(vec![posting])?;
        let receipt = Self::only(Self::receipts(envelopes.iter().map(|posting| posting.id.clone()), false))?;
        self.hint(&envelopes, Wake::soon);
        Ok((self.store.statement_to_post(&envelopes[0]), receipt))
    }

    /// `tx` as a handler gets it, so that it can post onward.
    pub fn lend<'a>(&'a self, tx: CallersTx<'a>) -> Transaction<'a> {
        Transaction { tx, outbox: self }
    }

    /// Checks postings, and gives each its id, its digest and the current trace context.
    pub fn seal(&self, postings: Vec<Posting>) -> Result<Vec<Envelope>> {
        let too_large = |text: String| Err(Error::new(ErrorKind::TooLarge, text));
        let (mut envelopes, mut total) = (Vec::with_capacity(postings.len()), 0);
        for posting in postings {
            let mut envelope = Envelope::seal(posting, self.store.me())?;
            let (size, limit) = (envelope.payload.len(), self.store.max_payload());
            if size > limit {
                return too_large(format!("the payload has {size} bytes: the limit is {limit}"));
            }
            trace::carry_current(&mut envelope.metadata);
            envelopes.push(envelope);
            total += size;
        }
        if total > Self::POST_BYTES {
            return too_large(format!(
                "the payloads have {total} bytes together: post at most {} at once",
                Self::POST_BYTES
            ));
        }
        Ok(envelopes)
    }

    /// Tells whichever tasks these postings are for.
    pub fn hint(&self, postings: &[Envelope], tell: fn(&Wake)) {
        for (wake, keyed) in [(&self.postings_due, false), (&self.keys_changed, true)] {
            if postings.iter().any(|posting| posting.key.is_some() == keyed) {
                tell(wake);
            }
        }
    }

    /// The receipts for postings that were recorded just now.
    pub fn receipts(ids: impl IntoIterator<Item = MessageId>, is_committed: bool) -> Vec<Receipt> {
        let recorded = Instant::now();
        ids.into_iter().map(|id| Receipt { id, recorded, is_committed }).collect()
    }

    /// The receipt for a batch of one.
    pub fn only(mut receipts: Vec<Receipt>) -> Result<Receipt> {
        receipts.pop().ok_or_else(|| Error::new(ErrorKind::Database, "the posting was not recorded"))
    }

    /// Someone waits for this posting, so its transaction has probably committed. Returns when it was recorded.
    pub fn note_awaited(&self, receipt: &Receipt) -> Instant {
        if !receipt.is_committed {
            self.postings_due.now();
        }
        receipt.recorded
    }
}
