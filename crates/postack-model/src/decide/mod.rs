//! Every choice that the protocol makes, as a function of what is stored, what arrived and the time.

mod arrival;
mod replay;
mod retry;
mod rotation;

pub use arrival::{Held, OnDuplicate, OnResult, is_overruled, on_duplicate, on_result, overrules_deadline};
pub use replay::{
    DurableView, HELD_PERIODS, LastCopy, Loss, Occasion, Published, StreamView, Watermark, loss, should_replay,
};
pub use retry::{AfterFailure, BeforeAttempt, Policy, Refusal, Tries, replay_delay};
pub use rotation::{Room, Rooms, Rotation, Share, spent};
