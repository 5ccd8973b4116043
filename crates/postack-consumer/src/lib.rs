//! The consumer's side of the postack protocol, a file to a step:
//!
//! | Step | File |
//! |---|---|
//! | 1. Record | `receive.rs` |
//! | 2. Handle | The engine's `execute`; `pull.rs` for workers in other processes; `expiry.rs` for what is too late |
//! | 3. Publish the result | `results.rs`, and the engine's `publish` |
//! | 4. Answer a duplicate | `duplicates.rs` |
//! | 5. Resume | Nothing: every task finds its work by the state of rows |
//!
//! `start.rs` wires them into an instance. Applications depend on `postack`; this crate makes no promise of its own
//! between versions.

mod duplicates;
mod expiry;
mod pull;
mod receive;
mod results;
mod start;

use std::fmt;

use postack_engine::{
    Config, Connected, Instance,
    execute::{Handling, Routes},
    patiently,
};
use postack_model::{Error, ErrorKind, Result, Side};
use postack_store::WorkerTerms;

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

    /// The handler for postings of this `type`.
    pub fn route(mut self, message_type: impl Into<String>, handler: impl Into<Handling>) -> Self {
        self.handlers.push((Some(message_type.into()), handler.into()));
        self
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
        let terms = WorkerTerms { lease: settings.lease, policy: settings.policy() };
        patiently(settings.start_timeout, || store.set_worker_terms(terms)).await?;
        start::start(&connected, Routes::default()).await
    }
}

impl fmt::Debug for Consumer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Consumer").field("config", &self.config).finish_non_exhaustive()
    }
}
