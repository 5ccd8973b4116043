//! Gets messages from the table to the broker.
//!
//! ```text
//! table ──> Relay ─────────────────────┐
//!                                      ├─> Publisher ──> broker
//! memory ─> Handover ──> DirectRelay ──┘       └─> Acks ──> AckWriter ──> table
//! ```

mod acks;
mod direct;
mod listen;
mod publisher;
mod relay;

pub use self::{
    acks::{AckWriter, Acks},
    direct::{DirectRelay, Handover},
    listen::{Listen, Sleep},
    publisher::{Outgoing, Publisher},
    relay::Relay,
};
