//! A posting as its handler sees it.

use serde::de::DeserializeOwned;

use crate::{Envelope, MessageId, Metadata, Participant, Timestamp, Verdict};

/// A posting in a handler's hands.
#[derive(Clone, Debug)]
pub struct Message {
    posting: Envelope,
    attempt: u32,
    verdict: Option<Verdict>,
}

/// A payload that is not what the handler declared.
///
/// A consumer's handler that returns this error, or one that has it as a `source`, is rolled back and not retried: the
/// posting is `REJECTED` as `bad_payload`.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the payload does not fit: {0}")]
pub struct BadPayload(#[source] Misfit);

/// Shows in a chain of causes even where the [`BadPayload`] above it does not, as when `anyhow` has boxed that.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Misfit(String);

impl BadPayload {
    /// Says what is wrong with the payload.
    pub fn new(cause: impl std::fmt::Display) -> Self {
        Self(Misfit(cause.to_string()))
    }
}

impl Message {
    /// Who posted it.
    pub fn producer(&self) -> &Participant {
        &self.posting.producer
    }

    /// Who it is for.
    pub fn consumer(&self) -> &Participant {
        &self.posting.consumer
    }

    /// The other party: the producer, or in a result handler the consumer.
    pub fn peer(&self) -> &Participant {
        if self.verdict.is_some() { self.consumer() } else { self.producer() }
    }

    /// Its id. Two producers may use the same.
    pub fn id(&self) -> &MessageId {
        &self.posting.id
    }

    /// The request, byte for byte.
    pub fn payload(&self) -> &[u8] {
        &self.posting.payload
    }

    /// The request, read as JSON. In a consumer's handler, `?` on this rejects the posting as `bad_payload`.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, BadPayload> {
        serde_json::from_slice(self.payload()).map_err(BadPayload::new)
    }

    /// Its `type`.
    pub fn message_type(&self) -> Option<&str> {
        self.posting.message_type.as_deref()
    }

    /// The text that came along.
    pub fn metadata(&self) -> &Metadata {
        &self.posting.metadata
    }

    /// Its ordering key.
    pub fn key(&self) -> Option<&str> {
        self.posting.key.as_deref()
    }

    /// When it was first posted.
    pub fn inception_datum(&self) -> Option<Timestamp> {
        self.posting.inception_datum
    }

    /// Its deadline.
    pub fn expires_at(&self) -> Option<Timestamp> {
        self.posting.expires_at
    }

    /// Whether its producer had asked for it back when it was claimed. A consumer's handler sees this only after an
    /// attempt outside the database, when the handler alone can tell whether it is too late.
    pub fn is_recall_asked(&self) -> bool {
        self.posting.recall
    }

    /// How often it had been replayed when it was claimed.
    pub fn replays(&self) -> u32 {
        self.posting.replays
    }

    /// Which attempt this is, from 1.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// In a result handler, the consumer's verdict.
    pub fn verdict(&self) -> Option<&Verdict> {
        self.verdict.as_ref()
    }

    /// The same on every attempt, and on no other message: `posting:PRODUCER:ID`, or `result:PRODUCER:ID` in a result
    /// handler. Give it to whatever the handler calls outside the database.
    pub fn idempotency_key(&self) -> String {
        let kind = if self.verdict.is_some() { "result" } else { "posting" };
        format!("{kind}:{}:{}", self.producer(), self.id())
    }

    /// The same message at another attempt, for a test.
    #[must_use]
    pub fn with_attempt(self, attempt: u32) -> Self {
        Self { attempt, ..self }
    }

    /// The same message as a result handler would get it, for a test.
    #[must_use]
    pub fn with_verdict(self, verdict: Verdict) -> Self {
        Self { verdict: Some(verdict), ..self }
    }
}

impl Envelope {
    /// This posting as its handler sees it. A result handler also gets the `verdict`.
    pub fn into_message(self, attempt: u32, verdict: Option<Verdict>) -> Message {
        Message { posting: self, attempt, verdict }
    }

    /// The posting in a message.
    pub fn of(message: &Message) -> &Self {
        &message.posting
    }
}
