//! Runs a handler under a lease: the consumer's on postings, or the producer's on results.
//!
//! ```text
//! table ──> Fetcher ──┐                     ┌─> commit with the handler's writes ─┐
//!                     ├─> JobQueue ─> Worker┤                                     ├─> Outlet
//! arrivals ───────────┘                     └─> Completions ──> Completer ────────┘
//! ```

mod blame;
mod completer;
mod completions;
mod fetcher;
mod guard;
mod handler;
mod job;
mod leases;
mod pace;
mod queue;
mod recovery;
mod routes;
mod sql;
mod transaction;
mod work;
mod worker;

pub use self::{
    completer::{Completer, Handled, Outlet},
    completions::Completions,
    fetcher::Fetcher,
    handler::{BatchHandler, Handler, HandlerError, Transaction},
    job::Job,
    leases::Leases,
    queue::JobQueue,
    routes::{Answer, Handling, Routes},
    sql::describe,
    worker::Worker,
};
