//! Deals with what has died: logs dead letters, whoever made them, and frees the locks of frozen instances.

use std::time::{Duration, Instant};

use postack_model::Result;
use postack_store::{Store, queue::Queue};

use crate::{
    Counter, Counts,
    runtime::{Next, Task, Wake},
};

/// Looks once a second.
pub struct Reaper {
    store: Store,
    queue: Queue,
    dead_letters: Wake,
    lease: Duration,
    counts: Counts,
    /// The first and the latest of an unbroken series of runs.
    in_touch: Option<(Instant, Instant)>,
}

impl Reaper {
    /// `dead_letters` is woken by whoever makes one.
    pub fn new(store: &Store, queue: &Queue, dead_letters: &Wake, lease: Duration, counts: &Counts) -> Self {
        let (store, queue, dead_letters) = (store.clone(), queue.clone(), dead_letters.clone());
        Self { store, queue, dead_letters, lease, counts: counts.clone(), in_touch: None }
    }
}

impl Task for Reaper {
    const NAME: &'static str = "reaper";

    async fn run_once(&mut self) -> Result<Next> {
        // When the database has been away, everyone looks dead. They get time to show otherwise.
        let (lease, now) = (self.lease, Instant::now());
        let since = self.in_touch.take().filter(|(_, latest)| now - *latest < lease).map_or(now, |(first, _)| first);
        let ended = if now - since < lease / 2 { 0 } else { self.store.end_frozen_transactions().await? };
        if ended > 0 {
            tracing::warn!("ended {ended} transactions of an instance that has been silent for a lease");
        }
        let letters = self.queue.take_new_dead_letters().await?;
        self.in_touch = Some((since, now));
        for letter in &letters {
            tracing::error!(peer = %letter.key.peer, id = %letter.key.id, "dead letter: {}", letter.error);
        }
        self.counts.add(Counter::DeadLetters, letters.len());
        Ok(if letters.is_empty() { Next::After(Duration::from_secs(1).min(lease / 2)) } else { Next::Now })
    }

    fn wake(&self) -> Wake {
        self.dead_letters.clone()
    }

    async fn finish(&mut self) {
        let _ = self.run_once().await;
    }
}
