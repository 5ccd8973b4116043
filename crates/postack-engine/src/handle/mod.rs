//! Runs a handler under a lease: the consumer's on postings, or the producer's on results.
//!
//! Jobs come to the [`Desk`], straight from the intake or through a claim. Workers take them from
//! there. What they leave to be stored or published is finished in batches.

mod blame;
mod desk;
mod feed;
mod finish;
mod handler;
mod routes;
mod sql;
mod worker;

pub use desk::Desk;
pub use handler::{BatchHandler, Handler, HandlerError, Transaction};
pub use routes::{Answer, Handling, Routes};
pub use sql::describe;
