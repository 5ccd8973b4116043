//! What a handler can return, and what it is then given.

use std::borrow::Borrow;

use postack_model::{BadPayload, Message, Reply, Request, Typed, Verdict};

use super::HandlerError;

/// What a handler returns: a [`Verdict`] on a posting, a [`Reply`] to a typed request, or `()` on a result.
pub trait Answer: sealed::Sealed + Send + 'static {
    /// What such a handler takes: the [`Message`], or for a reply the [`Typed`] request.
    type Input: Send + Sync + 'static;

    #[doc(hidden)]
    fn input(message: &Message) -> Result<impl Borrow<Self::Input> + Send + Sync, BadPayload>;

    #[doc(hidden)]
    fn into_handlers_verdict(self) -> Result<Verdict, HandlerError>;
}

mod sealed {
    pub trait Sealed {}
}

impl sealed::Sealed for Verdict {}
impl sealed::Sealed for () {}
impl<R: Request> sealed::Sealed for Reply<R> {}

impl Answer for Verdict {
    type Input = Message;

    fn input(message: &Message) -> Result<impl Borrow<Message> + Send + Sync, BadPayload> {
        Ok(message)
    }

    /// A handler may pass on a verdict that it got for another posting. That one's `reason` would promise that this
    /// handler wrote nothing.
    fn into_handlers_verdict(self) -> Result<Verdict, HandlerError> {
        Ok(self.into_handlers_own())
    }
}

impl Answer for () {
    type Input = Message;

    fn input(message: &Message) -> Result<impl Borrow<Message> + Send + Sync, BadPayload> {
        Ok(message)
    }

    fn into_handlers_verdict(self) -> Result<Verdict, HandlerError> {
        Ok(Verdict::ok([]))
    }
}

impl<R: Request> Answer for Reply<R> {
    type Input = Typed<R>;

    fn input(message: &Message) -> Result<impl Borrow<Typed<R>> + Send + Sync, BadPayload> {
        message.typed()
    }

    fn into_handlers_verdict(self) -> Result<Verdict, HandlerError> {
        self.into_verdict()?.into_handlers_verdict()
    }
}
