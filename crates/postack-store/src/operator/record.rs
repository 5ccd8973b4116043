//! A stored message, as an operator sees it.

use postack_model::{
    AuditEntry, Delivery, MessageId, Metadata, Participant, Reason, Result, Side, Status, Timestamp, Verdict,
};
use serde::Serialize;

use super::{Cursor, Waiting, json};
use crate::{MessageKey, rows::Columns};

/// A message's two parties.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Header {
    /// Who posted it.
    pub producer: Participant,
    /// Who handles it.
    pub consumer: Participant,
}

/// Where a message stands: one line of a list.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// Whether this participant posted it or received it.
    pub side: Side,
    /// Its parties.
    pub header: Header,
    /// Its id.
    pub id: MessageId,
    /// Its `type`.
    #[serde(rename = "type")]
    pub message_type: Option<String>,
    /// Its ordering key.
    pub key: Option<String>,
    /// Its statuses.
    pub status: Status,
    /// Why postack itself rejected it.
    pub reason: Option<Reason>,
    /// What this participant is doing about it. In the outbox, once it is settled, that is its result handler.
    pub delivery: Delivery,
    /// How often it was replayed.
    pub replays: u32,
    /// Attempts of its handler.
    pub attempts: u32,
    /// Retries of its publish.
    pub retry_count: u32,
    /// When it was first posted.
    pub inception_datum: Timestamp,
    /// When it was last replayed.
    pub last_datum: Timestamp,
    /// When this participant published it, or its result.
    pub published_at: Option<Timestamp>,
    /// When this participant stored its verdict.
    pub settled_at: Option<Timestamp>,
    /// When it is tried again.
    pub next_retry_at: Option<Timestamp>,
    /// Why it last failed.
    pub last_error: Option<String>,
    /// When its handler deferred it, or in the outbox when the consumer said so.
    pub deferred_at: Option<Timestamp>,
    /// When its producer asked for it back, or in the inbox when that request came.
    pub recall_asked_at: Option<Timestamp>,
    /// Why it is not finished.
    pub waiting: Option<Waiting>,
}

/// A whole message. As JSON it has the envelope's field names, and the answer as `result` or `result_base64`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Record {
    /// Where it stands.
    #[serde(flatten)]
    pub summary: Summary,
    /// The text that came along.
    pub metadata: Metadata,
    /// The producer's digest of its content.
    pub digest: Option<String>,
    /// It is not published earlier.
    pub not_before: Option<Timestamp>,
    /// Its deadline.
    pub expires_at: Option<Timestamp>,
    /// The request.
    #[serde(flatten, serialize_with = "json::payload")]
    pub payload: Vec<u8>,
    /// The verdict and the answer, once it is settled.
    #[serde(flatten, serialize_with = "json::result")]
    pub verdict: Option<Verdict>,
    /// Both sides' entries, oldest first.
    pub audit: Vec<AuditEntry>,
}

pub(super) const SUMMARY: &str = "
    m.id, m.peer, m.message_type, m.order_key, m.ack, m.processing, m.reason,
    {schema}.delivery(m.step, m.lease, m.last_error) AS delivery, m.replays, m.attempts, m.retry_count,
    m.inception_datum, m.last_datum, m.published_at, m.settled_at, m.due_at, m.last_error, m.deferred_at,
    coalesce(m.recall_asked_at, (
        SELECT r.asked_at FROM {schema}.recalls AS r WHERE r.side = {side} AND r.id = m.id AND r.peer = m.peer
    ))";

impl Summary {
    /// The other party.
    pub fn peer(&self) -> &Participant {
        if self.side == Side::Outbox { &self.header.consumer } else { &self.header.producer }
    }

    /// Where a list goes on after this message.
    pub fn cursor(&self) -> Cursor {
        Cursor { at: self.settled_at.unwrap_or(self.inception_datum), side: self.side, key: self.message_key() }
    }

    pub(super) fn message_key(&self) -> MessageKey {
        MessageKey { id: self.id.clone(), peer: self.peer().clone() }
    }

    pub(super) fn read(row: &mut Columns, me: &Participant, side: Side) -> Result<Self> {
        let MessageKey { id, peer } = row.key()?;
        let (producer, consumer) = if side == Side::Outbox { (me.clone(), peer) } else { (peer, me.clone()) };
        let summary = Self {
            side,
            header: Header { producer, consumer },
            id,
            message_type: row.get()?,
            key: row.get()?,
            status: Status::new(row.parse()?, row.parse()?),
            reason: row.get::<Option<&str>>()?.map(Reason::from),
            delivery: row.parse()?,
            replays: row.count()?,
            attempts: row.count()?,
            retry_count: row.count()?,
            inception_datum: row.time()?,
            last_datum: row.time()?,
            published_at: row.maybe_time()?,
            settled_at: row.maybe_time()?,
            next_retry_at: row.maybe_time()?,
            last_error: row.get()?,
            deferred_at: row.maybe_time()?,
            recall_asked_at: row.maybe_time()?,
            waiting: None,
        };
        Ok(Self { next_retry_at: summary.next_retry_at.filter(|_| summary.delivery == Delivery::Failed), ..summary })
    }
}

impl Record {
    /// Reads [`SUMMARY`], `{message}` and `peer_trail`.
    pub(super) fn read(row: &mut Columns, me: &Participant, side: Side) -> Result<Self> {
        let summary = Summary::read(row, me, side)?;
        let ((posting, verdict), theirs) = (row.stored(me, side)?, row.trail()?);
        let (first, second) = if side == Side::Outbox { (&posting.audit, &theirs) } else { (&theirs, &posting.audit) };
        let mut audit: Vec<_> = first.entries().chain(second.entries()).collect();
        audit.sort_by_key(|entry| entry.at);
        Ok(Self {
            summary,
            metadata: posting.metadata,
            digest: posting.digest,
            not_before: posting.not_before,
            expires_at: posting.expires_at,
            payload: posting.payload,
            verdict,
            audit,
        })
    }
}
