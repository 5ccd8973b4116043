//! What an operator sees and does.

mod act;
mod filter;
pub(crate) mod json;
mod look;
mod overview;
mod prune;
mod record;

pub use act::Action;
pub use filter::{Cursor, Filter};
pub use overview::{Activity, Backlog, Overview};
pub use prune::Pruning;
pub use record::{Header, Record, Summary};
