//! Steps 2, 3 and 5: handle each posting, publish its result, and resume whatever another instance left undone.
//!
//! The producer does the same with its result handler and its postings, so the work is the engine's [`Desk`] and
//! [`Publisher`]. Both claim by row state, which makes start-up no special case.

use std::sync::Arc;

use postack_engine::{Context, Desk, Publisher, Routes, Wake};

pub(crate) fn start(context: &Arc<Context>, routes: Routes) -> (Arc<Desk>, Arc<Publisher>) {
    // Our own handlers' results are published from memory. Those of workers come only through the table.
    let interval = if routes.is_empty() { context.poll_interval() } else { context.slow_poll_interval() };
    let publisher = Publisher::start(context, &Wake::default(), interval);
    (Desk::start(context, routes, &publisher), publisher)
}
