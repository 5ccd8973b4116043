//! What an instance's tasks tell each other about the broker.

use postack_broker::Broker;
use postack_model::Result;
use tokio::sync::watch;

use crate::{Counter, Counts, runtime::Wake};

/// Whether the broker is worth trying. Clones share it.
#[derive(Clone)]
pub struct BrokerState {
    broker: Broker,
    /// Whether the last check found the streams and our durable sound.
    is_sound: watch::Sender<bool>,
    /// Asks for the next check now.
    pub(crate) recheck: Wake,
}

impl BrokerState {
    /// It is not ready before the first check.
    pub fn new(broker: &Broker) -> Self {
        Self { broker: broker.clone(), is_sound: watch::Sender::new(false), recheck: Wake::default() }
    }

    /// Whether the link is up, and the last check passed.
    pub fn is_ready(&self) -> bool {
        *self.is_sound.borrow() && self.check_link().is_ok()
    }

    /// Waits until it is ready.
    pub async fn until_ready(&self) {
        let _ = self.is_sound.subscribe().wait_for(|&is_sound| is_sound && self.check_link().is_ok()).await;
    }

    pub(crate) fn set_sound(&self, is_sound: bool) {
        self.is_sound.send_replace(is_sound);
    }

    pub(crate) fn check_link(&self) -> Result<()> {
        self.broker.check_link()
    }

    pub(crate) async fn flush(&self) {
        self.broker.flush().await;
    }
}

/// The latest loss of the broker's data that has not been acted on. Clones share it.
#[derive(Clone)]
pub struct Losses {
    latest: watch::Sender<Option<String>>,
    counts: Counts,
}

impl Losses {
    /// None so far.
    pub fn new(counts: &Counts) -> Self {
        Self { latest: watch::Sender::new(None), counts: counts.clone() }
    }

    /// Logs and counts a loss.
    pub fn report(&self, loss: String) {
        tracing::warn!("the broker has lost data: {loss}");
        self.counts.add(Counter::BrokerLosses, 1);
        self.latest.send_replace(Some(loss));
    }

    /// The loss that is still to be acted on.
    pub fn latest(&self) -> Option<String> {
        self.latest.borrow().clone()
    }

    /// Forgets `loss`, unless another has come since.
    pub fn acted_on(&self, loss: &str) {
        self.latest.send_if_modified(|latest| latest.take_if(|latest| latest == loss).is_some());
    }
}
