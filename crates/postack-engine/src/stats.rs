//! What an instance has done since it started.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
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
    /// Runs of its tasks that failed, for instance while a server was away.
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
}

/// A producer's times from posting to stored verdict: their sum, and how many fell in each bucket, by its upper bound.
/// The last bound is `Duration::MAX`.
pub fn round_trips(stats: &Stats) -> (Duration, Vec<(Duration, u64)>) {
    let bounds = BOUNDS_MS.map(Duration::from_millis).into_iter().chain([Duration::MAX]);
    let buckets = bounds.zip(stats.round_trips.iter().map(|count| count.load(Relaxed)));
    (Duration::from_micros(stats.round_trip_micros.load(Relaxed)), buckets.collect())
}

/// The right to add to an instance's [`Stats`].
#[derive(Clone, Default)]
pub struct Counts(pub(crate) Arc<Stats>);

impl Counts {
    /// Adds to one count.
    pub fn add(&self, counter: Counter, count: usize) {
        self.0.counters[counter as usize].fetch_add(count as u64, Relaxed);
    }

    /// Counts a verdict that was stored.
    pub fn add_verdict(&self, ok: bool) {
        self.add(if ok { Counter::Ok } else { Counter::Rejected }, 1);
    }

    /// Counts the time from a posting to its stored verdict.
    pub fn add_round_trip(&self, time: Duration) {
        let bucket = BOUNDS_MS.partition_point(|&bound| Duration::from_millis(bound) < time);
        self.0.round_trips[bucket].fetch_add(1, Relaxed);
        self.0.round_trip_micros.fetch_add(u64::try_from(time.as_micros()).unwrap_or(0), Relaxed);
    }
}
