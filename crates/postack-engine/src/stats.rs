//! What an instance has done since it started.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

/// Something that an instance counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Counter {
    /// Postings or results that the broker took from it.
    Published,
    /// Postings or results that it read from the broker, duplicates included.
    Received,
    /// OK verdicts that it stored.
    Ok,
    /// REJECTED verdicts that it stored.
    Rejected,
    /// Postings that it replayed.
    Replays,
    /// Handler attempts that failed.
    FailedAttempts,
    /// Dead letters that it reported.
    DeadLetters,
    /// Issues that it raised.
    Issues,
    /// Losses of the broker's data that it noticed.
    BrokerLosses,
    /// Rounds of its loops that failed, for instance while a server was away.
    Errors,
}

/// An instance's counts since it started.
#[derive(Debug, Default)]
pub struct Stats {
    counters: [AtomicU64; Counter::Errors as usize + 1],
    round_trips: [AtomicU64; BOUNDS_MS.len() + 1],
    round_trip_micros: AtomicU64,
}

const BOUNDS_MS: [u64; 14] = [2, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000, 60_000, 600_000, 3_600_000];

impl Stats {
    /// One count.
    pub fn get(&self, counter: Counter) -> u64 {
        self.counters[counter as usize].load(Relaxed)
    }

    /// A producer's times from posting to stored verdict: their sum, and how many fell in each bucket, by its upper
    /// bound. The last bound is `Duration::MAX`.
    #[doc(hidden)]
    pub fn round_trips(&self) -> (Duration, Vec<(Duration, u64)>) {
        let bounds = BOUNDS_MS.map(Duration::from_millis).into_iter().chain([Duration::MAX]);
        let buckets = bounds.zip(self.round_trips.iter().map(|count| count.load(Relaxed)));
        (Duration::from_micros(self.round_trip_micros.load(Relaxed)), buckets.collect())
    }

    #[doc(hidden)]
    pub fn add(&self, counter: Counter, count: usize) {
        self.counters[counter as usize].fetch_add(count as u64, Relaxed);
    }

    #[doc(hidden)]
    pub fn add_verdict(&self, ok: bool, round_trip: Option<Duration>) {
        if let Some(time) = round_trip {
            self.round_trips[BOUNDS_MS.partition_point(|&bound| Duration::from_millis(bound) < time)]
                .fetch_add(1, Relaxed);
            self.round_trip_micros.fetch_add(u64::try_from(time.as_micros()).unwrap_or(0), Relaxed);
        }
        self.add(if ok { Counter::Ok } else { Counter::Rejected }, 1);
    }
}
