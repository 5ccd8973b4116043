//! Marks a row before its handler acts outside the database. Attempts that begin together share one commit.

use std::{mem, sync::Arc};

use parking_lot::Mutex;
use postack_store::{Lease, MessageKey, queue::Queue};
use tokio::sync::oneshot;

use super::job::Hold;

/// The workers of an instance share one, and take turns at writing the marks of all who wait.
pub(super) struct Marker {
    queue: Queue,
    /// At most one for each worker.
    waiting: Mutex<Vec<Request>>,
    turn: tokio::sync::Mutex<()>,
}

struct Request {
    row: (MessageKey, Lease),
    /// Dropped unless the mark is committed.
    marked: oneshot::Sender<()>,
}

impl Marker {
    pub(super) fn new(queue: &Queue) -> Arc<Self> {
        Arc::new(Self { queue: queue.clone(), waiting: Mutex::default(), turn: tokio::sync::Mutex::default() })
    }

    /// Whether the attempt may begin. It may not if the lease is lost, the deadline has come, or the database has failed.
    pub(super) async fn may_begin(&self, hold: &Hold) -> bool {
        let (marked, mut outcome) = oneshot::channel();
        self.waiting.lock().push(Request { row: (hold.key.clone(), hold.lease.number), marked });
        tokio::select! {
            biased;
            outcome = &mut outcome => return outcome.is_ok(),
            _turn = self.turn.lock() => self.mark_all().await,
        }
        outcome.await.is_ok()
    }

    async fn mark_all(&self) {
        let requests = mem::take(&mut *self.waiting.lock());
        let rows = requests.iter().map(|request| request.row.clone()).collect();
        let marked = self.queue.begin_outside(rows).await.unwrap_or_default();
        for request in requests.into_iter().filter(|request| marked.contains(&request.row)) {
            let _ = request.marked.send(());
        }
    }
}
