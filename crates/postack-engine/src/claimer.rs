//! Claims from one queue, and stays quick when its index is full of dead entries.

use std::time::{Duration, Instant};

use postack_model::{Result, Timestamp};
use postack_store::{
    Lease,
    queue::{Claim, Claimed, Queue, Step},
};

use crate::runtime::Next;

/// What one claim may hold in payloads, besides the one that crosses the line.
pub(crate) const CLAIM_BYTES: usize = 4 << 20;

/// Claims go by row state, from the head of the queue, because commit order is not posting order. But while any old
/// snapshot is open, the head is a growing pile of dead entries that every claim walks. So after a slow claim, the
/// next ones start near where it ended, for ten times as long as it took. What they skip is only late, never lost.
pub struct Claimer {
    queue: Queue,
    term: Duration,
    skip: Option<Skip>,
    /// Claims in a row that found nothing.
    empty: u32,
    due_in: Duration,
}

struct Skip {
    from: Timestamp,
    until: Instant,
}

/// Rows that one statement has put under a lease.
pub struct ClaimedRows {
    /// That lease.
    pub lease: Lease,
    /// When the statement was sent.
    pub began: Instant,
    /// The rows.
    pub rows: Vec<Claimed>,
    /// Whether it stopped at a limit, and so may have left more.
    pub full: bool,
}

impl ClaimedRows {
    /// When to claim again, for a task that polls every `interval`.
    pub fn next(&self, interval: Duration) -> Next {
        match (self.full, self.rows.len()) {
            (true, _) => Next::Now,
            (false, 0) => Next::Idle(interval),
            (false, _) => Next::After(interval),
        }
    }
}

impl Claimer {
    const SLOW: Duration = Duration::from_millis(8);
    /// How much later than it became due a row may commit and still be found while the head is skipped.
    const SLACK: Duration = Duration::from_millis(100);

    /// Claims from `queue`, under leases that last for `term`.
    pub fn new(queue: &Queue, term: Duration) -> Self {
        Self { queue: queue.clone(), term, skip: None, empty: 0, due_in: Duration::ZERO }
    }

    /// How long nothing would become due, as of the last claim. It is zero unless the claimer is idle.
    pub(crate) fn due_in(&self) -> Duration {
        self.due_in
    }

    /// Makes the next claim skip the question whether anything is due, or ask it.
    pub(crate) fn expect_work(&mut self, is_expected: bool) {
        self.empty = if is_expected { 0 } else { u32::MAX };
    }

    /// Claims up to `rows` that are due for `step`.
    pub async fn claim(&mut self, step: Step<'_>, rows: usize) -> Result<ClaimedRows> {
        let (lease, began) = (Lease::generate(), Instant::now());
        let skip = self.skip.take().filter(|skip| began < skip.until);
        let from = skip.as_ref().map_or(Timestamp::MIN, |skip| skip.from);
        let claim = Claim { step, lease, term: self.term, rows, bytes: CLAIM_BYTES, from };
        let is_idle = self.empty > 2 && skip.is_none();
        self.due_in = if is_idle { self.queue.time_until_due(step).await? } else { Duration::ZERO };
        let claimed = if self.due_in.is_zero() { self.queue.claim(claim).await? } else { Vec::new() };
        self.empty = if claimed.is_empty() { self.empty.saturating_add(1) } else { 0 };

        let took = began.elapsed();
        let until = skip.map(|skip| skip.until).or((took > Self::SLOW).then(|| began + took * 10));
        let reached = claimed.iter().map(|row| row.was_due - Self::SLACK).fold(from, Timestamp::max);
        self.skip = until.map(|until| Skip { from: reached, until });

        let size = |row: &Claimed| {
            row.posting.payload.len() + row.verdict.as_ref().map_or(0, |verdict| verdict.payload().len())
        };
        let full = claimed.len() == rows || claimed.iter().map(size).sum::<usize>() >= CLAIM_BYTES;
        Ok(ClaimedRows { lease, began, rows: claimed, full })
    }
}
