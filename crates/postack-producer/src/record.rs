//! Step 1: record the posting, in the caller's transaction or in one of its own.

use postack_engine::Receipt;
use postack_model::{Posting, Result};
use postack_store::CallersTx;
use tokio_postgres::Transaction;

use crate::Producer;

impl Producer {
    /// Records a posting in `tx`: it is sent if and only if `tx` commits. A transaction of deadpool-postgres, of any
    /// version, or a handler's can be passed as it is: both deref to the driver's.
    ///
    /// The same id again with the same consumer, type, key and payload does nothing. With other content it is an
    /// `IdConflict` error, which leaves `tx` usable. So does the `Schema` error for a transaction on another
    /// participant's database.
    pub async fn post(&self, tx: &Transaction<'_>, posting: Posting) -> Result<Receipt> {
        self.node.post_one(Some(CallersTx::Application(tx)), posting).await
    }

    /// Records all of the postings in `tx` with one statement, or on an error none of them.
    pub async fn post_many(
        &self,
        tx: &Transaction<'_>,
        postings: impl IntoIterator<Item = Posting>,
    ) -> Result<Vec<Receipt>> {
        self.node.post(Some(CallersTx::Application(tx)), postings.into_iter().collect()).await
    }

    /// Records a posting in a transaction of its own.
    pub async fn send(&self, posting: Posting) -> Result<Receipt> {
        self.node.post_one(None, posting).await
    }

    /// Records all of the postings in a transaction of their own, or on an error none of them.
    pub async fn send_many(&self, postings: impl IntoIterator<Item = Posting>) -> Result<Vec<Receipt>> {
        self.node.post(None, postings.into_iter().collect()).await
    }
}
