//! The chores of every instance.

mod clock;
mod heartbeat;
mod name_guard;
mod reaper;
mod recalls;
mod retention;
mod streams;

pub use self::{
    clock::Clock,
    heartbeat::Heartbeat,
    name_guard::NameGuard,
    reaper::Reaper,
    recalls::Recalls,
    retention::{Archive, Retention, prune},
    streams::Streams,
};
