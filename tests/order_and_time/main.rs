//! Keys, schedules, deadlines, cancelling and retention.

mod cancel;
mod deadlines;
mod keys;
mod pruning_keys;
mod retention;

use std::time::{Duration, SystemTime};

fn in_millis(millis: u64) -> SystemTime {
    SystemTime::now() + Duration::from_millis(millis)
}
