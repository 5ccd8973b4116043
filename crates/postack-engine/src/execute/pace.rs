//! What the handler has lately shown of its speed and of the size of its answers.

use std::time::Duration;

use crate::Settings;

/// What the answers of one batch may hold, besides the one that crosses the line.
pub(super) const ANSWER_BYTES: usize = 4 << 20;

pub(super) struct Pace {
    /// A worker's time per message.
    each: Option<Duration>,
    batch_size: usize,
    largest_batch: usize,
    concurrency: u32,
    most_ahead: usize,
}

impl Pace {
    /// How much work to hold, in time. More would idle other instances; less would shrink the batches.
    const HORIZON: Duration = Duration::from_millis(200);

    pub(super) fn new(&Settings { batch, concurrency, claim_size, .. }: &Settings) -> Self {
        let most_ahead = (2 * concurrency * batch).max(4 * claim_size);
        Self { each: None, batch_size: batch, largest_batch: batch, concurrency: concurrency as u32, most_ahead }
    }

    /// How many jobs the workers get through within the horizon.
    pub(super) fn jobs_ahead(&self) -> usize {
        let in_time = |each| (Self::HORIZON * self.concurrency).div_duration_f64(each) as usize;
        self.each.map_or(0, in_time).min(self.most_ahead)
    }

    pub(super) fn batch_size(&self) -> usize {
        self.batch_size
    }

    pub(super) fn note_time(&mut self, messages: usize, took: Duration) {
        let each = took / u32::try_from(messages.max(1)).unwrap_or(u32::MAX);
        self.each = Some(self.each.map_or(each, |before| (before * 7 + each) / 8));
    }

    /// Of a batch of `offered` messages, `done` were handled, with answers of `bytes` together. A batch that was cut
    /// short sets the size of the next. One that `is_quick` doubles it, as far as such answers allow.
    pub(super) fn note_batch(&mut self, offered: usize, done: usize, bytes: usize, is_quick: bool) {
        let in_time = if done < offered { done } else { self.batch_size.max(if is_quick { 2 * done } else { done }) };
        let in_bytes = ANSWER_BYTES.saturating_mul(done).checked_div(bytes).unwrap_or(usize::MAX);
        self.batch_size = in_time.min(in_bytes).clamp(1, self.largest_batch);
    }

    pub(super) fn forget(&mut self) {
        self.each = None;
    }
}
