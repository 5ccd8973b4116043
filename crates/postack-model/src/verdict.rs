//! The consumer's answer to a posting.

use std::fmt;

use serde::{Serialize, Serializer, de::DeserializeOwned};

use crate::{Processing, Timestamp};

/// OK or REJECTED, with the handler's answer. Both are final, and both commit the handler's writes.
///
/// A handler that cannot decide yet returns [`Verdict::defer`] in its place.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Verdict {
    ok: bool,
    payload: Vec<u8>,
    reason: Option<Reason>,
    pruned: bool,
    deferred_until: Option<Timestamp>,
}

/// Why postack itself, and no handler, rejected a posting.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// The consumer already holds other content under this id.
    IdConflict,
    /// The payload does not fit the handler's declared type.
    BadPayload,
    /// Its `expires_at` came first.
    Expired,
    /// The producer withdrew it before it was ever claimed.
    Cancelled,
    /// An operator ended its dead letter.
    Abandoned,
    /// The producer asked for it back, and the consumer had not acted on it.
    Recalled,
    /// An operator of the producer ended it without the consumer, which may have acted on it, or may yet.
    Forced,
    /// A reason that this version does not know. Compare [`Reason::as_str`]: a later version may name it.
    #[non_exhaustive]
    Other(String),
}

impl Verdict {
    /// Accepts the posting.
    pub fn ok(answer: impl Into<Vec<u8>>) -> Self {
        Self { ok: true, payload: answer.into(), reason: None, pruned: false, deferred_until: None }
    }

    /// Refuses the posting for good. To be tried again, return an error instead.
    pub fn rejected(answer: impl Into<Vec<u8>>) -> Self {
        Self { ok: false, ..Self::ok(answer) }
    }

    /// Accepts the posting, with an answer written as JSON.
    pub fn ok_json(answer: &impl Serialize) -> Result<Self, serde_json::Error> {
        serde_json::to_vec(answer).map(Self::ok)
    }

    /// Refuses the posting for good, with an answer written as JSON.
    pub fn rejected_json(answer: &impl Serialize) -> Result<Self, serde_json::Error> {
        serde_json::to_vec(answer).map(Self::rejected)
    }

    /// No verdict yet: the handler's writes commit, and the posting stays open until it is answered, as by
    /// `Admin::answer`. It is not handled again. Only a handler gives this: a producer never gets it as a verdict.
    pub fn defer() -> Self {
        Self::defer_until(Timestamp::MAX)
    }

    /// The same. With no answer by `time`, the posting becomes a dead letter, which can still be answered.
    pub fn defer_until(time: impl Into<Timestamp>) -> Self {
        Self { deferred_until: Some(time.into()), ..Self::rejected([]) }
    }

    /// Whether it is OK.
    pub fn is_ok(&self) -> bool {
        self.ok
    }

    /// `OK` or `REJECTED`, or `PENDING` if it [defers](Self::defer).
    pub fn processing(&self) -> Processing {
        match (self.ok, self.deferred_until) {
            (_, Some(_)) => Processing::Pending,
            (true, None) => Processing::Ok,
            (false, None) => Processing::Rejected,
        }
    }

    /// The handler's answer.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// The handler's answer, read as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, serde_json::Error> {
        serde_json::from_slice(&self.payload)
    }

    /// Set when postack itself rejected the posting. No handler's writes were committed then, with the exceptions that
    /// `docs/guarantees.md` lists, such as [`Reason::Forced`].
    pub fn reason(&self) -> Option<&Reason> {
        self.reason.as_ref()
    }

    /// Whether the consumer had pruned the answer, and remembered only the verdict.
    pub fn is_pruned(&self) -> bool {
        self.pruned
    }

    /// Set if it defers: [`Timestamp::MAX`] for no limit.
    #[doc(hidden)]
    pub fn deferred_until(&self) -> Option<Timestamp> {
        self.deferred_until
    }

    /// A rejection by postack itself.
    #[doc(hidden)]
    pub fn refusal(reason: Reason) -> Self {
        Self { reason: Some(reason), ..Self::rejected([]) }
    }

    /// The same decision and answer, without what only postack may say of a verdict.
    #[doc(hidden)]
    pub fn into_handlers_own(self) -> Self {
        Self { reason: None, pruned: false, ..self }
    }

    /// The verdict that a row or an envelope holds; none while it is pending.
    #[doc(hidden)]
    pub fn from_parts(processing: Processing, payload: Vec<u8>, reason: Option<Reason>, pruned: bool) -> Option<Self> {
        (processing != Processing::Pending).then_some(Self {
            ok: processing == Processing::Ok,
            payload,
            reason,
            pruned,
            deferred_until: None,
        })
    }

    /// Whether both can be tellings of one verdict.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        self.ok == other.ok
            && self.reason == other.reason
            && (self.pruned || other.pruned || self.payload == other.payload)
    }
}

impl Reason {
    /// The protocol's word for it.
    pub fn as_str(&self) -> &str {
        match self {
            Self::IdConflict => "id_conflict",
            Self::BadPayload => "bad_payload",
            Self::Expired => "expired",
            Self::Cancelled => "cancelled",
            Self::Abandoned => "abandoned",
            Self::Recalled => "recalled",
            Self::Forced => "forced",
            Self::Other(word) => word,
        }
    }

    /// Whether a consumer takes this rejection back when the producer shows that a handler had judged the posting.
    #[doc(hidden)]
    pub fn can_be_overruled(&self) -> bool {
        matches!(self, Self::Expired | Self::Recalled)
    }
}

impl From<&str> for Reason {
    fn from(word: &str) -> Self {
        [
            Self::IdConflict,
            Self::BadPayload,
            Self::Expired,
            Self::Cancelled,
            Self::Abandoned,
            Self::Recalled,
            Self::Forced,
        ]
        .into_iter()
        .find(|reason| reason.as_str() == word)
        .unwrap_or_else(|| Self::Other(word.to_owned()))
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl Serialize for Reason {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}
