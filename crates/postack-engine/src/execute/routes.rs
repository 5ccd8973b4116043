//! The kinds of handler, and which one a message gets.

use std::{collections::HashMap, marker::PhantomData, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use postack_model::{Message, Result, Verdict};
use postack_store::queue::Queue;
use tracing::Instrument;

use super::{BatchHandler, Handler, HandlerError, Transaction, sql::SqlHandler};
use crate::trace::handler_span;

/// What a handler returns: a [`Verdict`] on a posting, or `()` on a result.
pub trait Answer: sealed::IntoVerdict + Send + 'static {}

impl Answer for Verdict {}
impl Answer for () {}

mod sealed {
    use postack_model::Verdict;

    pub trait IntoVerdict {
        fn into_verdict(self) -> Verdict;
    }

    /// A handler may pass on a verdict that it got for another posting. That one's `reason` would promise that this
    /// handler wrote nothing.
    impl IntoVerdict for Verdict {
        fn into_verdict(self) -> Verdict {
            self.into_handlers_own()
        }
    }

    impl IntoVerdict for () {
        fn into_verdict(self) -> Verdict {
            Verdict::ok([])
        }
    }
}

/// A handler of any kind. A [`Handler`] converts into one.
pub struct Handling<T = Verdict>(Kind, PhantomData<fn() -> T>);

enum Kind {
    Ready(Route),
    /// A function to be looked up at the start.
    Sql(String),
}

type Verdicts<'a> = BoxFuture<'a, Result<Vec<Verdict>, HandlerError>>;
type Inside = dyn for<'a> Fn(&'a Transaction<'a>, &'a [Message]) -> Verdicts<'a> + Send + Sync;
pub(super) type Outside = dyn Fn(Message) -> BoxFuture<'static, Result<Verdict, HandlerError>> + Send + Sync;

pub(super) enum Route {
    Inside(Box<Inside>),
    Outside(Box<Outside>),
}

impl<T: Answer> Handling<T> {
    /// A handler that takes as many messages at once as `Config::batch` allows.
    pub fn batch(handler: impl BatchHandler<T>) -> Self {
        Self(Kind::Ready(Route::batch(handler)), PhantomData)
    }

    /// A handler that acts outside the database. It holds no transaction or connection, and runs at least once: pass
    /// [`Message::idempotency_key`] on to whatever it calls.
    pub fn external<F, Fut>(handler: F) -> Self
    where
        F: Fn(Message) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, HandlerError>> + Send + 'static,
    {
        let route = Route::Outside(Box::new(move |message| {
            let span = handler_span(&message);
            let work = span.in_scope(|| handler(message));
            Box::pin(async { work.await.map(T::into_verdict) }.instrument(span))
        }));
        Self(Kind::Ready(route), PhantomData)
    }

    /// The SQL function `SCHEMA.NAME(producer text, id text, payload P [, message jsonb], OUT ok boolean, OUT result R)`,
    /// where `P` and `R` are `bytea`, `text` or `jsonb`. As a result handler it gets the consumer's name and answer, and
    /// may return nothing.
    pub fn sql(function: impl Into<String>) -> Self {
        Self(Kind::Sql(function.into()), PhantomData)
    }
}

impl<H: Handler> From<H> for Handling {
    fn from(handler: H) -> Self {
        Self::batch(OneByOne(handler))
    }
}

impl<H: Handler<()>> From<H> for Handling<()> {
    fn from(handler: H) -> Self {
        Self::batch(OneByOne(handler))
    }
}

struct OneByOne<H>(H);

impl<T: Answer, H: Handler<T>> BatchHandler<T> for OneByOne<H> {
    async fn handle(&self, tx: &Transaction<'_>, messages: &[Message]) -> Result<Vec<T>, HandlerError> {
        // A batch of one has its span already.
        if let [message] = messages {
            return Ok(vec![self.0.handle(tx, message).await?]);
        }
        let mut answers = Vec::with_capacity(messages.len());
        for message in messages {
            let is_first = answers.is_empty();
            let reset = async { if is_first { Ok(()) } else { tx.tx.reset_session().await } };
            let work = async { self.0.handle(tx, message).await }.instrument(handler_span(message));
            let (reset, answer) = tokio::join!(biased; reset, work);
            reset?;
            answers.push(answer?);
        }
        Ok(answers)
    }
}

impl Route {
    fn batch<T: Answer>(handler: impl BatchHandler<T>) -> Self {
        let handler = Arc::new(handler);
        Self::Inside(Box::new(move |tx, messages| {
            let handler = handler.clone();
            let span = if let [message] = messages { handler_span(message) } else { tracing::Span::none() };
            let work =
                async move { Ok(handler.handle(tx, messages).await?.into_iter().map(T::into_verdict).collect()) };
            Box::pin(work.instrument(span))
        }))
    }
}

/// Handlers by `type`.
#[derive(Default)]
pub struct Routes {
    by_type: HashMap<String, usize>,
    fallback: Option<usize>,
    routes: Vec<Route>,
}

impl Routes {
    /// Makes `handling` the handler for messages of this type, or for all that have no other. Looking up an SQL
    /// function waits up to `patience` for the database.
    pub async fn add<T>(
        &mut self,
        name: Option<String>,
        handling: Handling<T>,
        queue: &Queue,
        patience: Duration,
    ) -> Result<()> {
        let route = match handling.0 {
            Kind::Ready(route) => route,
            Kind::Sql(function) => Route::batch(SqlHandler::find(queue, function, patience).await?),
        };
        match name {
            Some(name) => drop(self.by_type.insert(name, self.routes.len())),
            None => self.fallback = Some(self.routes.len()),
        }
        self.routes.push(route);
        Ok(())
    }

    /// Whether there is no handler at all.
    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    pub(super) fn find(&self, message: &Message) -> Option<&Route> {
        let by_type = message.message_type().and_then(|name| self.by_type.get(name));
        self.routes.get(*by_type.or(self.fallback.as_ref())?)
    }
}

impl<T> std::fmt::Debug for Handling<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Handling").finish_non_exhaustive()
    }
}
