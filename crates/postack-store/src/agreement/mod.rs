//! Comparing an outbox with its consumer's inbox: the sums, and what each side remembers of the other.

mod consumers;
mod producers;
mod sums;

pub use consumers::{Agreement, Checked};
