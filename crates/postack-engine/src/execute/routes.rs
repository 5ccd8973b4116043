//! The kinds of handler, and which one a message gets.

use std::{
    collections::HashMap,
    marker::PhantomData,
    time::{Duration, Instant},
};

use futures_util::future::BoxFuture;
use postack_model::{Error, ErrorKind, Message, Result, Verdict};
use postack_store::queue::Queue;

use super::{BatchHandler, Handler, HandlerError, Transaction, sql::SqlHandler, work::Work};
use crate::{
    Settings,
    trace::{batch_span, handler_span, traced},
};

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
///
/// It can have its own batch size, time-out and attempts, in place of those in the `Config`.
pub struct Handling<T = Verdict>(Kind, Terms, PhantomData<fn() -> T>);

#[derive(Default)]
struct Terms {
    batch: Option<usize>,
    timeout: Option<Duration>,
    max_attempts: Option<u32>,
}

enum Kind {
    Ready(Call),
    /// A function to be looked up at the start.
    Sql(String),
}

/// A handler with a transaction. It returns the verdicts on the first so many messages, and on at least one.
pub(super) trait Inside: Send + Sync {
    fn call<'a>(&'a self, tx: &'a Transaction<'a>, work: Work<'a>)
    -> BoxFuture<'a, Result<Vec<Verdict>, HandlerError>>;

    /// Whether a message begins only when those before it are done.
    fn goes_one_by_one(&self) -> bool {
        true
    }
}

pub(super) type Outside = dyn Fn(Message) -> BoxFuture<'static, Result<Verdict, HandlerError>> + Send + Sync;

/// A handler, and the terms on which it runs.
pub(super) struct Route {
    pub(super) call: Call,
    /// Its place among the routes.
    pub(super) number: usize,
    pub(super) batch: usize,
    pub(super) timeout: Duration,
    pub(super) max_attempts: u32,
}

pub(super) enum Call {
    Inside(Box<dyn Inside>),
    Outside(Box<Outside>),
}

impl<T: Answer> Handling<T> {
    /// A handler that takes as many messages at once as `Config::batch` allows.
    pub fn batch(handler: impl BatchHandler<T>) -> Self {
        Self::inside(AllAtOnce(handler, PhantomData))
    }

    /// A handler that acts outside the database. It holds no transaction or connection, and runs at least once: pass
    /// [`Message::idempotency_key`] on to whatever it calls.
    pub fn external<F, Fut>(handler: F) -> Self
    where
        F: Fn(Message) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<T, HandlerError>> + Send + 'static,
    {
        let call = Call::Outside(Box::new(move |message| {
            let span = handler_span(&message);
            let work = span.in_scope(|| handler(message));
            Box::pin(traced(span, async { work.await.map(T::into_verdict) }))
        }));
        Self(Kind::Ready(call), Terms::default(), PhantomData)
    }

    /// The SQL function `SCHEMA.NAME(producer text, id text, payload P [, message jsonb], OUT ok boolean, OUT result R)`,
    /// where `P` and `R` are `bytea`, `text` or `jsonb`. As a result handler it gets the consumer's name and answer, and
    /// may return nothing.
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

    fn inside(handler: impl Inside + 'static) -> Self {
        Self(Kind::Ready(Call::Inside(Box::new(handler))), Terms::default(), PhantomData)
    }
}

impl<H: Handler> From<H> for Handling {
    fn from(handler: H) -> Self {
        Self::inside(OneByOne(handler, PhantomData))
    }
}

impl<H: Handler<()>> From<H> for Handling<()> {
    fn from(handler: H) -> Self {
        Self::inside(OneByOne(handler, PhantomData))
    }
}

struct OneByOne<H, T>(H, PhantomData<fn() -> T>);

impl<T: Answer, H: Handler<T>> Inside for OneByOne<H, T> {
    fn call<'a>(
        &'a self,
        tx: &'a Transaction<'a>,
        work: Work<'a>,
    ) -> BoxFuture<'a, Result<Vec<Verdict>, HandlerError>> {
        Box::pin(async move {
            let (mut verdicts, mut bytes, began) = (Vec::with_capacity(work.messages.len()), 0, Instant::now());
            for (place, message) in work.messages.iter().enumerate() {
                if !work.may_begin(place, bytes, began) {
                    break;
                }
                let reset = async { if place == 0 { Ok(()) } else { tx.tx.reset_session().await } };
                let handled = traced(handler_span(message), async { self.0.handle(tx, message).await });
                let (reset, answer) = tokio::join!(biased; reset, handled);
                reset?;
                let verdict = answer?.into_verdict();
                bytes += verdict.payload().len();
                verdicts.push(verdict);
            }
            Ok(verdicts)
        })
    }
}

struct AllAtOnce<H, T>(H, PhantomData<fn() -> T>);

impl<T: Answer, H: BatchHandler<T>> Inside for AllAtOnce<H, T> {
    fn goes_one_by_one(&self) -> bool {
        false
    }

    fn call<'a>(
        &'a self,
        tx: &'a Transaction<'a>,
        work: Work<'a>,
    ) -> BoxFuture<'a, Result<Vec<Verdict>, HandlerError>> {
        Box::pin(traced(batch_span(work.messages), async move {
            let (answers, wanted) = (self.0.handle(tx, work.messages).await?, work.messages.len());
            if answers.len() != wanted {
                return Err(HandlerError::new(format!(
                    "the handler returned {} outcomes for {wanted} messages",
                    answers.len()
                )));
            }
            Ok(answers.into_iter().map(T::into_verdict).collect())
        }))
    }
}

impl Inside for SqlHandler {
    fn call<'a>(
        &'a self,
        tx: &'a Transaction<'a>,
        work: Work<'a>,
    ) -> BoxFuture<'a, Result<Vec<Verdict>, HandlerError>> {
        Box::pin(traced(batch_span(work.messages), self.handle(tx, work)))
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
    /// The longest time-out that any of these handlers has of its own.
    pub fn longest_timeout<'a, T: 'a>(handlers: impl Iterator<Item = &'a Handling<T>>) -> Duration {
        handlers.filter_map(|handling| handling.1.timeout).max().unwrap_or_default()
    }

    /// Makes `handling` the handler for messages of this type, or for all that have no other.
    pub async fn add<T>(
        &mut self,
        name: Option<String>,
        handling: Handling<T>,
        queue: &Queue,
        settings: &Settings,
    ) -> Result<()> {
        let Handling(kind, terms, _) = handling;
        let (batch, max_attempts) =
            (terms.batch.unwrap_or(settings.batch), terms.max_attempts.unwrap_or(settings.max_attempts));
        let timeout = terms.timeout.unwrap_or(settings.handler_timeout);
        let refuse = |why: &str| Err(Error::new(ErrorKind::Invalid, format!("a handler's own {why}")));
        if !(1..=10_000).contains(&batch) {
            return refuse("batch must be from 1 to 10000");
        } else if max_attempts == 0 {
            return refuse("attempts must be at least 1");
        } else if !(Duration::from_millis(1)..=queue.handler_timeout()).contains(&timeout) {
            return refuse("time-out must be from 1ms to 365d, and a result handler's no longer than handler-timeout");
        }
        let call = match kind {
            Kind::Ready(call) => call,
            Kind::Sql(name) => Call::Inside(Box::new(SqlHandler::find(queue, name, settings.start_timeout).await?)),
        };
        let batch = if matches!(call, Call::Inside(_)) { batch } else { 1 };
        let route = Route { call, number: self.routes.len(), batch, timeout, max_attempts };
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

    pub(super) fn batch_sizes(&self) -> Vec<usize> {
        self.routes.iter().map(|route| route.batch).collect()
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
