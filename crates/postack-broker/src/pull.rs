//! Reading our durable, a little at a time, so that instances share the work and none hoards it.

use std::time::Duration;

use async_nats::{Subject, Subscriber};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use postack_model::{Error, ErrorKind, Kind, Result};
use tokio::time::{Instant, sleep_until, timeout};

use crate::Broker;

/// A broker message that is ours until we ack it, or the broker tires of waiting.
#[derive(Debug)]
pub struct Delivered {
    /// Where it was published.
    pub subject: Subject,
    /// An envelope, a frame, or anything else.
    pub body: Bytes,
    ack_to: Subject,
}

/// Pulls from the durable that a participant's instances share.
pub struct Reader {
    broker: Broker,
    pull_subject: String,
    inbox: String,
    subscription: Option<Subscriber>,
    pull: Option<Pull>,
    pulls: u64,
    typical_size: usize,
}

/// The request that the broker is serving.
struct Pull {
    sent: Instant,
    owed: usize,
}

impl Reader {
    /// What one pull aims for, going by the size of the last messages, and one batch stops at.
    const BATCH_BYTES: usize = 512 << 10;
    const BATCH_MESSAGES: usize = 256;
    /// What one pull cannot exceed when messages suddenly grow.
    const MOST_BYTES: usize = 16 << 20;
    const EXPIRY: Duration = Duration::from_secs(1);

    /// A reader of what comes to us as `kind`.
    pub fn new(broker: Broker, kind: Kind) -> Self {
        Self {
            pull_subject: format!("$JS.API.CONSUMER.MSG.NEXT.{}.{}", kind.stream(), broker.me),
            inbox: broker.client.new_inbox(),
            broker,
            subscription: None,
            pull: None,
            pulls: 0,
            typical_size: Self::BATCH_BYTES / 2,
        }
    }

    /// Waits for a message, and returns it with those that have come by then. Empty if none came for a second or two.
    /// Nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> Result<Vec<Delivered>> {
        let sent = match &self.pull {
            Some(pull) => pull.sent,
            None => self.request().await?,
        };
        let Some(subscription) = &mut self.subscription else { return Ok(Vec::new()) };
        let mut next = tokio::select! {
            biased;
            message = subscription.next() => message,
            // The request, or the word that it had expired, was lost with the link.
            () = sleep_until(sent + 2 * Self::EXPIRY) => None,
            denial = self.broker.denial(&self.pull_subject, sent.into_std()) => {
                self.pull = None;
                return Err(Error::new(ErrorKind::Broker, format!("cannot pull: {denial}")));
            }
        };
        if next.is_none() {
            self.pull = None;
        }
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(message) = next {
            if let Some(ack_to) = message.reply {
                bytes += message.payload.len();
                batch.push(Delivered { subject: message.subject, body: message.payload, ack_to });
                self.pull =
                    self.pull.take().filter(|pull| pull.owed > 1).map(|pull| Pull { owed: pull.owed - 1, ..pull });
            } else if message.subject.rsplit('.').next().and_then(|number| number.parse().ok()) == Some(self.pulls) {
                self.pull = None;
                let (status, why) = (message.status.map_or(0, u16::from), message.description.unwrap_or_default());
                if batch.is_empty() && status != 408 && !why.contains("MaxBytes") && !why.contains("Completed") {
                    let text = format!("cannot pull from {}: the broker answered {status} {why}", self.pull_subject);
                    return Err(Error::new(ErrorKind::Unavailable, text));
                }
            }
            next = if bytes < Self::BATCH_BYTES { subscription.next().now_or_never().flatten() } else { None };
        }
        self.typical_size = bytes.checked_div(batch.len()).unwrap_or(self.typical_size).max(1);
        Ok(batch)
    }

    /// Tells the broker that these are stored. An ack that is lost only causes a duplicate, but one that is denied is
    /// reported, the next time.
    pub async fn ack(&self, batch: Vec<Delivered>) -> Result<()> {
        self.reply(batch, "+ACK").await;
        let denials = self.broker.shared.denials.borrow();
        let recent = denials.iter().filter(|denial| denial.at.elapsed() < Duration::from_secs(60));
        match recent.into_iter().find(|denial| denial.text.to_lowercase().contains("$js.ack.")) {
            Some(denial) => Err(Error::new(
                ErrorKind::Broker,
                format!("cannot ack: the broker denied a permission: {}", denial.text),
            )),
            None => Ok(()),
        }
    }

    /// Stops pulling, and hands `unstored` and whatever else has come back to the broker for another instance.
    pub async fn close(&mut self, mut unstored: Vec<Delivered>) {
        if let Some(mut subscription) = self.subscription.take().filter(|_| self.broker.check_link().is_ok()) {
            let _ = timeout(Self::EXPIRY, async {
                let _ = subscription.drain().await;
                while let Some(message) = subscription.next().await {
                    unstored.extend(message.reply.map(|ack_to| Delivered {
                        subject: message.subject,
                        body: Bytes::new(),
                        ack_to,
                    }));
                }
            })
            .await;
        }
        self.reply(unstored, "-NAK").await;
    }

    async fn reply(&self, batch: Vec<Delivered>, word: &'static str) {
        let _ = timeout(self.broker.patience, async {
            for message in batch.into_iter().take_while(|_| self.broker.check_link().is_ok()) {
                let _ = self.broker.client.publish(message.ack_to, word.into()).await;
            }
        })
        .await;
    }

    async fn request(&mut self) -> Result<Instant> {
        self.broker.check_link()?;
        let owed = (Self::BATCH_BYTES / self.typical_size).clamp(1, Self::BATCH_MESSAGES);
        let max_bytes = Self::MOST_BYTES.max(2 * self.broker.max_message());
        let body = format!(r#"{{"batch":{owed},"max_bytes":{max_bytes},"expires":{}}}"#, Self::EXPIRY.as_nanos());
        let (client, sent) = (&self.broker.client, Instant::now());
        self.pulls += 1;
        let send = async {
            if self.subscription.is_none() {
                self.subscription = Some(client.subscribe(format!("{}.*", self.inbox)).await.ok()?);
            }
            let reply = format!("{}.{}", self.inbox, self.pulls);
            client.publish_with_reply(self.pull_subject.clone(), reply, body.into()).await.ok()
        };
        let outcome = timeout(self.broker.patience, send).await.ok().flatten();
        outcome.ok_or_else(|| Error::new(ErrorKind::Unavailable, "cannot pull: the link to the broker is stuck"))?;
        self.pull = Some(Pull { sent, owed });
        Ok(sent)
    }
}
