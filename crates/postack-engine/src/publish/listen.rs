//! Lets an idle relay sleep, and wakes it when another process commits work for it.
//!
//! The relay asks to sleep when it finds nothing. This task then has posters notify, and the relay looks once more. The
//! first notification ends that, so a busy relay's posters never notify. Without this task the relay just polls.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use postack_model::Result;
use postack_store::{Listener, queue::Queue};
use tokio::sync::Notify;

use crate::runtime::{Next, Task, Wake};

/// What the relay and [`Listen`] tell each other. Clones share it.
#[derive(Clone, Default)]
pub struct Sleep(Arc<Shared>);

#[derive(Default)]
struct Shared {
    wanted: Notify,
    is_safe: AtomicBool,
}

impl Sleep {
    /// Whether all that is committed from now on will wake the relay.
    pub(super) fn is_safe(&self) -> bool {
        self.0.is_safe.load(SeqCst)
    }

    pub(super) fn ask(&self) {
        self.0.wanted.notify_one();
    }
}

/// The task that hears notifications.
pub struct Listen {
    queue: Queue,
    sleep: Sleep,
    /// The relay's, and those of other tasks that the work may be for.
    wakes: Vec<Wake>,
    listener: Option<Listener>,
}

impl Listen {
    /// How soon listening is tried again where it was not possible, and after it failed.
    const IMPOSSIBLE: Duration = Duration::from_secs(60);
    const FAILED: Duration = Duration::from_secs(2);

    /// It wakes all of `wakes` when work is committed to `queue`.
    pub fn new(queue: &Queue, sleep: &Sleep, wakes: &[&Wake]) -> Self {
        let wakes = wakes.iter().map(|&wake| wake.clone()).collect();
        Self { queue: queue.clone(), sleep: sleep.clone(), wakes, listener: None }
    }

    async fn listen(&mut self) -> Result<Next> {
        let Some(listener) = &mut self.listener else {
            self.listener = self.queue.listen().await?;
            return Ok(if self.listener.is_some() { Next::Now } else { Next::After(Self::IMPOSSIBLE) });
        };
        let (shared, wake_all) = (&self.sleep.0, || self.wakes.iter().for_each(Wake::now));
        let is_to_arm = tokio::select! {
            biased;
            notified = listener.notified() => {
                shared.is_safe.store(false, SeqCst);
                wake_all();
                notified.map(|()| false)?
            }
            () = shared.wanted.notified() => true,
            // The instance whose lock we rely on may have gone.
            () = tokio::time::sleep(Listener::KEEP_ALIVE) => shared.is_safe.load(SeqCst),
        };
        if !is_to_arm {
            return listener.disarm().await.map(|()| Next::Now);
        }
        let is_safe = listener.arm().await?;
        if shared.is_safe.swap(is_safe, SeqCst) != is_safe {
            wake_all();
        }
        Ok(Next::Now)
    }
}

impl Task for Listen {
    const NAME: &'static str = "listener";
    const HOLDS_WORK: bool = false;

    /// Its trouble is no failure of the instance, which polls meanwhile. Other tasks report a database that is away.
    async fn run_once(&mut self) -> Result<Next> {
        Ok(self.listen().await.unwrap_or_else(|error| {
            tracing::debug!("polling, because listening failed: {error}");
            self.listener = None;
            self.sleep.0.is_safe.store(false, SeqCst);
            self.wakes.iter().for_each(Wake::now);
            Next::After(Self::FAILED)
        }))
    }
}
