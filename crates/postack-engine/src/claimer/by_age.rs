//! Claims the oldest rows of a queue, and stays quick when its index is full of dead entries.

use std::time::{Duration, Instant};

use postack_model::{Result, Timestamp};
use postack_store::queue::{Claim, Claimed, Queue};

use super::SLACK;

/// Claims go by row state, from the head of the queue, because commit order is not posting order. But while any old
/// snapshot is open, the head is a growing pile of dead entries that every claim walks. So after a slow claim, the
/// next ones start near where it ended, for ten times as long as it took. What they skip is only late, never lost.
#[derive(Default)]
pub(super) struct ByAge {
    skip: Option<Skip>,
}

struct Skip {
    from: Timestamp,
    until: Instant,
}

impl ByAge {
    const SLOW: Duration = Duration::from_millis(8);

    pub(super) fn is_skipping(&mut self, now: Instant) -> bool {
        self.skip.take_if(|skip| skip.until <= now);
        self.skip.is_some()
    }

    /// Notes a walk from the head that `began` then.
    pub(super) fn note_time(&mut self, began: Instant) {
        let took = began.elapsed();
        if self.skip.is_none() && took > Self::SLOW {
            self.skip = Some(Skip { from: Timestamp::MIN, until: began + took * 10 });
        }
    }

    pub(super) async fn claim(&mut self, queue: &Queue, claim: Claim<'_>, rows: usize) -> Result<Vec<Claimed>> {
        let began = Instant::now();
        self.is_skipping(began);
        let claimed = queue.claim(claim, rows, self.skip.as_ref().map_or(Timestamp::MIN, |skip| skip.from)).await?;
        self.note_time(began);
        if let Some(Skip { from, .. }) = &mut self.skip {
            *from = claimed.iter().map(|row| row.was_due - SLACK).fold(*from, Timestamp::max);
        }
        Ok(claimed)
    }
}
