//! Publishing, and what a refusal means.

use std::time::Instant;

use bytes::Bytes;
use postack_model::{Kind, Participant, agreement::Note, decide::Refusal};

use crate::{
    Broker,
    api::{Fault, code},
    share::Share,
    stream::Limits,
};

/// The broker did not take a message, or did not say that it had.
#[derive(Clone, Debug)]
pub struct NotTaken {
    /// What to do about it.
    pub refusal: Refusal,
    /// Why, for a person.
    pub text: String,
}

impl Broker {
    /// Large enough to make the broker's cost per message vanish, small enough for instances to share the frames.
    const FRAME_BYTES: usize = 256 << 10;
    /// A header's framing, or a whole greeting. The broker counts headers toward its limits.
    const HEADER_BYTES: usize = 64;

    /// Publishes one body to `reader`, and returns its position in the stream.
    ///
    /// It carries no `Nats-Msg-Id`. The inbox finds duplicates for ever; the broker's window could only drop a replay.
    pub async fn publish(&self, kind: Kind, reader: &Participant, body: Vec<u8>) -> Result<u64, NotTaken> {
        self.publish_with(kind, reader, None, body).await
    }

    /// Publishes a note to `reader`, on a frame that holds nothing.
    pub async fn publish_note(&self, kind: Kind, reader: &Participant, note: &Note) -> Result<(), NotTaken> {
        self.publish_with(kind, reader, Some(note.write()), b"[]".into()).await.map(drop)
    }

    async fn publish_with(
        &self,
        kind: Kind,
        reader: &Participant,
        note: Option<String>,
        body: Vec<u8>,
    ) -> Result<u64, NotTaken> {
        let subject = kind.subject(reader.as_str(), self.me.as_str());
        let size = body.len() + note.as_ref().map_or(0, |note| note.len() + Self::HEADER_BYTES);
        let not_taken = |refusal, why: &str| NotTaken { refusal, text: format!("cannot publish to {subject}: {why}") };
        if let Some(limit) = self.size_limit_under(kind, size).await {
            let why = format!(
                "the message has {size} bytes, and the broker's max_payload and the stream's max_msg_size and \
                 max_bytes allow {limit}"
            );
            return Err(not_taken(Refusal::Never, &why));
        }
        let share = self.known.shares.of(&subject, self.limits(kind).bytes);
        {
            let (mut share, size) = (share.lock().await, size as u64);
            let has_room = |share: &Share| share.has_room(size, self.limits(kind).max_bytes, Instant::now());
            if !has_room(&share) && !share.is_fresh() {
                let holding = self.holding(kind, &subject).await;
                share.note_look(holding.map_err(|it| not_taken(refusal(&it), it.text()))?, Instant::now());
            }
            if !has_room(&share) {
                let why = format!("{reader} has its share of the broker waiting; more is sent when it has read that");
                return Err(not_taken(Refusal::Blocked, &why));
            }
            share.begin_publish(size);
        }
        let outcome = self.send(kind, &subject, note, body.into()).await;
        share.lock().await.end_publish(size as u64, outcome.is_ok());
        outcome.map_err(|fault| not_taken(refusal(&fault), fault.text()))
    }

    /// How large a frame of several envelopes may be.
    pub fn frame_size(&self, kind: Kind) -> usize {
        let share = self.limits(kind).max_bytes.and_then(|bytes| usize::try_from(bytes / 8).ok());
        [self.size_limit(kind), share].into_iter().flatten().fold(Self::FRAME_BYTES, usize::min)
    }

    /// The largest body that the broker takes, as last heard. None while it is away: it may come back with another.
    pub fn size_limit(&self, kind: Kind) -> Option<usize> {
        let of_stream = self.limits(kind).largest_body().and_then(|bytes| usize::try_from(bytes).ok());
        Some(self.link.connection().ok()?.client.max_payload().min(of_stream.unwrap_or(usize::MAX)))
    }

    /// The limit, if a body of `size` bytes is over it. Before it says so, it asks whether the limit has been raised.
    pub async fn size_limit_under(&self, kind: Kind, size: usize) -> Option<usize> {
        self.size_limit(kind).filter(|&limit| limit < size)?;
        if self.link.connection().ok()?.client.max_payload() < size {
            // Connecting is a large future, and this one is part of every publish.
            Box::pin(self.link.refresh_max_payload()).await;
        }
        if self.limits(kind).largest_body().is_some_and(|limit| limit < size as u64) {
            self.stream_info(kind, None).await.ok()?;
        }
        self.size_limit(kind).filter(|&limit| limit < size)
    }

    fn limits(&self, kind: Kind) -> Limits {
        self.known.limits.lock()[kind as usize]
    }

    async fn send(&self, kind: Kind, subject: &str, note: Option<String>, body: Bytes) -> Result<u64, Fault> {
        let connection = self.connection()?;
        self.known.memory.lock().begin_publish(subject);
        let has_room = self.size_limit(kind).is_some_and(|limit| body.len() + Self::HEADER_BYTES <= limit);
        let greets = has_room && note.is_none() && self.known.memory.lock().take_greeting(subject);
        let note = note.or_else(|| greets.then(|| Note::Hello.write()));
        let ack = self.request(&connection, subject.to_owned(), note, body).await;
        let position = ack.as_ref().ok().and_then(|ack| ack["seq"].as_u64()).filter(|&position| position > 0);
        self.known.memory.lock().end_publish(kind, subject, position);
        ack?;
        position.ok_or_else(|| Fault::garbled("the ack has no sequence number"))
    }
}

fn refusal(fault: &Fault) -> Refusal {
    match (fault, fault.code()) {
        (Fault::TooLarge(_), _) | (_, code::TOO_LARGE_FOR_STREAM) => Refusal::Never,
        (Fault::Denied(_), _)
        | (_, code::STORE_REFUSED | code::NO_RESOURCES | code::ACCOUNT_FULL | code::STORAGE_FULL) => Refusal::Blocked,
        _ if fault.is_passing() || fault.is_not_found() => Refusal::Down,
        _ => Refusal::Other,
    }
}
