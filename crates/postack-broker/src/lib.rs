//! postack's use of NATS JetStream: streams, durables, publishing and pulling.
//!
//! JetStream is spoken here through the client's plain requests. Its higher-level API hoards messages, and turns a
//! denied permission into a time-out. Applications depend on `postack`; this crate makes no promise of its own between
//! versions.

mod api;
mod connect;
mod lookout;
mod provision;
mod publish;
mod pull;

pub use connect::{Broker, BrokerOptions};
pub use lookout::Look;
pub use provision::{Caretaker, Provision};
pub use publish::NotTaken;
pub use pull::{Delivered, Reader};
