//! The kinds of handler.

use std::{borrow::Borrow, marker::PhantomData, time::Duration};

use postack_model::{Message, Reply, Request, Typed, Verdict};

use super::{
    Answer, BatchHandler, Handler, HandlerError, Settlement, Transaction,
    function::{Borrowing, BorrowingState},
    inside::{AllAtOnce, CallOnce, OneByOne},
    routes::Call,
};
use crate::trace::{handler_span, traced};

/// A handler of any kind. A [`Handler`] converts into one, and so does an `async fn` of the same shape for a [`Request`].
///
/// It can have its own batch size, time-out and attempts, in place of those in the `Config`.
pub struct Handling<T = Verdict>(pub(super) Kind, pub(super) Terms, PhantomData<fn() -> T>);

#[derive(Default)]
pub(super) struct Terms {
    pub(super) batch: Option<usize>,
    pub(super) timeout: Option<Duration>,
    pub(super) max_attempts: Option<u32>,
}

pub(super) enum Kind {
    Ready(Call),
    /// A function to be looked up at the start.
    Sql(String),
}

impl<T: Answer> Handling<T> {
    /// An `async fn` that takes a reference to `state` before the transaction and the message.
    pub fn with_state<S, F>(state: S, handler: F) -> Self
    where
        S: Send + Sync + 'static,
        F: for<'a> BorrowingState<'a, S, &'a Transaction<'a>, T::Input, T> + Send + Sync + 'static,
    {
        Self::one_by_one((state, handler), |(state, handler), tx, message| {
            Box::pin(async move { handler(state, tx, T::input(message)?.borrow()).await })
        })
    }

    /// A handler that takes as many messages at once as `Config::batch` allows.
    pub fn batch(handler: impl BatchHandler<T>) -> Self {
        Self::of(Call::Inside(Box::new(AllAtOnce(handler, PhantomData))))
    }

    /// A handler that has a transaction of its own on the participant's database, with any driver. It makes its writes,
    /// executes the [`Settlement`]'s statement, and commits. Those writes commit exactly once.
    ///
    /// If it returns without having committed that statement, the attempt has failed.
    pub fn own_transaction<F, Fut>(handler: F) -> Self
    where
        F: Fn(Message, Settlement<T>) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(), HandlerError>> + Send + 'static,
    {
        Self::of(Call::Own(Box::new(move |message, claim| {
            let span = handler_span(&message);
            Box::pin(traced(span.clone(), span.in_scope(|| handler(message, Settlement(claim, PhantomData)))))
        })))
    }

    /// A handler that acts outside the database. It holds no transaction or connection, and runs at least once: pass
    /// [`Message::idempotency_key`] on to whatever it calls.
    pub fn external<F, Fut>(handler: F) -> Self
    where
        F: Fn(Message) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, HandlerError>> + Send + 'static,
    {
        Self::of(Call::Outside(Box::new(move |message| {
            let span = handler_span(&message);
            let work = span.in_scope(|| handler(message));
            Box::pin(traced(span, async { work.await?.into_handlers_verdict() }))
        })))
    }

    /// The SQL function `SCHEMA.NAME(producer text, id text, payload P [, message jsonb], OUT ok boolean, OUT result R)`,
    /// where `P` and `R` are `bytea`, `text` or `jsonb`. As a result handler it gets the consumer's name and answer, and
    /// may return nothing. With a further `OUT defer_until timestamptz`, it can defer a posting.
    pub fn sql(function: impl Into<String>) -> Self {
        Self(Kind::Sql(function.into()), Terms::default(), PhantomData)
    }

    /// How many of its messages share a transaction, up to 10,000.
    #[must_use]
    pub fn with_batch(mut self, messages: usize) -> Self {
        self.1.batch = Some(messages);
        self
    }

    /// How long one call may take. A result handler's can be no longer than `Config::handler_timeout`.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.1.timeout = Some(timeout);
        self
    }

    /// How often it is tried before its message is a dead letter.
    #[must_use]
    pub fn with_max_attempts(mut self, attempts: u32) -> Self {
        self.1.max_attempts = Some(attempts);
        self
    }

    fn one_by_one<H: Send + Sync + 'static>(handler: H, call: CallOnce<H, T>) -> Self {
        Self::of(Call::Inside(Box::new(OneByOne(handler, call))))
    }

    fn of(call: Call) -> Self {
        Self(Kind::Ready(call), Terms::default(), PhantomData)
    }
}

/// A typed handler among the others. Its reply has become a verdict by the time that a worker sees it.
pub fn untyped<R: Request>(Handling(kind, terms, _): Handling<Reply<R>>) -> Handling {
    Handling(kind, terms, PhantomData)
}

impl<H: Handler> From<H> for Handling {
    fn from(handler: H) -> Self {
        Self::one_by_one(handler, |handler, tx, message| Box::pin(handler.handle(tx, message)))
    }
}

impl<H: Handler<()>> From<H> for Handling<()> {
    fn from(handler: H) -> Self {
        Self::one_by_one(handler, |handler, tx, message| Box::pin(handler.handle(tx, message)))
    }
}

impl<R: Request, F> From<F> for Handling<Reply<R>>
where
    F: for<'a> Borrowing<'a, &'a Transaction<'a>, Typed<R>, Reply<R>> + Send + Sync + 'static,
{
    fn from(handler: F) -> Self {
        Self::one_by_one(handler, |handler, tx, message| Box::pin(async move { handler(tx, &message.typed()?).await }))
    }
}

impl<T> std::fmt::Debug for Handling<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Handling").finish_non_exhaustive()
    }
}
