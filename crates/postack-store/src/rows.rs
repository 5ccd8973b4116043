//! From rows to the model's types.

use std::{str::FromStr, time::SystemTime};

use postack_model::{
    Envelope, Error, ErrorKind, Invalid, MessageId, Metadata, Participant, Result, Side, Status, Timestamp, Trail,
    Verdict,
};
use tokio_postgres::{Row, types::FromSql};

/// Names a message within one side. Statements take their rows in this order, so that two never deadlock.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageKey {
    /// Its id.
    pub id: MessageId,
    /// The other party.
    pub peer: Participant,
}

impl MessageKey {
    /// The key of `envelope` on `side`.
    pub fn of(envelope: &Envelope, side: Side) -> Self {
        Self { id: envelope.id.clone(), peer: envelope.peer(side).clone() }
    }
}

/// The number under which rows were claimed. It is the fence: a step can be finished only under its latest lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lease(pub(crate) i64);

impl Lease {
    /// A number that no other claim has. It is negative, because workers' leases count up from one.
    pub fn generate() -> Self {
        Self(fastrand::i64(..0))
    }
}

/// Puts a batch in key order, and returns its ids and peers as parameters.
pub(crate) fn in_key_order<T>(batch: &mut [T], key: impl Fn(&T) -> &MessageKey) -> (Vec<String>, Vec<String>) {
    batch.sort_by(|a, b| key(a).cmp(key(b)));
    batch.iter().map(|item| (key(item).id.as_str().to_owned(), key(item).peer.as_str().to_owned())).unzip()
}

pub(crate) fn metadata_text(metadata: &Metadata) -> Option<String> {
    Some(metadata).filter(|map| !map.is_empty()).and_then(|map| serde_json::to_string(map).ok())
}

/// Reads a row from left to right, and never panics on what it finds.
pub(crate) struct Columns<'a> {
    row: &'a Row,
    next: usize,
}

/// Reads every row with `read`.
pub(crate) fn read_all<T>(rows: &[Row], mut read: impl FnMut(&mut Columns) -> Result<T>) -> Result<Vec<T>> {
    rows.iter().map(|row| read(&mut Columns { row, next: 0 })).collect()
}

/// Reads the first row, if there is one.
pub(crate) fn read_first<T>(rows: &[Row], read: impl FnOnce(&mut Columns) -> Result<T>) -> Result<Option<T>> {
    rows.first().map(|row| read(&mut Columns { row, next: 0 })).transpose()
}

impl<'a> Columns<'a> {
    pub(crate) fn get<T: FromSql<'a>>(&mut self) -> Result<T> {
        self.next += 1;
        self.row.try_get(self.next - 1).map_err(unreadable)
    }

    pub(crate) fn parse<T: FromStr<Err = Invalid>>(&mut self) -> Result<T> {
        self.get::<&str>()?.parse().map_err(unreadable)
    }

    pub(crate) fn count<T: TryFrom<i64> + Default>(&mut self) -> Result<T> {
        Ok(self.get::<Option<i64>>()?.and_then(|count| count.try_into().ok()).unwrap_or_default())
    }

    pub(crate) fn time(&mut self) -> Result<Timestamp> {
        self.get::<SystemTime>().map(Timestamp::from)
    }

    pub(crate) fn maybe_time(&mut self) -> Result<Option<Timestamp>> {
        Ok(self.get::<Option<SystemTime>>()?.map(Timestamp::from))
    }

    pub(crate) fn trail(&mut self) -> Result<Trail> {
        self.get().map(Trail::from_stored)
    }

    pub(crate) fn key(&mut self) -> Result<MessageKey> {
        Ok(MessageKey { id: self.parse()?, peer: self.parse()? })
    }

    /// `answer, reason, pruned`.
    pub(crate) fn verdict(&mut self, processing: postack_model::Processing) -> Result<Option<Verdict>> {
        let (answer, reason) = (self.get::<Option<Vec<u8>>>()?, self.get::<Option<&str>>()?);
        Ok(Verdict::from_parts(processing, answer.unwrap_or_default(), reason.map(Into::into), self.get()?))
    }

    /// `{message}`: the posting, with our own audit entries, and its verdict.
    pub(crate) fn stored(&mut self, me: &Participant, side: Side) -> Result<(Envelope, Option<Verdict>)> {
        let MessageKey { id, peer } = self.key()?;
        let bare = match side {
            Side::Outbox => Envelope::new(me.clone(), peer, id),
            Side::Inbox => Envelope::new(peer, me.clone(), id),
        };
        let posting = Envelope {
            status: Status::new(self.parse()?, self.parse()?),
            replays: self.count()?,
            inception_datum: self.maybe_time()?,
            last_datum: self.maybe_time()?,
            message_type: self.get()?,
            metadata: self
                .get::<Option<&str>>()?
                .map_or(Ok(Metadata::new()), serde_json::from_str)
                .map_err(unreadable)?,
            digest: self.get()?,
            key: self.get()?,
            not_before: self.maybe_time()?,
            expires_at: self.maybe_time()?,
            payload: self.get()?,
            audit: self.trail()?,
            recall: self.get()?,
            ..bare
        };
        let verdict = self.verdict(posting.status.processing)?;
        Ok((posting, verdict))
    }
}

fn unreadable(cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::caused(ErrorKind::Database, "cannot read a stored row", cause)
}
