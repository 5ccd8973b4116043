//! The loops that postack's producer and consumer share.
//!
//! The two sides mirror each other. Both [read](Intake) a durable and commit before they ack, both [publish](Publisher)
//! what is due and mark it acked, and both run a [handler](Desk) under a lease. Applications depend on `postack`; this
//! crate makes no promise of its own between versions.

mod claimer;
mod config;
mod context;
mod crew;
mod handle;
mod instance;
mod intake;
mod mailbox;
mod post;
mod publish;
mod retention;
mod stats;
mod trace;
mod upkeep;
mod wake;

pub use config::{Config, Nats};
pub use context::{Context, Node};
pub use crew::{Crew, Loop, Round};
pub use handle::{Answer, BatchHandler, Desk, Handler, HandlerError, Handling, Routes, Transaction, describe};
pub use instance::Instance;
pub use intake::{Inlet, Intake};
pub use post::Receipt;
pub use publish::Publisher;
pub use retention::{Archive, prune};
pub use stats::{Counter, Stats};
pub use wake::Wake;
