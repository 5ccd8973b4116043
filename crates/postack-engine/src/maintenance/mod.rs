//! The chores of every instance.

mod clock;
mod heartbeat;
mod reaper;
mod retention;
mod streams;

pub use self::{
    clock::Clock,
    heartbeat::Heartbeat,
    reaper::Reaper,
    retention::{Archive, Retention, prune},
    streams::Streams,
};
