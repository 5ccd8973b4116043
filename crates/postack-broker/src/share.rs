//! Bounds the bytes that wait in the broker for one reader, so that an absent one cannot fill it for all.
//!
//! JetStream limits and reports a subject in messages only. So the sender keeps this bound, from the count that the
//! broker reports and the sizes that it has sent. Each instance keeps it for itself.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// The shares by subject. Whoever asks the broker about one holds its lock meanwhile.
#[derive(Default)]
pub(crate) struct Shares(Mutex<HashMap<String, Arc<tokio::sync::Mutex<Share>>>>);

/// What a stream holds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Holding {
    pub(crate) on_subject: u64,
    pub(crate) messages: u64,
    pub(crate) bytes: u64,
}

#[derive(Default)]
pub(crate) struct Share {
    /// The sizes of our messages that may still wait, oldest first.
    sent: VecDeque<u64>,
    /// The bytes that waited at the last look, and those that we have sent since.
    used: u64,
    /// The bytes of publishes that the broker has yet to answer.
    under_way: u64,
    looked_at: Option<Instant>,
    /// The bytes that the reader has taken lately. They fade with time.
    taken: f64,
}

impl Shares {
    /// Above this many, idle ones are forgotten.
    const KEPT: usize = 1024;

    /// Until a look says better, all that the stream holds, `stream_bytes`, counts against a new share.
    pub(crate) fn of(&self, subject: &str, stream_bytes: u64) -> Arc<tokio::sync::Mutex<Share>> {
        let mut shares = self.0.lock();
        if let Some(share) = shares.get(subject) {
            return share.clone();
        }
        if shares.len() >= Self::KEPT {
            shares.retain(|_, share| Arc::strong_count(share) > 1);
        }
        let share = Arc::new(Share { used: stream_bytes, ..Share::default() }.into());
        shares.entry(subject.to_owned()).or_insert(share).clone()
    }
}

impl Share {
    /// The share in a stream without `max_bytes`. It grows to what the reader takes in about `PACE`, so that a quick
    /// reader is never kept waiting.
    const LEAST: u64 = 8 << 20;
    const MOST: u64 = 256 << 20;
    const PACE: Duration = Duration::from_secs(5);
    /// How long a look stands for the broker's word.
    const FRESH: Duration = Duration::from_millis(50);
    /// With smaller messages than this suggests, the broker's own limit on their number is the tighter one.
    const SIZES_KEPT: usize = 10_000;

    /// One message always fits an empty share.
    pub(crate) fn has_room(&self, size: u64, max_bytes: Option<u64>, now: Instant) -> bool {
        let by_pace = (self.taken_lately(now) as u64).clamp(Self::LEAST, Self::MOST);
        let used = self.used + self.under_way;
        used == 0 || used + size <= max_bytes.map_or(by_pace, |bytes| bytes / 8)
    }

    pub(crate) fn is_fresh(&self) -> bool {
        self.looked_at.is_some_and(|at| at.elapsed() < Self::FRESH)
    }

    fn taken_lately(&self, now: Instant) -> f64 {
        let since = self.looked_at.map_or(Duration::ZERO, |at| now - at);
        self.taken * (-since.div_duration_f64(Self::PACE)).exp()
    }

    /// The newest messages are those that wait. Any that are not ours are taken to be of the stream's mean size.
    pub(crate) fn note_look(&mut self, holding: Holding, now: Instant) {
        let waiting = usize::try_from(holding.on_subject).unwrap_or(usize::MAX);
        let gone: u64 = self.sent.drain(..self.sent.len().saturating_sub(waiting)).sum();
        (self.taken, self.looked_at) = (self.taken_lately(now) + gone as f64, Some(now));

        let (ours, count) = (self.sent.iter().sum::<u64>(), self.sent.len() as u64);
        let mean = holding.bytes.checked_div(holding.messages).unwrap_or(0);
        self.used = holding.bytes.min(ours + (holding.on_subject - count).saturating_mul(mean));
    }

    pub(crate) fn begin_publish(&mut self, size: u64) {
        self.under_way += size;
    }

    pub(crate) fn end_publish(&mut self, size: u64, is_stored: bool) {
        self.under_way = self.under_way.saturating_sub(size);
        if is_stored {
            self.used += size;
            self.sent.drain(..self.sent.len().saturating_sub(Self::SIZES_KEPT));
            self.sent.push_back(size);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Sends messages of 1 MiB for as long as there is room, and returns how many.
    fn fill(share: &mut Share, now: Instant) -> u64 {
        let send = |_: &u64| {
            let has_room = share.has_room(MIB, None, now);
            share.end_publish(MIB, has_room);
            has_room
        };
        (0..).take_while(send).count() as u64
    }

    #[test]
    fn the_share_follows_the_readers_pace_up_and_down() {
        let (mut share, began) = (Share::default(), Instant::now());
        let mut drained_at = |millis| {
            let now = began + Duration::from_millis(millis);
            share.note_look(Holding::default(), now);
            fill(&mut share, now)
        };
        assert_eq!([0, 1, 2, 3, 4, 5, 6, 7].map(&mut drained_at), [8, 8, 15, 30, 60, 120, 240, 256]);
        share.note_look(Holding::default(), began + Duration::from_millis(8));
        assert_eq!(fill(&mut share, began + Duration::from_secs(60)), 8);
    }

    #[test]
    fn what_an_earlier_process_sent_counts_too() {
        let mut share = Share::default();
        share.note_look(Holding { on_subject: 6, messages: 10, bytes: 10 * MIB }, Instant::now());
        assert_eq!(fill(&mut share, Instant::now()), 2);
    }
}
