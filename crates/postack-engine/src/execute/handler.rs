//! What a handler is.

use std::{
    error::Error,
    fmt,
    ops::Deref,
    time::{Duration, SystemTime},
};

use postack_model::{Message, MessageId, Participant, Posting, Result, Timestamp, Verdict, text};
use postack_store::CallersTx;
use tokio_postgres::{
    Row,
    types::{ToSql, Type},
};

use super::Borrowing;
use crate::{Outbox, Receipt};

/// Handles one message in the transaction that stores its outcome, so that its writes commit exactly once.
///
/// `T` is [`Verdict`] for a consumer's handler, and `()` for a result handler. An `async fn` of the same shape as
/// [`handle`](Self::handle) is a handler. For one with state, implement the trait, or use
/// [`Handling::with_state`](super::Handling::with_state).
pub trait Handler<T = Verdict>: Send + Sync + 'static {
    /// An error, a panic or a time-out rolls `tx` back, and is retried with back-off.
    fn handle(&self, tx: &Transaction<'_>, message: &Message) -> impl Future<Output = Result<T, HandlerError>> + Send;
}

/// Handles many messages in one transaction, for instance with one statement.
///
/// An `async fn` of the same shape as [`handle`](Self::handle) is one.
pub trait BatchHandler<T = Verdict>: Send + Sync + 'static {
    /// Returns one outcome per message, in their order. After an error each half is tried alone, so that only the
    /// message at fault uses up an attempt. After a time-out each message is.
    fn handle(
        &self,
        tx: &Transaction<'_>,
        messages: &[Message],
    ) -> impl Future<Output = Result<Vec<T>, HandlerError>> + Send;
}

/// The transaction in which a handler runs. It derefs to the driver's. postack commits it: a message
/// whose handler commits or rolls back by itself becomes a dead letter at once.
///
/// A handler may take another role, change settings and make temporary tables. None of that reaches the next message.
pub struct Transaction<'a> {
    pub(crate) tx: CallersTx<'a>,
    pub(crate) outbox: &'a Outbox,
}

/// Why an attempt failed. Any error that is `Send` and `Sync` converts into one, boxed or not, and so does a string. So
/// `?` works.
///
/// Whatever the handler has written is rolled back, also for a [snooze](Self::snooze).
pub struct HandlerError {
    cause: Box<dyn Error + Send + Sync>,
    pub(super) sequel: Option<Sequel>,
    /// The SQLSTATE, if the cause comes from a driver other than ours.
    pub(super) sql_state: Option<String>,
}

/// What a handler wants in place of the usual back-off.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Sequel {
    RetryAfter(Duration),
    Snooze(Duration),
    GiveUp,
    /// With this answer.
    Reject(Vec<u8>),
}

impl Transaction<'_> {
    /// Posts onward. The posting commits with the handler's writes, and this participant's producer instances relay it.
    pub async fn post(&self, posting: Posting) -> Result<Receipt> {
        Outbox::only(self.outbox.post(self.tx, vec![posting]).await?)
    }

    /// Gives the verdict on another posting, which was [deferred](Verdict::defer). It commits with the handler's writes.
    /// The errors are those of `Admin::answer`.
    pub async fn answer(&self, producer: &Participant, id: &MessageId, verdict: &Verdict) -> Result<()> {
        self.outbox.store.answer(Some(self.tx), (producer, id), verdict).await
    }

    /// Like the driver's `query_typed`, but the statement stays prepared on the connection unless a pooler is in the
    /// way. Use it for a fixed set of statements only.
    pub async fn query_cached(
        &self,
        sql: &str,
        params: &[(&(dyn ToSql + Sync), Type)],
    ) -> Result<Vec<Row>, tokio_postgres::Error> {
        match self.tx {
            CallersTx::Handler(tx) => tx.query_cached(sql, params).await,
            CallersTx::Application(tx) => tx.query_typed(sql, params).await,
        }
    }
}

impl<'a> Deref for Transaction<'a> {
    type Target = tokio_postgres::Transaction<'a>;

    fn deref(&self) -> &Self::Target {
        match self.tx {
            CallersTx::Handler(tx) => tx.driver(),
            CallersTx::Application(tx) => tx,
        }
    }
}

impl fmt::Debug for Transaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}

impl HandlerError {
    /// An error that is just this text.
    pub fn new(text: impl fmt::Display) -> Self {
        text.to_string().into()
    }

    /// Not now: the message is handled again after `delay`, or after a year if that is longer. This uses up no attempt.
    /// The message's deadline still holds.
    pub fn snooze(delay: Duration) -> Self {
        Self { sequel: Some(Sequel::Snooze(delay)), ..Self::new(format!("snoozed for {delay:?}")) }
    }

    /// The same, until `time` by this machine's clock.
    pub fn snooze_until(time: impl Into<Timestamp>) -> Self {
        Self::snooze(time.into().since(SystemTime::now().into()))
    }

    /// Do not retry: the message becomes a dead letter at once, with this cause.
    pub fn give_up(cause: impl Into<Self>) -> Self {
        Self { sequel: Some(Sequel::GiveUp), ..cause.into() }
    }

    /// Rolls the handler's writes back, and then rejects the posting with `answer`. Use it where a statement has failed
    /// and aborted the transaction, as at a unique violation. In a result handler it is an ordinary failure.
    pub fn reject(answer: impl Into<Vec<u8>>) -> Self {
        Self {
            sequel: Some(Sequel::Reject(answer.into())),
            ..Self::new("the handler rejects, which only a consumer's can")
        }
    }

    /// The same, with an answer written as JSON.
    pub fn reject_json(answer: &impl serde::Serialize) -> Self {
        serde_json::to_vec(answer).map_or_else(Self::from, Self::reject)
    }

    /// The attempt counts as failed, and the next begins no sooner than after `delay`, or after a year if that is longer.
    #[must_use]
    pub fn retry_after(self, delay: Duration) -> Self {
        Self { sequel: Some(Sequel::RetryAfter(delay)), ..self }
    }

    /// Has `find` look for an SQLSTATE among the causes, so that a lost race or a failed server costs no attempt.
    #[doc(hidden)]
    #[must_use]
    pub fn with_sql_state(self, find: impl Fn(&(dyn Error + 'static)) -> Option<String>) -> Self {
        Self { sql_state: std::iter::successors(Some(self.cause()), |&it| it.source()).find_map(find), ..self }
    }

    pub(super) fn cause(&self) -> &(dyn Error + 'static) {
        &*self.cause
    }
}

impl<E: Into<Box<dyn Error + Send + Sync>>> From<E> for HandlerError {
    fn from(error: E) -> Self {
        Self { cause: error.into(), sequel: None, sql_state: None }
    }
}

impl fmt::Display for HandlerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&text::with_causes(self.cause()))
    }
}

impl fmt::Debug for HandlerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl<T, F> Handler<T> for F
where
    F: for<'a> Borrowing<'a, &'a Transaction<'a>, Message, T> + Send + Sync + 'static,
{
    async fn handle(&self, tx: &Transaction<'_>, message: &Message) -> Result<T, HandlerError> {
        self(tx, message).await
    }
}

impl<T, F> BatchHandler<T> for F
where
    F: for<'a> Borrowing<'a, &'a Transaction<'a>, [Message], Vec<T>> + Send + Sync + 'static,
{
    async fn handle(&self, tx: &Transaction<'_>, messages: &[Message]) -> Result<Vec<T>, HandlerError> {
        self(tx, messages).await
    }
}
