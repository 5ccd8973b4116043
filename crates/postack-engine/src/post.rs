//! Records postings: the first step of a producer, and open to any handler.

use std::time::Instant;

use postack_model::{Envelope, Error, ErrorKind, MessageId, Posting, Result, Side, Trail};
use postack_store::{CallersTx, Lease, MessageKey};

use crate::{Node, Wake, publish::Outgoing, trace};

/// Shows that a posting was recorded, if its transaction commits.
#[derive(Clone, Debug)]
pub struct Receipt {
    id: MessageId,
    recorded: Instant,
    committed: bool,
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
    pub async fn post(&self, tx: Option<CallersTx<'_>>, postings: Vec<Posting>) -> Result<Vec<Receipt>> {
        let envelopes = postings.into_iter().map(|posting| self.seal(posting)).collect::<Result<Vec<_>>>()?;
        let size: usize = envelopes.iter().map(|posting| posting.payload.len()).sum();
        if size > Self::POST_BYTES {
            let text = format!("the payloads have {size} bytes together: post at most {} at once", Self::POST_BYTES);
            return Err(Error::new(ErrorKind::TooLarge, text));
        }
        let ids: Vec<_> = envelopes.iter().map(|posting| posting.id.clone()).collect();
        let left = match tx {
            _ if envelopes.is_empty() => envelopes,
            Some(tx) => self.store.record(tx, &envelopes).await.map(|()| envelopes)?,
            None => self.record_alone(envelopes).await?,
        };
        let (committed, recorded) = (tx.is_none(), Instant::now());
        let tell = if committed { Wake::now } else { Wake::soon };
        for (wake, keyed) in [(&self.postings_due, false), (&self.turns_changed, true)] {
            if left.iter().any(|posting| posting.key.is_some() == keyed) {
                tell(wake);
            }
        }
        Ok(ids.into_iter().map(|id| Receipt { id, recorded, committed }).collect())
    }

    /// Records one posting.
    pub async fn post_one(&self, tx: Option<CallersTx<'_>>, posting: Posting) -> Result<Receipt> {
        let receipt = self.post(tx, vec![posting]).await?.pop();
        receipt.ok_or_else(|| Error::new(ErrorKind::Database, "the posting was not recorded"))
    }

    /// Records postings in a transaction of their own, and returns those that are left for a relay to claim.
    ///
    /// If they are due, and this process has a relay with nothing older to do, they are recorded under its lease and
    /// handed to it. That saves their claim: a row version each, and a commit on the way.
    async fn record_alone(&self, postings: Vec<Envelope>) -> Result<Vec<Envelope>> {
        let due = postings.len() <= self.claim_size()
            && postings.iter().all(|it| it.key.is_none() && it.not_before.is_none());
        let Some(publisher) = self.relay.lock().upgrade().filter(|publisher| due && publisher.has_room()) else {
            return self.store.record_alone(&postings, None).await.map(|_| postings);
        };
        let lease = Lease::generate();
        let posted_at = self.store.record_alone(&postings, Some((lease, self.config.lease))).await?;
        let Some(at) = posted_at.filter(|_| publisher.is_running()) else {
            // They are committed whatever comes of this: at worst they wait for the lease to end.
            let keys = postings.iter().map(|posting| MessageKey::of(posting, Side::Outbox)).collect();
            let _ = self.store.release(Side::Outbox, keys, lease, false, false).await;
            return Ok(postings);
        };
        let audit = Trail::of(at, self.store.me().as_str(), "recorded", None);
        let stamped =
            |posting| Envelope { inception_datum: Some(at), last_datum: Some(at), audit: audit.clone(), ..posting };
        let outgoing =
            postings.into_iter().map(|posting| Outgoing { envelope: stamped(posting), lease, retry_count: 0 });
        publisher.hand_over(outgoing.collect(), false).await;
        Ok(Vec::new())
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
