//! Runs a handler under a lease: the consumer's on postings, or the producer's on results.
//!
//! ```text
//! table ──> Fetcher ──┐                     ┌─> commit with the handler's writes ─┐
//!                     ├─> JobQueue ─> Worker┤                                     ├─> Outlet
//! arrivals ───────────┘                     └─> Completions ──> Completer ────────┘
//! ```

mod announcer;
mod answer;
mod blame;
mod completer;
mod completions;
mod fetcher;
mod function;
mod guard;
mod handler;
mod handling;
mod inside;
mod job;
mod leases;
mod marker;
mod pace;
mod queue;
mod recovery;
mod routes;
mod settlement;
mod sql;
mod transaction;
mod work;
mod worker;

pub use self::{
    announcer::Announcer,
    answer::Answer,
    completer::{Completer, Handled, Outlet},
    completions::Completions,
    fetcher::Fetcher,
    function::{Borrowing, BorrowingState},
    handler::{BatchHandler, Handler, HandlerError, Transaction},
    handling::{Handling, untyped},
    job::Job,
    leases::Leases,
    queue::JobQueue,
    routes::Routes,
    settlement::Settlement,
    sql::describe,
    worker::Worker,
};
