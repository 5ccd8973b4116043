//! The producer's side of the postack protocol, a file to a step:
//!
//! | Step | File |
//! |---|---|
//! | 1. Record | `post.rs` |
//! | 2 to 4. Claim, publish, and retry on failure | The engine's `publish`. `keys.rs` says when a keyed posting is due |
//! | 5. Store the result | `results.rs`, and `wait.rs` for those who wait for it |
//! | 6. Replay | `replay.rs`. A recall is a replay too: see the engine's `maintenance` |
//! | Notice that nobody reads for a consumer | `absences.rs` |
//! | Remove the copies of what was rejected by force | `forced.rs` |
//! | Check that the consumers agree | `reconcile/` |
//!
//! `start.rs` wires them into an instance. Applications depend on `postack`; this crate makes no promise of its own
//! between versions.

mod absences;
mod forced;
mod keys;
mod post;
mod reconcile;
mod replay;
mod results;
mod start;
mod wait;

use std::{fmt, sync::Arc};

use postack_engine::{
    Config, Connected, Instance, Outbox, Receipt,
    execute::{Handling, Routes},
    patiently,
};
use postack_model::{Error, ErrorKind, MessageId, Participant, Posting, Result, Side, Verdict};
use postack_store::{CallersTx, Statement};
use tokio_postgres::Transaction;

pub use crate::reconcile::{Outcome, Progress, Reconcile, Reconciliation, reconcile};
use crate::{post::Sender, start::OnResult, wait::Waiters};

/// Posts for one participant, and waits for verdicts. Clones share their connections.
///
/// Posting needs only the database. The postings travel once an instance runs, in this process ([`start`](Self::start))
/// or in any other.
#[derive(Clone)]
pub struct Producer {
    connected: Connected,
    sender: Sender,
    waiters: Arc<Waiters>,
}

impl Producer {
    /// Connects to the database, and creates or upgrades the schema.
    pub async fn connect(config: Config) -> Result<Self> {
        Connected::new(config).await.map(producer_on)
    }

    /// The participant.
    pub fn name(&self) -> &Participant {
        self.connected.store.me()
    }

    /// The most bytes that a payload may have.
    pub fn max_payload(&self) -> usize {
        self.connected.store.max_payload()
    }

    /// Records a posting in `tx`: it is sent if and only if `tx` commits. A transaction of deadpool-postgres, of any
    /// version, or a handler's can be passed as it is: both deref to the driver's.
    ///
    /// The same id again with the same consumer, type, key and payload does nothing. With other content it is an
    /// `IdConflict` error, which leaves `tx` usable. So does the `Schema` error for a transaction on another
    /// participant's database.
    pub async fn post(&self, tx: &Transaction<'_>, posting: Posting) -> Result<Receipt> {
        Outbox::only(self.post_many(tx, [posting]).await?)
    }

    /// Records all of the postings in `tx` with one statement, or on an error none of them.
    pub async fn post_many(
        &self,
        tx: &Transaction<'_>,
        postings: impl IntoIterator<Item = Posting>,
    ) -> Result<Vec<Receipt>> {
        self.connected.outbox.post(CallersTx::Application(tx), postings.into_iter().collect()).await
    }

    /// The statement that records a posting, for a transaction of any driver. The receipt holds once that has committed.
    ///
    /// The statement calls the SQL function `post`, and has its errors: an id conflict aborts the transaction.
    pub fn post_statement(&self, posting: Posting) -> Result<(Statement, Receipt)> {
        self.connected.outbox.statement(posting)
    }

    /// Records a posting in a transaction of its own.
    pub async fn send(&self, posting: Posting) -> Result<Receipt> {
        Outbox::only(self.send_many([posting]).await?)
    }

    /// Records all of the postings in a transaction of their own, or on an error none of them.
    pub async fn send_many(&self, postings: impl IntoIterator<Item = Posting>) -> Result<Vec<Receipt>> {
        self.sender.send(postings.into_iter().collect()).await
    }

    /// Starts an instance, which relays postings, stores their verdicts and replays what is overdue.
    pub async fn start(&self) -> Result<Instance> {
        let Connected { store, settings, .. } = &self.connected;
        if patiently(settings.start_timeout, || store.handles_results(None)).await? {
            tracing::warn!(
                "this participant has a result handler, but not in this instance: verdicts wait for one that has"
            );
        }
        start::start(&self.connected, OnResult::Nothing, &self.sender, &self.waiters).await
    }

    /// Starts an instance that also runs `on_result` once per verdict.
    ///
    /// From then on every verdict is queued for a result handler, whichever instance stores it, until
    /// `Admin::retire_result_handler`.
    pub async fn start_with(&self, on_result: impl Into<Handling<()>>) -> Result<Instance> {
        let (Connected { store, settings, .. }, mut routes) = (&self.connected, Routes::default());
        routes.add(None, on_result.into(), &store.queue(Side::Outbox), settings).await?;
        patiently(settings.start_timeout, || store.handles_results(Some(true))).await?;
        start::start(&self.connected, OnResult::Handler(routes), &self.sender, &self.waiters).await
    }

    /// Starts an instance that leaves each verdict for workers that call the SQL function `take_results`. Its lease and its
    /// limits on retries become theirs. Verdicts are queued from then on, as with [`start_with`](Self::start_with).
    pub async fn start_for_workers(&self) -> Result<Instance> {
        let Connected { store, settings, .. } = &self.connected;
        patiently(settings.start_timeout, || store.set_worker_terms(Side::Outbox, settings.worker_terms())).await?;
        patiently(settings.start_timeout, || store.handles_results(Some(true))).await?;
        start::start(&self.connected, OnResult::Workers, &self.sender, &self.waiters).await
    }

    /// Waits for the verdict, whichever instance stores it. It holds no connection meanwhile, and outlasts outages.
    ///
    /// It waits for ever if the posting's transaction was rolled back. To give up, drop the future.
    pub async fn verdict(&self, receipt: &Receipt) -> Result<Verdict> {
        let age = self.connected.outbox.note_awaited(receipt).elapsed();
        Ok(self.waiters.wait(receipt.id(), age < self.connected.settings.poll_interval / 10).await)
    }

    /// The same for a committed posting that is known only by its id, for instance after a restart.
    pub async fn verdict_of(&self, id: &MessageId) -> Result<Verdict> {
        if !self.connected.store.has_sent(id).await? {
            let text = format!("the outbox holds no posting \"{id}\"");
            return Err(Error::new(ErrorKind::NotFound, text));
        }
        Ok(self.waiters.wait(id, false).await)
    }
}

/// A producer on these connections, for `Admin`.
pub fn producer_on(connected: Connected) -> Producer {
    let Connected { store, outbox, settings } = &connected;
    Producer { sender: Sender::new(store, outbox), waiters: Arc::new(Waiters::new(store, settings)), connected }
}

/// The producer's database, for `Admin`.
pub fn connected_of(producer: &Producer) -> Connected {
    producer.connected.clone()
}

impl fmt::Debug for Producer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Producer").field("name", self.name()).finish_non_exhaustive()
    }
}
