//! Claims from one queue: oldest first while it can take all that is due, and otherwise by lane, in rotation.

mod by_age;
mod by_lane;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use postack_model::{Lane, Result, Rules};
use postack_store::{
    Lease,
    queue::{Claim, Claimed, Queue, Step},
};

use self::{by_age::ByAge, by_lane::ByLane};
use crate::runtime::Next;

/// What one claim may hold in payloads, besides the one that crosses the line.
pub(crate) const CLAIM_BYTES: usize = 4 << 20;

/// How much later than it became due a row may commit, and still be found by a look at what is recent.
const SLACK: Duration = Duration::from_millis(100);

/// Claims for one task.
pub struct Claimer {
    queue: Queue,
    term: Duration,
    by_age: ByAge,
    by_lane: ByLane,
    /// Whether the last claim may have left rows that it could have had.
    is_behind: bool,
    rules: Option<Arc<Rules>>,
    /// Claims in a row that found nothing.
    empty: u32,
    due_in: Duration,
}

/// Rows that one statement has put under a lease.
pub struct ClaimedRows {
    /// That lease.
    pub lease: Lease,
    /// When the statement was sent.
    pub began: Instant,
    /// The rows.
    pub rows: Vec<Claimed>,
    /// Whether it may have left more that could be claimed now.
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
    /// Claims from `queue`, under leases that last for `term`.
    pub fn new(queue: &Queue, term: Duration) -> Self {
        Self {
            queue: queue.clone(),
            term,
            by_age: ByAge::default(),
            by_lane: ByLane::default(),
            is_behind: true,
            rules: None,
            empty: 0,
            due_in: Duration::ZERO,
        }
    }

    /// How long nothing would become due, as of the last claim. It is zero unless the claimer is idle.
    pub(crate) fn due_in(&self) -> Duration {
        self.due_in
    }

    /// How long until a limit that the last claim waited for is worth asking again.
    pub(crate) fn limit_opens_in(&self) -> Option<Duration> {
        self.rules.as_ref().and(self.by_lane.limit_opens_in)
    }

    /// The pauses and limits for which the last claim may have left rows behind.
    pub(crate) fn rules(&self) -> Option<Arc<Rules>> {
        self.rules.clone()
    }

    /// A job under a limit has ended in `lane`.
    pub(crate) fn note_freed(&mut self, lane: &Lane) {
        self.by_lane.rotation.note_freed(lane);
    }

    /// Makes the next claim skip the question whether anything is due, or ask it.
    pub(crate) fn expect_work(&mut self, is_expected: bool) {
        self.empty = if is_expected { 0 } else { u32::MAX };
    }

    /// Claims up to `rows` that are due for `step`.
    pub async fn claim(&mut self, step: Step<'_>, rows: usize) -> Result<ClaimedRows> {
        let (queue, lease, began) = (&self.queue, Lease::generate(), Instant::now());
        let is_idle = self.empty > 2 && !self.by_age.is_skipping(began);
        self.due_in = if is_idle { queue.time_until_due(step).await? } else { Duration::ZERO };
        let (claim, has_lanes) = (Claim { step, lease, term: self.term, bytes: CLAIM_BYTES }, queue.has_lanes(step));
        let rules = if has_lanes && self.due_in.is_zero() { queue.rules(step).await? } else { None };
        self.rules = rules.filter(|rules| !rules.is_empty());

        let (claimed, full) = if !self.due_in.is_zero() {
            self.by_age.note_time(began);
            (Vec::new(), false)
        } else if has_lanes && (self.is_behind || self.rules.is_some()) {
            let claimed = self.by_lane.claim(queue, claim, rows, self.rules.clone()).await?;
            self.due_in = if is_idle { self.by_lane.due_in() } else { Duration::ZERO };
            (claimed, self.by_lane.rotation.has_open_lanes())
        } else {
            self.by_lane = ByLane::default();
            let claimed = self.by_age.claim(queue, claim, rows).await?;
            let full = claimed.len() == rows || is_cut_short(&claimed);
            (claimed, full)
        };
        self.empty = if claimed.is_empty() { self.empty.saturating_add(1) } else { 0 };
        // What waited for a rule is a backlog when that rule goes.
        self.is_behind = full || self.rules.is_some();
        Ok(ClaimedRows { lease, began, rows: claimed, full })
    }
}

fn is_cut_short(claimed: &[Claimed]) -> bool {
    claimed.iter().map(Claimed::size).sum::<usize>() >= CLAIM_BYTES
}
