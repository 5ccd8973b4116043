//! Steps 2 to 4: claim due postings, publish them, and retry what fails.
//!
//! The consumer does the same with its results, so the work is the engine's [`Publisher`]. What is the producer's own
//! is order: a keyed posting becomes due only when those before it are settled.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use postack_engine::{Context, Loop, Publisher, Round};
use postack_model::Result;

pub(crate) fn start(context: &Arc<Context>) -> Arc<Publisher> {
    let turns = Turns { context: context.clone(), last_seen: None };
    context.intake.run(turns, &context.turns_changed, context.slow_poll_interval());
    Publisher::start(context, &context.postings_due, context.poll_interval())
}

/// Gives each free key to the first posting in line for it.
struct Turns {
    context: Arc<Context>,
    last_seen: Option<Instant>,
}

impl Loop for Turns {
    const NAME: &'static str = "turns";

    async fn round(&mut self) -> Result<Round> {
        let Self { context, last_seen } = self;
        if !context.store.turns_have_changed().await? {
            // Only a participant that uses keys polls for them as often as for other postings.
            let in_use = last_seen.is_some_and(|at| at.elapsed() < Duration::from_secs(60));
            return Ok(if in_use { Round::Within(context.poll_interval()) } else { Round::Empty });
        }
        *last_seen = Some(Instant::now());
        let changes = context.store.give_turns(context.claim_size()).await?;
        context.postings_due.now();
        Ok(if changes == context.claim_size() { Round::Again } else { Round::Within(context.poll_interval()) })
    }
}
