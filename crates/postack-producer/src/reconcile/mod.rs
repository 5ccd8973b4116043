//! Finds out whether a consumer holds what the outbox says that it does.
//!
//! ```text
//! on_command ──┐                 ┌─> the outbox
//!              ├─> Comparison ───┤
//! Watch ───────┘       │         └─> Asker ──> broker ──> consumer ──> broker ──> any instance ──> `replies`
//!                      └─> Findings: repairs and issues
//! ```

mod ask;
mod compare;
mod findings;
mod on_command;
mod report;
mod watch;

pub(crate) use self::{ask::Asker, findings::Findings, watch::Watch};
pub use self::{
    on_command::reconcile,
    report::{Outcome, Progress, Reconcile, Reconciliation},
};
