//! The producer's side of the postack protocol.
