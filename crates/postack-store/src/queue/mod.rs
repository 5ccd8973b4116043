//! The steps that both sides take: claim rows under a lease, then publish them or run their handler.

mod claim;
mod handling;
mod publishing;

pub use claim::{Claim, Claimed, Step};
pub use handling::{Commit, DeadLetter, Outcome, Trails};
pub use publishing::{Acked, Refused};
