//! Step 3: a stored verdict becomes a result.

use postack_broker::Broker;
use postack_engine::{
    Counts,
    execute::{Handled, HandlerError, Outlet},
    publish::{Handover, Outgoing},
    runtime::Wake,
};
use postack_model::{Envelope, Kind, Processing, Verdict, wire};
use postack_store::{Store, queue::Claimed};

/// Has the results of our own handlers published from memory, under the leases that their rows still have.
#[derive(Clone)]
pub(crate) struct ResultOutlet {
    pub(crate) handover: Handover,
    /// These two limit an answer's size.
    pub(crate) store: Store,
    pub(crate) broker: Broker,
    pub(crate) counts: Counts,
    pub(crate) deferred: Wake,
    pub(crate) results_due: Wake,
}

impl Outlet for ResultOutlet {
    /// While the broker is away, only our own limit holds.
    async fn check(&self, verdict: &Verdict) -> Result<(), HandlerError> {
        let size = verdict.payload().len();
        let of_broker = self.broker.size_limit_under(Kind::Result, wire::room_for(size)).await;
        match self.store.max_payload().min(of_broker.map_or(usize::MAX, wire::largest_payload)) {
            limit if size > limit => Err(HandlerError::new(format!(
                "the answer is too large to publish: it has {size} bytes, and the limit is {limit}"
            ))),
            _ => Ok(()),
        }
    }

    async fn pass_on(&self, mut handled: Vec<Handled<'_>>, more_soon: bool) {
        if handled.extract_if(.., |it| it.verdict.deferred_until().is_some()).count() > 0 {
            self.deferred.now();
        }
        let result = |Handled { message, verdict, trail, lease }| {
            self.counts.add_verdict(verdict.is_ok());
            Outgoing { envelope: Envelope::of(message).answer(Some(verdict), trail), lease, retry_count: 0 }
        };
        self.handover.send(handled.into_iter().map(result).collect(), more_soon).await;
    }

    fn note_stored(&self, processing: Option<Processing>) {
        match processing {
            Some(Processing::Pending) => return self.deferred.now(),
            Some(processing) => self.counts.add_verdict(processing == Processing::Ok),
            None => {}
        }
        self.results_due.now();
    }
}

/// The result of a row that the relay has claimed.
pub(crate) fn result_of(mut row: Claimed) -> Envelope {
    let audit = std::mem::take(&mut row.posting.audit);
    row.posting.answer(row.verdict.as_ref(), audit)
}
