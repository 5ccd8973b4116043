//! Every choice that the protocol makes, as a function of what is stored, what arrived and the time.

mod arrival;
mod replay;
mod retry;

pub use arrival::{Held, OnDuplicate, OnResult, is_overruled, on_duplicate, on_result, overrules_deadline};
pub use replay::{DurableView, LastCopy, Loss, Occasion, Published, StreamView, Watermark, loss, should_replay};
pub use retry::{AfterFailure, BeforeAttempt, Policy, Refusal, Tries, replay_delay};
