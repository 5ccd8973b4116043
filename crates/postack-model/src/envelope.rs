//! A message as it travels.

use std::collections::BTreeMap;

use sha2::{Digest, Sha256};

use crate::{Invalid, MessageId, Participant, Reason, Side, Status, Timestamp, Trail, Verdict, limits};

/// Text that goes along with a message: `content-type`, `traceparent`, or the user's own.
pub type Metadata = BTreeMap<String, String>;

/// Which way an envelope travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// From the producer to the consumer.
    Posting,
    /// Back.
    Result,
}

/// A posting or a result.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Envelope {
    /// Who posted it.
    pub producer: Participant,
    /// Who handles it.
    pub consumer: Participant,
    /// Unique per producer.
    pub id: MessageId,
    /// As the sender knows it.
    pub status: Status,
    /// How often it was replayed.
    pub replays: u32,
    /// When it was first posted.
    pub inception_datum: Option<Timestamp>,
    /// When it was last replayed.
    pub last_datum: Option<Timestamp>,
    /// The request, or on a result the answer.
    pub payload: Vec<u8>,
    /// The sender's audit entries.
    pub audit: Trail,
    /// A name to route on.
    pub message_type: Option<String>,
    /// Text that goes along.
    pub metadata: Metadata,
    /// The producer's digest of the posting's content.
    pub digest: Option<String>,
    /// Why postack itself rejected it.
    pub reason: Option<Reason>,
    /// Postings with one key are handled in order.
    pub key: Option<String>,
    /// It is not published earlier.
    pub not_before: Option<Timestamp>,
    /// No handler attempt begins later.
    pub expires_at: Option<Timestamp>,
    /// On a result: the consumer no longer has the answer.
    pub result_pruned: bool,
    /// On a posting: its producer asks that it be withdrawn.
    pub recall: bool,
    /// On a `PENDING` result: the handler has written, and the verdict comes later.
    pub deferred: bool,
    /// On a `PENDING` result: the code of why the posting waits at its consumer.
    pub waiting: Option<String>,
}

impl Kind {
    /// The stream that carries this kind.
    pub fn stream(self) -> &'static str {
        match self {
            Self::Posting => "POSTINGS",
            Self::Result => "RESULTS",
        }
    }

    /// What `side` publishes.
    pub fn sent_by(side: Side) -> Self {
        match side {
            Side::Outbox => Self::Posting,
            Side::Inbox => Self::Result,
        }
    }

    /// What `side` reads.
    pub fn read_by(side: Side) -> Self {
        match side {
            Side::Outbox => Self::Result,
            Side::Inbox => Self::Posting,
        }
    }

    /// The subject from `sender` to `reader`. The sender comes last, so that broker permissions can vouch for it.
    pub fn subject(self, reader: &str, sender: &str) -> String {
        format!("{}.{reader}.{sender}", self.stream())
    }
}

impl Envelope {
    /// The least that a posting needs.
    pub fn new(producer: Participant, consumer: Participant, id: MessageId) -> Self {
        Self {
            producer,
            consumer,
            id,
            status: Status::default(),
            replays: 0,
            inception_datum: None,
            last_datum: None,
            payload: Vec::new(),
            audit: Trail::default(),
            message_type: None,
            metadata: Metadata::new(),
            digest: None,
            reason: None,
            key: None,
            not_before: None,
            expires_at: None,
            result_pruned: false,
            recall: false,
            deferred: false,
            waiting: None,
        }
    }

    /// Its reader and its sender when it travels as `kind`.
    pub fn route(&self, kind: Kind) -> (&Participant, &Participant) {
        match kind {
            Kind::Posting => (&self.consumer, &self.producer),
            Kind::Result => (&self.producer, &self.consumer),
        }
    }

    /// The other party, as seen from `side`.
    pub fn peer(&self, side: Side) -> &Participant {
        self.route(Kind::sent_by(side)).0
    }

    /// The verdict that this result carries; none if it is `PENDING`.
    pub fn verdict(&self) -> Option<Verdict> {
        Verdict::from_parts(self.status.processing, self.payload.clone(), self.reason.clone(), self.result_pruned)
    }

    /// Which replay this result answers, 0 being the original. None if it repeats neither `replays` nor `last_datum`,
    /// as a minimal participant's does not: it is then taken to answer the latest.
    pub fn answered_copy(&self) -> Option<u32> {
        (self.replays > 0 || self.last_datum.is_some()).then_some(self.replays)
    }

    /// The result for this posting: `PENDING` if there is no verdict.
    pub fn answer(&self, verdict: Option<&Verdict>, audit: Trail) -> Self {
        let trace = self.metadata.iter().filter(|(name, _)| matches!(name.as_str(), "traceparent" | "tracestate"));
        Self {
            status: Status::new(crate::Ack::AckedPosting, verdict.map(Verdict::processing).unwrap_or_default()),
            replays: self.replays,
            inception_datum: self.inception_datum,
            last_datum: self.last_datum,
            payload: verdict.map(|verdict| verdict.payload().to_vec()).unwrap_or_default(),
            audit,
            message_type: self.message_type.clone(),
            metadata: trace.map(|(name, value)| (name.clone(), value.clone())).collect(),
            digest: self.digest.clone(),
            reason: verdict.and_then(Verdict::reason).cloned(),
            result_pruned: verdict.is_some_and(Verdict::is_pruned),
            recall: self.recall && verdict.is_none(),
            ..Self::new(self.producer.clone(), self.consumer.clone(), self.id.clone())
        }
    }

    /// 128 bits of SHA-256 over the content, in hex. The SQL function `content_digest` computes the same.
    pub fn content_digest(&self) -> String {
        let mut hash = Sha256::new();
        for label in [Some(self.consumer.as_str()), self.message_type.as_deref(), self.key.as_deref()] {
            hash.update(label.unwrap_or_default());
            hash.update("\n");
        }
        hash.update(&self.payload);
        format!("{:032x}", hash.finalize().iter().take(16).fold(0, |bits, &byte| bits << 8 | u128::from(byte)))
    }
}

pub(crate) fn check_metadata(metadata: &Metadata) -> Result<(), Invalid> {
    let texts = || metadata.iter().flat_map(|(name, value)| [name, value]);
    let size: usize = texts().map(String::len).sum();
    if size > limits::METADATA {
        return Err(Invalid(format!("the metadata has {size} bytes: the limit is {}", limits::METADATA)));
    }
    if texts().any(|text| text.contains('\0')) {
        return Err(Invalid("the metadata holds a NUL character".into()));
    }
    Ok(())
}
