//! The consumer's side of the postack protocol.
