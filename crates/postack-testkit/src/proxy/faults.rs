//! The faults in force, shared by a proxy's handle and its connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU64};

use parking_lot::Mutex;
use tokio::sync::watch;

#[derive(Debug, Default)]
pub(super) struct Faults {
    pub(super) accepted: AtomicU64,
    pub(super) target_port: AtomicU16,
    /// Every connection that has reached the server holds a clone.
    pub(super) open: Arc<()>,
    state: watch::Sender<State>,
    armed: Mutex<Option<(Vec<u8>, Cut)>>,
}

/// The counters let a connection notice a mode that was over before it looked.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct State {
    pub(super) mode: Mode,
    pub(super) cuts: u64,
    pub(super) heals: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Mode {
    #[default]
    Healthy,
    Cut,
    Stalled,
    LosingReplies,
}

/// Whether a connection is cut before or after the server gets the pattern.
#[derive(Debug, Clone, Copy)]
pub(super) enum Cut {
    Before,
    After,
}

impl Faults {
    pub(super) fn enter(&self, mode: Mode) {
        self.state.send_modify(|state| {
            state.mode = mode;
            state.cuts += u64::from(mode == Mode::Cut);
            state.heals += u64::from(mode == Mode::Healthy);
        });
    }

    pub(super) fn state(&self) -> State {
        *self.state.borrow()
    }

    pub(super) async fn wait_for(&self, condition: impl Fn(&State) -> bool) -> State {
        // Waiting fails only when the sender is gone, and `self` holds it.
        self.state.subscribe().wait_for(condition).await.map_or_else(|_| self.state(), |state| *state)
    }

    pub(super) fn arm(&self, pattern: &[u8], cut: Cut) {
        *self.armed.lock() = Some((pattern.to_owned(), cut));
    }

    pub(super) fn is_armed(&self) -> bool {
        self.armed.lock().is_some()
    }

    /// Disarms the pattern if `bytes` complete it. `recent` carries the end of one read over to the next.
    pub(super) fn trigger(&self, recent: &mut Vec<u8>, bytes: &[u8]) -> Option<Cut> {
        let mut armed = self.armed.lock();
        let Some((pattern, _)) = armed.as_ref() else {
            recent.clear();
            return None;
        };
        recent.drain(..recent.len().saturating_sub(pattern.len().saturating_sub(1)));
        recent.extend_from_slice(bytes);
        let found = pattern.is_empty() || recent.windows(pattern.len()).any(|window| window == pattern);
        armed.take_if(|_| found).map(|(_, cut)| cut)
    }
}
