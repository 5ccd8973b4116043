//! The chores of every instance.

mod heartbeat;
mod reaper;
mod retention;
mod streams;

pub use self::{
    heartbeat::Heartbeat,
    reaper::Reaper,
    retention::{Archive, Retention, prune},
    streams::Streams,
};
