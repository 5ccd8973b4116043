//! What the handler has lately shown of its speed and of the size of its answers.

use std::time::Duration;

use super::routes::Route;
use crate::Settings;

/// What the answers of one batch may hold, besides the one that crosses the line.
pub(super) const ANSWER_BYTES: usize = 4 << 20;

pub(super) struct Pace {
    /// A worker's time per message.
    each: Option<Duration>,
    /// By route, how large its next batch may be.
    batch_sizes: Vec<usize>,
    /// How many jobs to take for an idle worker: a batch for the route that ran last.
    per_worker: usize,
    concurrency: u32,
    most_ahead: usize,
}

impl Pace {
    /// How much work to hold, in time. More would idle other instances; less would shrink the batches.
    const HORIZON: Duration = Duration::from_millis(200);

    pub(super) fn new(batches: &[usize], &Settings { concurrency, claim_size, .. }: &Settings) -> Self {
        let most_ahead = (2 * concurrency * batches.iter().max().unwrap_or(&1)).max(4 * claim_size);
        let (batch_sizes, per_worker) = (batches.to_vec(), *batches.iter().min().unwrap_or(&1));
        Self { each: None, batch_sizes, per_worker, concurrency: concurrency as u32, most_ahead }
    }

    /// How many jobs the workers get through within the horizon.
    pub(super) fn jobs_ahead(&self) -> usize {
        let in_time = |each| (Self::HORIZON * self.concurrency).div_duration_f64(each) as usize;
        self.each.map_or(0, in_time).min(self.most_ahead)
    }

    pub(super) fn per_worker(&self) -> usize {
        self.per_worker
    }

    pub(super) fn batch_size(&self, route: &Route) -> usize {
        self.batch_sizes[route.number]
    }

    pub(super) fn note_time(&mut self, route: &Route, messages: usize, took: Duration) {
        self.per_worker = self.batch_size(route);
        let each = took / u32::try_from(messages.max(1)).unwrap_or(u32::MAX);
        self.each = Some(self.each.map_or(each, |before| (before * 7 + each) / 8));
    }

    /// Of a batch of `offered` messages, `done` were handled, with answers of `bytes` together. A batch that was cut
    /// short sets the size of the next. One that `is_quick` doubles it, as far as such answers allow.
    pub(super) fn note_batch(&mut self, route: &Route, offered: usize, done: usize, bytes: usize, is_quick: bool) {
        let size = &mut self.batch_sizes[route.number];
        let in_time = if done < offered { done } else { (*size).max(if is_quick { 2 * done } else { done }) };
        let in_bytes = ANSWER_BYTES.saturating_mul(done).checked_div(bytes).unwrap_or(usize::MAX);
        *size = in_time.min(in_bytes).clamp(1, route.batch);
        self.per_worker = *size;
    }

    pub(super) fn forget(&mut self) {
        self.each = None;
    }
}
