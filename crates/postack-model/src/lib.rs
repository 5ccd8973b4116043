//! The postack protocol without I/O: messages, envelopes and decisions.
//!
//! Nothing here reads a clock or a socket, so a model checker can drive the very functions that run in production.
//! Applications depend on `postack`; this crate makes no promise of its own between versions.

pub mod agreement;
pub mod decide;
pub mod limits;
pub mod text;
pub mod wire;

mod audit;
mod drivers;
mod envelope;
mod error;
mod flow;
mod issue;
mod lane;
mod message;
mod names;
mod posting;
mod request;
mod secret;
mod status;
mod timestamp;
mod verdict;

pub use audit::{AuditEntry, Trail};
pub use envelope::{Envelope, Kind, Metadata};
pub use error::{Error, ErrorKind, Result};
pub use flow::{Limit, Rate, Scope};
pub use issue::{IssueKind, NewIssue};
pub use lane::{Lane, Rules};
pub use message::{BadPayload, Message, Misfit};
pub use names::{Invalid, MessageId, Participant};
pub use posting::Posting;
pub use request::{Reply, Request, Typed};
pub use secret::Secret;
pub use status::{Ack, Delivery, Processing, Side, Status};
pub use timestamp::Timestamp;
pub use verdict::{Reason, Verdict};
