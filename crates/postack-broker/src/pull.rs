//! Reading our durable, a little at a time, so that instances share the work and none hoards it.

use std::{sync::Arc, time::Duration};

use async_nats::{Subject, Subscriber};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use postack_model::{Error, ErrorKind, Kind, Result, agreement::Note};
use tokio::time::{Instant, sleep_until, timeout};

use crate::{Broker, api::lower_limit, link::Connection};

/// A broker message that is ours until we ack it, or the broker tires of waiting.
#[derive(Debug)]
pub struct Delivered {
    /// Where it was published.
    pub subject: Subject,
    /// An envelope, a frame, or anything else.
    pub body: Bytes,
    /// What its header says, if it has one.
    pub note: Option<Note>,
    ack_to: Subject,
}

/// Pulls from the durable that a participant's instances share.
pub struct Reader {
    broker: Broker,
    kind: Kind,
    inbox: Option<Inbox>,
    pull: Option<Pull>,
    pulls: u64,
    typical_size: usize,
    is_drained: bool,
    allowed: Allowed,
}

/// Where the messages of our pulls arrive.
struct Inbox {
    connection: Arc<Connection>,
    subject: String,
    messages: Subscriber,
    pull_subject: String,
}

/// What the durable lets one pull ask for. It says so only by refusing.
#[derive(Clone, Copy)]
struct Allowed {
    messages: u64,
    expiry: Duration,
    may_limit_bytes: bool,
}

/// The request that the broker is serving.
#[derive(Clone, Copy)]
struct Pull {
    sent: Instant,
    given_up_at: Instant,
    owed: usize,
}

impl Reader {
    /// What one pull aims for, going by the size of the last messages, and one batch stops at.
    const BATCH_BYTES: usize = 512 << 10;
    /// What one pull cannot exceed when messages suddenly grow.
    const MOST_BYTES: usize = 16 << 20;
    const EXPIRY: Duration = Duration::from_secs(1);
    const WANTED: Allowed = Allowed { messages: 256, expiry: Self::EXPIRY, may_limit_bytes: true };

    /// A reader of what comes to us as `kind`.
    pub fn new(broker: Broker, kind: Kind) -> Self {
        let typical_size = Self::BATCH_BYTES / 2;
        Self { broker, kind, inbox: None, pull: None, pulls: 0, typical_size, is_drained: true, allowed: Self::WANTED }
    }

    /// Whether the durable had nothing more to deliver when it sent the last message.
    pub fn is_drained(&self) -> bool {
        self.is_drained
    }

    /// Waits for a message, and returns it with those that have come by then. Empty if none came for a second or two.
    /// Nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> Result<Vec<Delivered>> {
        let Pull { sent, given_up_at, .. } = match self.pull {
            Some(pull) => pull,
            None => self.request().await?,
        };
        let Some(Inbox { connection, messages, pull_subject, .. }) = &mut self.inbox else { return Ok(Vec::new()) };
        let mut next = tokio::select! {
            biased;
            message = messages.next() => message,
            // The request, or the word that it had expired, was lost with the link.
            () = sleep_until(given_up_at) => None,
            denial = connection.denial(pull_subject, sent.into_std()) => {
                self.pull = None;
                return Err(Error::new(ErrorKind::Broker, format!("cannot pull: {denial}")));
            }
        };
        if next.is_none() {
            self.pull = None;
        }
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(message) = next {
            let header = |name| message.headers.as_ref().and_then(|headers| headers.get(name));
            let note = header(Note::HEADER).map(|value| Note::read(value.as_str()));
            // To ack a message whose body was left out would lose it.
            if message.payload.is_empty() && header("Nats-Msg-Size").is_some() {
                self.pull = None;
                return Err(Error::new(ErrorKind::Broker, "cannot pull: the durable has headers_only set"));
            }
            if let Some(ack_to) = message.reply {
                bytes += message.payload.len();
                batch.push(Delivered { subject: message.subject, body: message.payload, note, ack_to });
                self.pull =
                    self.pull.take().filter(|pull| pull.owed > 1).map(|pull| Pull { owed: pull.owed - 1, ..pull });
            } else if message.subject.rsplit('.').next().and_then(|number| number.parse().ok()) == Some(self.pulls) {
                self.pull = None;
                let (status, why) = (message.status.map_or(0, u16::from), message.description.unwrap_or_default());
                let is_routine = status == 408 || ["Exceeds MaxBytes", "Completed"].iter().any(|it| why.contains(it));
                if why.contains("MaxWaiting") {
                    // As many instances are pulling as the durable allows. Our turn comes when one of their pulls ends.
                    self.pull = Some(Pull { sent, given_up_at: Instant::now() + Self::EXPIRY / 10, owed: 0 });
                } else if !self.allowed.learn(&why) && !is_routine && batch.is_empty() {
                    let text = format!("cannot pull from {pull_subject}: the broker answered {status} {why}");
                    return Err(Error::new(ErrorKind::Unavailable, text));
                }
            }
            next = if bytes < Self::BATCH_BYTES { messages.next().now_or_never().flatten() } else { None };
        }
        self.typical_size = bytes.checked_div(batch.len()).unwrap_or(self.typical_size).max(1);
        self.is_drained = batch.last().is_none_or(Delivered::was_last);
        Ok(batch)
    }

    /// Tells the broker that these are stored. An ack that is lost only causes a duplicate, but one that is denied is
    /// reported, the next time.
    pub async fn ack(&self, batch: Vec<Delivered>) -> Result<()> {
        self.reply(batch, "+ACK").await;
        match self.broker.link.connection().ok().and_then(|connection| connection.denied_ack(Self::EXPIRY * 2)) {
            Some(denial) => Err(Error::new(ErrorKind::Broker, format!("cannot ack: {denial}"))),
            None => Ok(()),
        }
    }

    /// Stops pulling, and hands `unstored` and whatever else has come back to the broker for another instance.
    pub async fn close(&mut self, mut unstored: Vec<Delivered>) {
        if let Some(Inbox { mut messages, .. }) = self.inbox.take().filter(|_| self.broker.check_link().is_ok()) {
            let _ = timeout(Self::EXPIRY, async {
                let _ = messages.drain().await;
                while let Some(message) = messages.next().await {
                    unstored.extend(message.reply.map(|ack_to| Delivered {
                        subject: message.subject,
                        body: Bytes::new(),
                        note: None,
                        ack_to,
                    }));
                }
            })
            .await;
        }
        self.reply(unstored, "-NAK").await;
    }

    async fn reply(&self, batch: Vec<Delivered>, word: &'static str) {
        let Ok(connection) = self.broker.link.connection() else { return };
        let _ = timeout(self.broker.patience, async {
            for message in batch {
                let _ = connection.client.publish(message.ack_to, word.into()).await;
            }
        })
        .await;
    }

    async fn request(&mut self) -> Result<Pull> {
        let (connection, sent) = (self.broker.link.connection()?, Instant::now());
        let owed = (Self::BATCH_BYTES / self.typical_size).clamp(1, self.allowed.messages as usize);
        let most_bytes = Self::MOST_BYTES.max(2 * connection.client.max_payload());
        let (max_bytes, expires) =
            (if self.allowed.may_limit_bytes { most_bytes } else { 0 }, self.allowed.expiry.as_nanos());
        let body = format!(r#"{{"batch":{owed},"max_bytes":{max_bytes},"expires":{expires}}}"#);
        self.pulls += 1;
        let send = async {
            let inbox = match self.inbox.take().filter(|inbox| Arc::ptr_eq(&inbox.connection, &connection)) {
                Some(inbox) => self.inbox.insert(inbox),
                None => self.inbox.insert(Inbox::open(connection, self.kind, &self.broker).await?),
            };
            let reply = format!("{}.{}", inbox.subject, self.pulls);
            inbox.connection.client.publish_with_reply(inbox.pull_subject.clone(), reply, body.into()).await.ok()
        };
        let outcome = timeout(self.broker.patience, send).await.ok().flatten();
        outcome.ok_or_else(|| Error::new(ErrorKind::Unavailable, "cannot pull: the link to the broker is stuck"))?;
        Ok(*self.pull.insert(Pull { sent, given_up_at: sent + 2 * Self::EXPIRY, owed }))
    }
}

impl Delivered {
    /// The ack's subject tells how many were left to deliver. It has a short form of nine tokens, and a long one.
    fn was_last(&self) -> bool {
        let tokens: Vec<_> = self.ack_to.split('.').collect();
        tokens.get(if tokens.len() == 9 { 8 } else { 10 }).is_some_and(|left| left.split('@').next() == Some("0"))
    }
}

impl Inbox {
    async fn open(connection: Arc<Connection>, kind: Kind, broker: &Broker) -> Option<Self> {
        let subject = connection.client.new_inbox();
        let messages = connection.client.subscribe(format!("{subject}.*")).await.ok()?;
        let pull_subject = format!("{}.CONSUMER.MSG.NEXT.{}.{}", connection.api_prefix, kind.stream(), broker.me);
        Some(Self { connection, subject, messages, pull_subject })
    }
}

impl Allowed {
    /// Lowers whatever the refusal is about. False if it is about something else.
    fn learn(&mut self, refusal: &str) -> bool {
        match refusal.strip_prefix("Exceeded MaxRequest").and_then(|rest| rest.split(' ').next()) {
            Some("Batch") if self.messages > 1 => self.messages = lower_limit(refusal, self.messages),
            Some("Expires") if self.expiry > Duration::from_millis(1) => self.expiry /= 2,
            // The limit may be below the size of one message, and does not hold for a pull that names none.
            Some("MaxBytes") if self.may_limit_bytes => {
                (self.may_limit_bytes, self.messages) = (false, self.messages.min(16))
            }
            _ => return false,
        }
        true
    }
}
