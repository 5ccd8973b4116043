//! A request that is about to be posted.

use serde::Serialize;

use crate::{
    Envelope, Invalid, Message, MessageId, Metadata, Participant, Timestamp, envelope::check_metadata,
    names::check_label,
};

/// A request for a consumer. It is checked when it is posted.
#[derive(Clone, Debug)]
#[must_use]
pub struct Posting {
    consumer: String,
    id: Option<String>,
    payload: Vec<u8>,
    message_type: Option<String>,
    metadata: Metadata,
    key: Option<String>,
    not_before: Option<Timestamp>,
    expires_at: Option<Timestamp>,
}

impl Posting {
    /// An empty posting to `consumer`.
    pub fn to(consumer: impl AsRef<str>) -> Self {
        Self {
            consumer: consumer.as_ref().to_owned(),
            id: None,
            payload: Vec::new(),
            message_type: None,
            metadata: Metadata::new(),
            key: None,
            not_before: None,
            expires_at: None,
        }
    }

    /// Its id, unique per producer. Posting the same id and content again does nothing. Default: a UUIDv7.
    pub fn id(self, id: impl AsRef<str>) -> Self {
        Self { id: Some(id.as_ref().to_owned()), ..self }
    }

    /// Any bytes. They are delivered as they are.
    pub fn payload(self, payload: impl Into<Vec<u8>>) -> Self {
        Self { payload: payload.into(), ..self }
    }

    /// `value` as a JSON payload, with a `content-type` to say so.
    pub fn json<T: Serialize + ?Sized>(self, value: &T) -> Result<Self, serde_json::Error> {
        Ok(self.payload(serde_json::to_vec(value)?).metadata("content-type", "application/json"))
    }

    /// Its `type`: a name for the consumer to route on.
    pub fn message_type(self, name: impl Into<String>) -> Self {
        Self { message_type: Some(name.into()), ..self }
    }

    /// Adds an entry to its metadata, which holds up to 8 KiB.
    pub fn metadata(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.metadata.insert(name.into(), value.into());
        self
    }

    /// Postings to one consumer with the same key are handled one at a time, in the order posted.
    pub fn key(self, key: impl Into<String>) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    /// It is not published before `time`, by the producer's database.
    pub fn not_before(self, time: impl Into<Timestamp>) -> Self {
        Self { not_before: Some(time.into()), ..self }
    }

    /// It is `REJECTED` as `expired` unless its handler begins before `time`, by the consumer's database.
    pub fn expires_at(self, time: impl Into<Timestamp>) -> Self {
        Self { expires_at: Some(time.into()), ..self }
    }

    /// The message that a handler would get if `producer` posted this. It lets a test call a handler's logic without
    /// any server.
    ///
    /// ```
    /// # use postack_model::{Posting, Verdict};
    /// let posting = Posting::to("bank").id("order-17").json(&60)?.into_message("shop")?;
    /// assert_eq!((posting.json::<i64>()?, posting.attempt()), (60, 1));
    ///
    /// let result = posting.with_verdict(Verdict::ok_json(&["charged"])?).with_attempt(2);
    /// assert_eq!((result.idempotency_key().as_str(), result.attempt()), ("result:shop:order-17", 2));
    /// assert_eq!(result.verdict(), Some(&Verdict::ok(r#"["charged"]"#)));
    /// # Ok::<_, Box<dyn std::error::Error>>(())
    /// ```
    pub fn into_message(self, producer: &str) -> Result<Message, Invalid> {
        Ok(Envelope::seal(self, &producer.parse()?)?.into_message(1, None))
    }
}

impl Envelope {
    /// Checks the posting, and gives it an id and a digest.
    pub fn seal(posting: Posting, producer: &Participant) -> Result<Self, Invalid> {
        let id = posting.id.map_or_else(|| Ok(MessageId::generate()), |id| id.parse())?;
        for (field, label) in [("type", &posting.message_type), ("key", &posting.key)] {
            label.as_deref().map_or(Ok(()), |label| check_label(field, label))?;
        }
        check_metadata(&posting.metadata)?;
        let envelope = Self {
            payload: posting.payload,
            message_type: posting.message_type,
            metadata: posting.metadata,
            key: posting.key,
            not_before: posting.not_before,
            expires_at: posting.expires_at,
            ..Self::new(producer.clone(), posting.consumer.parse()?, id)
        };
        Ok(Self { digest: Some(envelope.content_digest()), ..envelope })
    }
}
