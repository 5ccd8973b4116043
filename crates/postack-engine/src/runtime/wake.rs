//! Hints that there is work. They only shorten a wait: polling finds the same work without them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::sync::Notify;

/// Wakes a task in this process.
#[derive(Clone, Default)]
pub struct Wake(Arc<Inner>);

#[derive(Default)]
struct Inner {
    notify: Notify,
    now: AtomicBool,
    soon: AtomicBool,
}

impl Wake {
    /// There is work.
    pub fn now(&self) {
        self.0.now.store(true, Ordering::Release);
        self.0.notify.notify_one();
    }

    /// There will be, perhaps when a transaction of the caller's commits: poll quickly at first.
    pub fn soon(&self) {
        self.0.soon.store(true, Ordering::Release);
        self.0.notify.notify_one();
    }

    /// Waits for `pause` or a hint. `pause` doubles each time that it passes, and counts for at most `longest`.
    pub async fn wait(&self, pause: &mut Duration, longest: Duration) {
        let mut until = tokio::time::Instant::now() + (*pause).min(longest);
        loop {
            if self.0.soon.swap(false, Ordering::AcqRel) {
                *pause = Duration::from_millis(1);
                until = until.min(tokio::time::Instant::now() + *pause);
            }
            if self.0.now.swap(false, Ordering::AcqRel) {
                return;
            }
            if tokio::time::timeout_at(until, self.0.notify.notified()).await.is_err() {
                *pause = pause.saturating_mul(2);
                return;
            }
        }
    }
}
