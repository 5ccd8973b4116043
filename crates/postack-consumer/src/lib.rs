//! The consumer's side of the postack protocol, a file to a step:
//!
//! | Step | File |
//! |---|---|
//! | 1. Record | `record.rs` |
//! | 2, 3 and 5. Handle, publish the result, and resume both | `handle.rs`, and `workers.rs` for those in other processes |
//! | 4. Answer a duplicate | `duplicates.rs` |
//!
//! Applications depend on `postack`; this crate makes no promise of its own between versions.

mod duplicates;
mod handle;
mod record;
mod workers;

use std::fmt;

use postack_engine::{Config, Context, Handling, Instance, Intake, Node, Routes};
use postack_model::{Error, ErrorKind, Result, Side};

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
        let (node, mut routes) = (Node::connect(self.config).await?, Routes::default());
        for (message_type, handling) in self.handlers {
            routes.add(&node, Side::Inbox, message_type, handling).await?;
        }
        start(node, routes).await
    }

    /// Starts an instance that runs no handler, for workers that call the SQL functions `take` and `settle`. Its lease
    /// and its limits on retries become theirs.
    pub async fn start_for_workers(config: Config) -> Result<Instance> {
        let node = Node::connect(config).await?;
        node.starting(|| node.store.set_worker_terms(node.terms())).await?;
        start(node, Routes::default()).await
    }
}

async fn start(node: Node, routes: Routes) -> Result<Instance> {
    let context = Context::new(node, Side::Inbox).await?;
    if routes.is_empty() {
        workers::start(&context);
    }
    let (desk, publisher) = handle::start(&context, routes);
    Intake::start(&context, record::Inbox { context: context.clone(), desk: desk.clone(), publisher });
    Ok(Instance::start(context, desk))
}

impl fmt::Debug for Consumer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Consumer").field("config", &self.config).finish_non_exhaustive()
    }
}
