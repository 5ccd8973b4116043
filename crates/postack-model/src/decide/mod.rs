//! Every choice that the protocol makes, as a function of what is stored, what arrived and the time.

mod arrival;
mod name;
mod replay;
mod retry;
mod rotation;

pub use arrival::{
    Held, OnDuplicate, OnResult, cause_at_consumer, copy_of, is_overruled, on_duplicate, on_result, overrules,
};
pub use name::{Announcement, Call, Rank, Standing};
pub use replay::{
    DEFERRED_PERIODS, DurableView, HELD_PERIODS, LastCopy, Loss, Occasion, Published, StreamView, Watermark, loss,
    should_replay,
};
pub use retry::{AfterFailure, BeforeAttempt, Policy, Refusal, Tries, replay_delay};
pub use rotation::{Room, Rooms, Rotation, Share, spent};
