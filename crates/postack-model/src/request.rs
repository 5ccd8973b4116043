//! Requests whose payload, answer and refusal have Rust types.

use std::{fmt, ops::Deref};

use serde::{Serialize, de::DeserializeOwned};

use crate::{BadPayload, Message, Posting, Verdict};

/// A payload that knows its posting's `type`, and what comes back. All three travel as JSON.
///
/// ```
/// # use postack_model::{Posting, Reply, Request, Verdict};
/// # use serde::{Deserialize, Serialize};
/// #[derive(Serialize, Deserialize)]
/// struct Charge {
///     amount: i64,
/// }
///
/// impl Request for Charge {
///     const TYPE: &str = "charge";
///     type Answer = i64;
///     type Refusal = String;
/// }
///
/// let posting = Posting::to("bank").request(&Charge { amount: 12 })?.into_message("shop")?;
/// assert_eq!((posting.message_type(), posting.typed::<Charge>()?.amount), (Some("charge"), 12));
/// assert_eq!(Verdict::ok("88").reply::<Charge>()?, Reply::Ok(88));
/// # Ok::<_, Box<dyn std::error::Error>>(())
/// ```
pub trait Request: Serialize + DeserializeOwned + Send + Sync + 'static {
    /// The `type` of its postings.
    const TYPE: &'static str;
    /// What comes with `OK`.
    type Answer: Serialize + DeserializeOwned + Send + 'static;
    /// What comes with a handler's `REJECTED`.
    type Refusal: Serialize + DeserializeOwned + Send + 'static;
}

/// A posting whose payload has been read. It derefs to the request.
#[derive(Clone, Debug)]
pub struct Typed<R> {
    request: R,
    message: Message,
}

/// The verdict on a [`Request`].
pub enum Reply<R: Request> {
    /// The handler accepted it.
    Ok(R::Answer),
    /// The handler refused it.
    Rejected(R::Refusal),
    /// A verdict with neither. A producer gets this if postack itself [rejected](Verdict::reason) the posting, or if the
    /// answer was [pruned](Verdict::is_pruned). A handler returns it to [defer](Verdict::defer).
    Untyped(Verdict),
}

impl Posting {
    /// `request` as a JSON payload, with its `type`.
    pub fn request<R: Request>(self, request: &R) -> Result<Self, serde_json::Error> {
        self.message_type(R::TYPE).json(request)
    }
}

impl Message {
    /// This message with its payload read as `R`.
    pub fn typed<R: Request>(&self) -> Result<Typed<R>, BadPayload> {
        Ok(Typed { request: self.json()?, message: self.clone() })
    }
}

impl Verdict {
    /// This verdict with its answer read as that to `R`.
    pub fn reply<R: Request>(&self) -> Result<Reply<R>, serde_json::Error> {
        match self.is_ok() {
            _ if self.reason().is_some() || self.is_pruned() || self.deferred_until().is_some() => {
                Ok(Reply::Untyped(self.clone()))
            }
            true => self.json().map(Reply::Ok),
            false => self.json().map(Reply::Rejected),
        }
    }
}

impl<R> Typed<R> {
    /// The rest of the posting: its producer, id, attempt and so on.
    pub fn message(&self) -> &Message {
        &self.message
    }
}

impl<R> Deref for Typed<R> {
    type Target = R;

    fn deref(&self) -> &R {
        &self.request
    }
}

impl<R: Request> Reply<R> {
    /// The same with its answer written as JSON, as `Admin::answer` takes it.
    pub fn into_verdict(self) -> Result<Verdict, serde_json::Error> {
        match self {
            Self::Ok(answer) => Verdict::ok_json(&answer),
            Self::Rejected(refusal) => Verdict::rejected_json(&refusal),
            Self::Untyped(verdict) => Ok(verdict),
        }
    }
}

// Deriving these two would ask them of the request too.

impl<R: Request<Answer: fmt::Debug, Refusal: fmt::Debug>> fmt::Debug for Reply<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, value): (_, &dyn fmt::Debug) = match self {
            Self::Ok(answer) => ("Ok", answer),
            Self::Rejected(refusal) => ("Rejected", refusal),
            Self::Untyped(verdict) => ("Untyped", verdict),
        };
        f.debug_tuple(name).field(value).finish()
    }
}

impl<R: Request<Answer: PartialEq, Refusal: PartialEq>> PartialEq for Reply<R> {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Ok(a), Self::Ok(b)) => a == b,
            (Self::Rejected(a), Self::Rejected(b)) => a == b,
            (Self::Untyped(a), Self::Untyped(b)) => a == b,
            _ => false,
        }
    }
}
