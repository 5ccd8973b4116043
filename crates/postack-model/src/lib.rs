//! The postack protocol without I/O: messages, envelopes and decisions.
