//! The sizes that the protocol fixes. All are bytes unless they say otherwise.

/// A participant's name.
pub const NAME: usize = 63;
/// An id, a type, a key, a digest or a reason.
pub const LABEL: usize = 200;
/// The keys and values of a message's metadata together.
pub const METADATA: usize = 8 << 10;
/// A payload, unless the participant raises it. A stock broker carries this even as base64.
pub const DEFAULT_PAYLOAD: usize = 512 << 10;
/// The most that the payload limit can be raised to.
pub const PAYLOAD: usize = 4 << 20;
/// Levels of nesting in a payload that travels as JSON.
pub const PAYLOAD_DEPTH: usize = 64;
/// Envelopes in a frame.
pub const FRAME: usize = 1000;
/// A broker message: the largest payload as base64, and room to spare.
pub const BODY: usize = 8 << 20;
/// Everything in an envelope of ours but its payload.
pub const ENVELOPE_OVERHEAD: usize = 96 << 10;
/// Entries that one side keeps in a message's audit trail, counting the one that says how many it left out.
pub const TRAIL: usize = 32;
/// How many of those are the first ones.
pub const TRAIL_HEAD: usize = 8;
/// The detail of an audit entry.
pub const DETAIL: usize = 400;
/// A stored error.
pub const ERROR: usize = 4 << 10;
