//! Envelopes as JSON, alone or in frames.

mod read;
mod scan;
mod write;

pub use read::read;
pub use write::{Frame, as_json, frames, largest_payload, room_for, write};

/// The only `v` there is.
const VERSION: u64 = 1;
