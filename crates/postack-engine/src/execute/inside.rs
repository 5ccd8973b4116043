//! The handlers that are lent one of our transactions, and how each goes through a batch.

use std::{marker::PhantomData, time::Instant};

use futures_util::future::BoxFuture;
use postack_model::{Message, Verdict};
use postack_store::{CallersTx, Tx};

use super::{Answer, BatchHandler, HandlerError, Transaction, sql::SqlHandler, work::Work};
use crate::{
    Outbox,
    trace::{batch_span, handler_span, traced},
};

/// A call of a handler.
pub(super) type Calling<'a, T> = BoxFuture<'a, Result<T, HandlerError>>;

/// It returns the verdicts on the first so many messages, and on at least one.
pub(super) trait Inside: Send + Sync {
    fn call<'a>(&'a self, tx: &'a Tx<'a>, outbox: &'a Outbox, work: Work<'a>) -> Calling<'a, Vec<Verdict>>;

    /// Whether a message begins only when those before it are done.
    fn goes_one_by_one(&self) -> bool {
        true
    }
}

/// A handler, and how to call it on one message.
pub(super) struct OneByOne<H, T>(pub(super) H, pub(super) CallOnce<H, T>);

pub(super) type CallOnce<H, T> = for<'a> fn(&'a H, &'a Transaction<'a>, &'a Message) -> Calling<'a, T>;

impl<H: Send + Sync, T: Answer> Inside for OneByOne<H, T> {
    fn call<'a>(&'a self, tx: &'a Tx<'a>, outbox: &'a Outbox, work: Work<'a>) -> Calling<'a, Vec<Verdict>> {
        Box::pin(async move {
            let (Self(handler, call), lent) = (self, outbox.lend(CallersTx::Handler(tx)));
            let (mut verdicts, mut bytes, began) = (Vec::with_capacity(work.messages.len()), 0, Instant::now());
            for (place, message) in work.messages.iter().enumerate() {
                if !work.may_begin(place, bytes, began) {
                    break;
                }
                let reset = async { if place == 0 { Ok(()) } else { tx.reset_session().await } };
                let handled = traced(handler_span(message), async { call(handler, &lent, message).await });
                let (reset, answer) = tokio::join!(biased; reset, handled);
                reset?;
                let verdict = answer?.into_handlers_verdict()?;
                bytes += verdict.payload().len();
                verdicts.push(verdict);
            }
            Ok(verdicts)
        })
    }
}

pub(super) struct AllAtOnce<H, T>(pub(super) H, pub(super) PhantomData<fn() -> T>);

impl<T: Answer, H: BatchHandler<T>> Inside for AllAtOnce<H, T> {
    fn goes_one_by_one(&self) -> bool {
        false
    }

    fn call<'a>(&'a self, tx: &'a Tx<'a>, outbox: &'a Outbox, work: Work<'a>) -> Calling<'a, Vec<Verdict>> {
        Box::pin(traced(batch_span(work.messages), async move {
            let answers = self.0.handle(&outbox.lend(CallersTx::Handler(tx)), work.messages).await?;
            match (answers.len(), work.messages.len()) {
                (given, wanted) if given == wanted => answers.into_iter().map(T::into_handlers_verdict).collect(),
                (given, wanted) => Err(format!("the handler returned {given} outcomes for {wanted} messages").into()),
            }
        }))
    }
}

impl Inside for SqlHandler {
    fn call<'a>(&'a self, tx: &'a Tx<'a>, _: &'a Outbox, work: Work<'a>) -> Calling<'a, Vec<Verdict>> {
        Box::pin(traced(batch_span(work.messages), self.handle(tx, work)))
    }
}
