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
    /// The number of the task that polls, and when it last did. That task lives on a caller's runtime, which may have
    /// been dropped or left idle since. So a waiter that finds it silent starts another.
    poller: Option<(u64, Instant)>,
}

impl Waiters {
    const SILENCE: Duration = Duration::from_secs(1);

    pub(crate) fn new(store: &Store, settings: &Settings) -> Self {
        let (poll_interval, slow_poll_interval) = (settings.poll_interval, settings.slow_poll_interval());
        Self { store: store.clone(), poll_interval, slow_poll_interval, state: Mutex::default(), wake: Wake::default() }
    }

    /// Waits for a verdict. For a posting that is `fresh`, looking at once would be in vain.
    pub(crate) async fn wait(self: &Arc<Self>, id: &MessageId, fresh: bool) -> Verdict {
        let mut slot = {
            let mut state = self.state.lock();
            if !fresh {
                state.unchecked.push(id.clone());
                self.wake.now();
            }
            state.waiting.entry(id.clone()).or_default().subscribe()
        };
        loop {
            self.ensure_poller();
            // A slot is removed only once it is filled, or has no waiter.
            let filled = tokio::time::timeout(Self::SILENCE, slot.wait_for(Option::is_some)).await;
            if let Some(verdict) = filled.ok().and_then(Result::ok).and_then(|verdict| verdict.clone()) {
                return verdict;
            }
        }
    }

    fn ensure_poller(self: &Arc<Self>) {
        let (mut state, longest) = (self.state.lock(), Self::SILENCE + self.slow_poll_interval);
        if state.poller.is_none_or(|(_, at)| at.elapsed() > longest) {
            let number = fastrand::u64(..);
            state.poller = Some((number, Instant::now()));
            tokio::spawn(self.clone().poll(number));
        }
    }

    /// Hands a stored verdict to whoever waits for it.
    pub(crate) fn announce(&self, id: &MessageId, verdict: impl FnOnce() -> Option<Verdict>) {
        if let Some(slot) = self.state.lock().waiting.remove(id) {
            slot.send_replace(verdict());
        }
    }

    /// Finds the verdicts that other processes store, for as long as anyone waits.
    async fn poll(self: Arc<Self>, number: u64) {
        let mut next_sweep = Instant::now() + self.poll_interval;
        loop {
            self.wake.wait(&mut { Duration::MAX }, next_sweep.saturating_duration_since(Instant::now())).await;
            let (began, sweep) = (Instant::now(), Instant::now() >= next_sweep);
            let ids = {
                let mut state = self.state.lock();
                if state.poller.is_none_or(|(current, _)| current != number) {
                    return;
                }
                let unchecked = std::mem::take(&mut state.unchecked);
                if sweep {
                    state.waiting.retain(|_, slot| !slot.is_closed());
                }
                state.poller = (!sweep || !state.waiting.is_empty()).then_some((number, began));
                match (state.poller, sweep) {
                    (None, _) => return,
                    (_, true) => state.waiting.keys().cloned().collect(),
                    (_, false) => unchecked,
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
