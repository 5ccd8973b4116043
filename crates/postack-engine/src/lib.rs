//! The parts that postack's producer and consumer share. None of them knows which side it serves.
//!
//! Both sides [read](Intake) a durable and commit before they ack, [publish] what is due, and [execute] a handler under
//! a lease. Each side's crate wires these parts in its `start.rs`. Applications depend on `postack`; this crate makes no
//! promise of its own between versions.

pub mod execute;
pub mod maintenance;
pub mod publish;
pub mod runtime;

mod broker_state;
mod claimer;
mod config;
mod connect;
mod instance;
mod intake;
mod nats;
mod outbox;
mod stats;
mod trace;

pub use broker_state::{BrokerState, Losses};
pub use claimer::{ClaimedRows, Claimer};
pub use config::{Config, Settings};
pub use connect::{Connected, patiently};
pub use instance::{Instance, connected_of, running};
pub use intake::{Inlet, Intake};
pub use nats::{Nats, forget};
pub use outbox::{Outbox, Receipt};
pub use stats::{Counter, Counts, Stats, round_trips};
