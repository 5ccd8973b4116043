//! The consumer's side of the postack protocol, a file to a step:
//!
//! | Step | File |
//! |---|---|
//! | 1. Record | `receive.rs` |
//! | 2. Handle | The engine's `execute`; `expiry.rs` for what is too late; `deferrals.rs` for what is left open |
//! | 3. Publish the result | `results.rs`, and the engine's `publish` |
//! | 4. Answer a duplicate | `duplicates.rs` |
//! | 5. Resume | Nothing: every task finds its work by the state of rows |
//! | Tell a producer that a verdict will be long in coming | `notices.rs` |
//! | Show a producer what it holds | `questions.rs` |
//!
//! `start.rs` wires them into an instance. Applications depend on `postack`; this crate makes no promise of its own
//! between versions.

mod deferrals;
mod duplicates;
mod expiry;
mod notices;
mod questions;
mod receive;
mod results;
mod sql_upkeep;
mod start;

use std::fmt;

use postack_engine::{
    Config, Connected, Instance,
    execute::{Handling, Routes, untyped},
    patiently,
};
use postack_model::{Error, ErrorKind, Reply, Request, Result, Side};

/// Sets up an instance that handles one participant's postings.
#[must_use]
pub struct Consumer {
    config: Config,
    handlers: Vec<(Option<String>, Handling)>,
}

impl Consumer {
    /// A consumer with no handler yet.
    pub fn new(config: Config) -> Self {
        Self { config, handlers: Vec::new() }
    }

    /// The handler for postings that no [route](Self::route) takes. Without one they fail, and so wait for a version
    /// that knows their type.
    pub fn handler(mut self, handler: impl Into<Handling>) -> Self {
        self.handlers.push((None, handler.into()));
        self
    }

    /// The handler for postings of this `type`. Of two for one type the later is used, with a warning.
    pub fn route(mut self, message_type: impl Into<String>, handler: impl Into<Handling>) -> Self {
        self.handlers.push((Some(message_type.into()), handler.into()));
        self
    }

    /// The handler for the [`Request`] that it replies to. It is routed by that request's `type`, and a payload that
    /// does not fit is rejected as `bad_payload`.
    pub fn serve<R: Request>(self, handler: impl Into<Handling<Reply<R>>>) -> Self {
        self.route(R::TYPE, untyped(handler.into()))
    }

    /// Connects, creates or upgrades the schema, and starts the instance.
    pub async fn start(self) -> Result<Instance> {
        if self.handlers.is_empty() {
            return Err(Error::new(
                ErrorKind::Invalid,
                "the consumer has no handler: give it one, or start it for workers",
            ));
        }
        let longest = Routes::longest_timeout(self.handlers.iter().map(|(_, handling)| handling));
        let connected = Connected::for_handlers(self.config, longest).await?;
        let (queue, mut routes) = (connected.store.queue(Side::Inbox), Routes::default());
        for (message_type, handling) in self.handlers {
            routes.add(message_type, handling, &queue, &connected.settings).await?;
        }
        start::start(&connected, routes).await
    }

    /// Starts an instance that runs no handler, for workers that call the SQL functions `take` and `settle`. Its lease
    /// and its limits on retries become theirs.
    pub async fn start_for_workers(config: Config) -> Result<Instance> {
        let connected = Connected::new(config).await?;
        let Connected { store, settings, .. } = &connected;
        patiently(settings.start_timeout, || store.set_worker_terms(Side::Inbox, settings.worker_terms())).await?;
        start::start(&connected, Routes::default()).await
    }
}

impl fmt::Debug for Consumer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Consumer").field("config", &self.config).finish_non_exhaustive()
    }
}
