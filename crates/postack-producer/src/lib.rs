//! The producer's side of the postack protocol, a file to a step:
//!
//! | Step | File |
//! |---|---|
//! | 1. Record | `record.rs` |
//! | 2 to 4. Claim, publish, and retry on failure | `relay.rs` |
//! | 5. Store the result | `results.rs`, and `verdicts.rs` for those who wait for it |
//! | 6. Replay | `replay.rs` |
//!
//! Applications depend on `postack`; this crate makes no promise of its own between versions.

mod record;
mod relay;
mod replay;
mod results;
mod verdicts;

use std::{fmt, sync::Arc};

use postack_engine::{Config, Context, Desk, Handling, Instance, Intake, Node, Routes};
use postack_model::{MessageId, Participant, Result, Side, Verdict};

use crate::verdicts::Verdicts;

/// Posts for one participant, and waits for verdicts. Clones share their connections.
///
/// Posting needs only the database. The postings travel once an instance runs, in this process ([`start`](Self::start))
/// or in any other.
#[derive(Clone)]
pub struct Producer {
    node: Node,
    verdicts: Arc<Verdicts>,
}

impl Producer {
    /// Connects to the database, and creates or upgrades the schema.
    pub async fn connect(config: Config) -> Result<Self> {
        Ok(Self::on(Node::connect(config).await?))
    }

    /// The participant.
    pub fn name(&self) -> &Participant {
        self.node.store.me()
    }

    /// The most bytes that a payload may have.
    pub fn max_payload(&self) -> usize {
        self.node.store.max_payload()
    }

    /// Starts an instance, which relays postings, stores their verdicts and replays what is overdue.
    pub async fn start(&self) -> Result<Instance> {
        if self.node.starting(|| self.node.store.handles_results(None)).await? {
            tracing::warn!(
                "this participant has a result handler, but not in this instance: verdicts wait for one that has"
            );
        }
        self.start_instance(Routes::default()).await
    }

    /// Starts an instance that also runs `on_result` once per verdict.
    ///
    /// From then on every verdict is queued for a result handler, whichever instance stores it, until
    /// `Admin::retire_result_handler`.
    pub async fn start_with(&self, on_result: impl Into<Handling<()>>) -> Result<Instance> {
        let mut routes = Routes::default();
        routes.add(&self.node, Side::Outbox, None, on_result.into()).await?;
        self.node.starting(|| self.node.store.handles_results(Some(true))).await?;
        self.start_instance(routes).await
    }

    /// Waits for the verdict, whichever instance stores it. It holds no connection meanwhile, and outlasts outages.
    ///
    /// It waits for ever if the posting's transaction was rolled back. To give up, drop the future.
    pub async fn verdict(&self, receipt: &postack_engine::Receipt) -> Result<Verdict> {
        let (recorded, committed) = receipt.state();
        if !committed {
            self.node.postings_due.now();
        }
        Ok(self.verdicts.wait(receipt.id(), recorded.elapsed() < self.node.poll_interval() / 10).await)
    }

    /// The same for a committed posting that is known only by its id, for instance after a restart.
    pub async fn verdict_of(&self, id: &MessageId) -> Result<Verdict> {
        if !self.node.store.has_sent(id).await? {
            let text = format!("the outbox holds no posting \"{id}\"");
            return Err(postack_model::Error::new(postack_model::ErrorKind::NotFound, text));
        }
        Ok(self.verdicts.wait(id, false).await)
    }

    #[doc(hidden)]
    pub fn on(node: Node) -> Self {
        Self { verdicts: Arc::new(Verdicts::new(node.clone())), node }
    }

    #[doc(hidden)]
    pub fn node(&self) -> &Node {
        &self.node
    }

    async fn start_instance(&self, routes: Routes) -> Result<Instance> {
        let started_at = self.node.starting(|| self.node.store.now()).await?;
        let context = Context::new(self.node.clone(), Side::Outbox).await?;
        let publisher = relay::start(&context);
        let desk = Desk::start(&context, routes, &publisher);
        Intake::start(
            &context,
            results::Results {
                context: context.clone(),
                desk: desk.clone(),
                publisher,
                verdicts: self.verdicts.clone(),
            },
        );
        replay::start(&context, started_at);
        Ok(Instance::start(context, desk))
    }
}

impl fmt::Debug for Producer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Producer").field("name", self.name()).finish_non_exhaustive()
    }
}
