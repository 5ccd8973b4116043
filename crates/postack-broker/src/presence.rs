//! Lets the instances under one name hear each other, whichever database each has.
//!
//! A participant's user may publish to none of the subjects that it may subscribe to. But the broker answers a request
//! on any reply subject. So an instance sends its durable a pull that is not valid, which every reader may do and which
//! takes no message, and the refusal goes to a subject that holds its announcement and that all of them listen on.

use std::sync::Arc;

use async_nats::{StatusCode, Subscriber};
use futures_util::StreamExt;
use postack_model::{Error, ErrorKind, Kind, Result, decide::Announcement};
use tokio::time::timeout;

use crate::{Broker, link::Connection};

/// One instance's ear and voice.
pub struct Presence {
    broker: Broker,
    reads: Kind,
    ear: Option<(Arc<Connection>, Subscriber)>,
}

impl Presence {
    /// Among the instances that read `reads` under our name.
    pub fn new(broker: Broker, reads: Kind) -> Self {
        Self { broker, reads, ear: None }
    }

    /// False if the broker has no subscription to spare for this. Reading and publishing come first.
    pub fn is_possible(&self) -> bool {
        !self.broker.link.lacks_subscriptions()
    }

    /// Whether anyone may be reading our durable: it has made a delivery or has a pull waiting, or we may not ask.
    pub async fn may_have_company(&self) -> bool {
        let info = self.broker.call(&format!("CONSUMER.INFO.{}.{}", self.reads.stream(), self.broker.me), None).await;
        !info.is_ok_and(|info| info["delivered"]["consumer_seq"] == 0 && info["num_waiting"] == 0)
    }

    /// Tells all of them, this one included.
    pub async fn say(&mut self, announcement: &Announcement) -> Result<()> {
        let (connection, stream, me) = (self.broker.link.connection()?, self.reads.stream(), &self.broker.me);
        let send = async {
            let (client, inbox) = (&connection.client, format!("_INBOX.{me}.{stream}"));
            if !self.ear.as_ref().is_some_and(|(ours, _)| Arc::ptr_eq(ours, &connection)) {
                self.ear = Some((connection.clone(), client.subscribe(format!("{inbox}.*")).await.ok()?));
            }
            let pull = format!("{}.CONSUMER.MSG.NEXT.{stream}.{me}", connection.api_prefix);
            client.publish_with_reply(pull, format!("{inbox}.{announcement}"), "{".into()).await.ok()
        };
        let sent = timeout(self.broker.patience, send).await.ok().flatten();
        sent.ok_or_else(|| Error::new(ErrorKind::Unavailable, "the link to the broker is stuck"))
    }

    /// Waits for the next announcement. Nothing is lost if the future is dropped.
    pub async fn hear(&mut self) -> Announcement {
        while let Some((_, ear)) = &mut self.ear {
            let Some(message) = ear.next().await else { break };
            // This one goes only to whoever asked, and says that the durable is not there to tell the others.
            if message.status != Some(StatusCode::NO_RESPONDERS)
                && let Some(Ok(announcement)) = message.subject.rsplit('.').next().map(str::parse)
            {
                return announcement;
            }
        }
        self.ear = None;
        std::future::pending().await
    }
}
