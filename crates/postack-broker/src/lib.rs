//! postack's use of NATS JetStream: streams, durables, publishing and pulling.
//!
//! JetStream is spoken here through the client's plain requests. Its higher-level API hoards messages, and turns a
//! denied permission into a time-out. Applications depend on `postack`; this crate makes no promise of its own between
//! versions.

mod api;
mod check;
mod durable;
mod link;
mod look;
mod presence;
mod provision;
mod publish;
mod pull;
mod share;
mod stream;
mod walk;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use postack_model::{Participant, Result};

pub use self::{
    check::StreamCheck,
    link::{BrokerOptions, BrokerSource},
    look::Look,
    presence::Presence,
    publish::NotTaken,
    pull::{Delivered, Reader},
    stream::Provision,
    walk::Walk,
};
use self::{link::Link, look::Memory, share::Shares, stream::Limits};

/// One participant's way to the broker. Clones share the link, and what has been learned through it.
#[derive(Clone)]
pub struct Broker {
    link: Arc<Link>,
    me: Participant,
    /// How long one request may take.
    patience: Duration,
    known: Arc<Known>,
}

#[derive(Default)]
struct Known {
    /// Each stream's limits, as of the last look. Indexed by kind.
    limits: Mutex<[Limits; 2]>,
    memory: Mutex<Memory>,
    shares: Shares,
}

impl Broker {
    /// Connects. With `wait`, a broker that is not up is no error: a [`StreamCheck`] brings the link up when it is.
    pub async fn connect(source: BrokerSource, me: Participant, patience: Duration, wait: bool) -> Result<Self> {
        let link = Link::open(source, me.clone(), patience, wait).await?;
        Ok(Self { link: Arc::new(link), me, patience, known: Arc::default() })
    }

    /// An error unless the link is up.
    pub fn check_link(&self) -> Result<()> {
        self.link.connection().map(drop)
    }

    /// Sends what is buffered, such as the last acks.
    pub async fn flush(&self) {
        if let Ok(connection) = self.link.connection() {
            let _ = tokio::time::timeout(Duration::from_secs(1), connection.client.flush()).await;
        }
    }
}
