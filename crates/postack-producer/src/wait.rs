//! Those who wait for verdicts. However many they are, one query at a time serves them all.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use postack_engine::{Settings, runtime::Wake};
use postack_model::{MessageId, Verdict};
use postack_store::Store;
use tokio::sync::watch;

pub(crate) struct Waiters {
    store: Store,
    poll_interval: Duration,
    slow_poll_interval: Duration,
    state: Mutex<State>,
    wake: Wake,
}

#[derive(Default)]
struct State {
    waiting: HashMap<MessageId, watch::Sender<Option<Verdict>>>,
    /// Those of them that are to be looked up at once.
    unchecked: Vec<MessageId>,
    polling: bool,
}

impl Waiters {
    pub(crate) fn new(store: &Store, settings: &Settings) -> Self {
        let (poll_interval, slow_poll_interval) = (settings.poll_interval, settings.slow_poll_interval());
        Self { store: store.clone(), poll_interval, slow_poll_interval, state: Mutex::default(), wake: Wake::default() }
    }

    /// Waits for a verdict. For a posting that is `fresh`, looking at once would be in vain.
    pub(crate) async fn wait(self: &Arc<Self>, id: &MessageId, fresh: bool) -> Verdict {
        let mut slot = {
            let mut state = self.state.lock();
            if !std::mem::replace(&mut state.polling, true) {
                tokio::spawn(self.clone().poll());
            }
            if !fresh {
                state.unchecked.push(id.clone());
                self.wake.now();
            }
            state.waiting.entry(id.clone()).or_default().subscribe()
        };
        // A slot is removed only once it is filled, or has no waiter.
        match slot.wait_for(Option::is_some).await.ok().and_then(|verdict| verdict.clone()) {
            Some(verdict) => verdict,
            None => std::future::pending().await,
        }
    }

    /// Hands a stored verdict to whoever waits for it.
    pub(crate) fn announce(&self, id: &MessageId, verdict: impl FnOnce() -> Option<Verdict>) {
        if let Some(slot) = self.state.lock().waiting.remove(id) {
            slot.send_replace(verdict());
        }
    }

    /// Finds the verdicts that other processes store, for as long as anyone waits.
    async fn poll(self: Arc<Self>) {
        let mut next_sweep = Instant::now() + self.poll_interval;
        loop {
            self.wake.wait(&mut { Duration::MAX }, next_sweep.saturating_duration_since(Instant::now())).await;
            let (began, sweep) = (Instant::now(), Instant::now() >= next_sweep);
            let ids = {
                let mut state = self.state.lock();
                let unchecked = std::mem::take(&mut state.unchecked);
                if sweep {
                    state.waiting.retain(|_, slot| !slot.is_closed());
                    state.polling = !state.waiting.is_empty();
                }
                match (state.polling, sweep) {
                    (false, _) => return,
                    (true, true) => state.waiting.keys().cloned().collect(),
                    (true, false) => unchecked,
                }
            };
            let mut rest = self.poll_interval;
            for ids in ids.chunks(1000) {
                let Ok(found) = self.store.verdicts(ids).await else {
                    rest = self.slow_poll_interval;
                    break;
                };
                found.into_iter().for_each(|(id, verdict)| self.announce(&id, || Some(verdict)));
            }
            if sweep {
                next_sweep = Instant::now() + rest.max((began.elapsed() * 4).min(Duration::from_secs(1)));
            }
        }
    }
}
