//! How a producer and its consumer find out whether they hold the same.
//!
//! The producer asks for the sums of slices of the consumer's inbox, and compares them with its own. It splits the slices
//! whose sums differ until they are small, and then compares their postings one by one.

mod judge;
mod note;

pub use judge::{Difference, DifferenceKind, Narrowing, judge, narrow};
pub use note::{Answer, Ask, Entry, Mark, Note, Slice, Sum};
