//! What an instance's tasks tell each other about the broker.

use std::time::Duration;

use postack_broker::Broker;
use postack_model::Result;
use tokio::sync::watch;

use crate::{Counter, Counts, runtime::Wake};

/// Whether the broker is worth trying. Clones share it.
#[derive(Clone)]
pub struct BrokerState {
    broker: Broker,
    state: watch::Sender<State>,
    /// Asks for the next check now.
    pub(crate) recheck: Wake,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct State {
    /// Whether the last check found the streams and our durable sound.
    is_sound: bool,
    /// Whether our database is the one that works under our name.
    has_name: bool,
}

impl BrokerState {
    /// It is not ready before the first check.
    pub fn new(broker: &Broker) -> Self {
        Self { broker: broker.clone(), state: watch::Sender::default(), recheck: Wake::default() }
    }

    /// Whether the link is up, the last check passed, and no other database has our name.
    pub fn is_ready(&self) -> bool {
        self.is_ready_in(&self.state.borrow())
    }

    /// Waits until it is ready.
    pub async fn until_ready(&self) {
        let _ = self.state.subscribe().wait_for(|state| self.is_ready_in(state)).await;
    }

    /// Waits until the broker can be used, by whichever database.
    pub(crate) async fn until_sound(&self) {
        let _ = self.state.subscribe().wait_for(|state| state.is_sound && self.check_link().is_ok()).await;
    }

    /// Whether we may speak under our name. An instance that has just started learns that within `patience`.
    pub(crate) async fn has_name(&self, patience: Duration) -> bool {
        let mut state = self.state.subscribe();
        let _ =
            tokio::time::timeout(patience, state.wait_for(|state| state.has_name || self.check_link().is_err())).await;
        self.state.borrow().has_name
    }

    pub(crate) fn set_has_name(&self, has_name: bool) {
        self.state.send_if_modified(|state| std::mem::replace(&mut state.has_name, has_name) != has_name);
    }

    fn is_ready_in(&self, state: &State) -> bool {
        state.is_sound && state.has_name && self.check_link().is_ok()
    }

    /// Notes what a check of the streams has found.
    pub fn set_sound(&self, is_sound: bool) {
        self.state.send_modify(|state| state.is_sound = is_sound);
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
