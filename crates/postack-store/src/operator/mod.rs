//! What an operator sees and does.

mod act;
mod filter;
mod flow;
pub(crate) mod json;
mod look;
mod overview;
mod prune;
mod record;
mod waiting;

pub use act::{Action, Counted};
pub use filter::{Cursor, Filter};
pub use flow::{Limited, MAX_RULES, Paused};
pub use overview::{Activity, Backlog, Overview};
pub use prune::Pruning;
pub use record::{Header, Record, Summary};
pub use waiting::{Failure, Problem, Waiting};
