//! A queue between two tasks, bounded by weight, from which the reader takes whatever is ready.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

/// What a message weighs besides its payload, in a channel that counts bytes.
pub(crate) const MESSAGE_OVERHEAD: usize = 2 << 10;

pub(crate) struct Channel<T> {
    items: Mutex<VecDeque<(T, usize)>>,
    capacity: usize,
    room: Semaphore,
    arrived: Notify,
}

impl<T> Channel<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { items: Mutex::default(), capacity, room: Semaphore::new(capacity), arrived: Notify::new() }
    }

    /// Waits for room. An item heavier than the whole channel waits until it is empty.
    pub(crate) async fn send(&self, item: T, weight: usize) {
        let weight = weight.clamp(1, self.capacity);
        if let Ok(room) = self.room.acquire_many(u32::try_from(weight).unwrap_or(u32::MAX)).await {
            room.forget();
            self.items.lock().push_back((item, weight));
            self.arrived.notify_one();
        }
    }

    /// Waits for an item, and returns what `look` makes of the oldest.
    pub(crate) async fn peek<U>(&self, look: impl Fn(&T) -> U) -> U {
        loop {
            if let Some((item, _)) = self.items.lock().front() {
                return look(item);
            }
            self.arrived.notified().await;
        }
    }

    /// The oldest items, until their weight reaches `limit`.
    pub(crate) fn take(&self, limit: usize) -> Vec<T> {
        let (mut items, mut taken, mut total) = (self.items.lock(), Vec::new(), 0);
        while total < limit
            && let Some((item, weight)) = items.pop_front()
        {
            taken.push(item);
            total += weight;
        }
        self.room.add_permits(total);
        taken
    }

    pub(crate) fn weight(&self) -> usize {
        self.capacity - self.room.available_permits()
    }
}
