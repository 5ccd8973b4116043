//! A running instance, and how it stops.

use std::{fmt, sync::Arc};

use postack_model::{Error, ErrorKind, Result};

use crate::{Context, Desk, Node, Stats, publish::SET_ASIDE, upkeep};

/// A producer's or a consumer's loops, running in the background. Dropping it begins a [shutdown](Self::shutdown)
/// that nothing waits for.
#[must_use = "an instance stops when it is dropped"]
pub struct Instance {
    context: Arc<Context>,
}

impl Instance {
    /// Whether it can work now: the database answers and can be written to, the broker's link, streams and durable are
    /// sound, and no loop is failing. The error says what is wrong.
    pub async fn check(&self) -> Result<()> {
        self.context.store.ping().await?;
        self.context.broker.check_link()?;
        if let Some((_, (error, _))) = self.context.troubles.current().iter().find(|(name, _)| **name != SET_ASIDE) {
            return Err(error.clone());
        }
        if !*self.context.broker_ready.borrow() || self.context.intake.stop.is_cancelled() {
            return Err(Error::new(ErrorKind::Unavailable, "the instance is starting or stopping"));
        }
        Ok(())
    }

    /// What it has done since it started.
    pub fn stats(&self) -> &Stats {
        &self.context.stats
    }

    /// Stops. Work that has not begun is released at once. Running handlers get the shutdown grace, and are then rolled
    /// back and released. None of that uses up an attempt.
    pub async fn shutdown(&self) {
        shut_down(self.context.clone()).await;
    }

    /// Starts the loops that every instance has.
    #[doc(hidden)]
    pub fn start(context: Arc<Context>, desk: Arc<Desk>) -> Self {
        upkeep::start(&context, desk);
        Self { context }
    }

    #[doc(hidden)]
    pub fn node(&self) -> &Node {
        &self.context
    }
}

async fn shut_down(context: Arc<Context>) {
    let in_order = async {
        // Workers stop taking jobs at once, but are waited for only when nothing more can be handed to them.
        context.workers.stop.cancel();
        for crew in [&context.intake, &context.workers, &context.finishers, &context.publishers, &context.keepers] {
            crew.shut_down().await;
        }
        context.broker.flush().await;
    };
    let limit = context.config.shutdown_grace + context.config.server_timeout;
    if tokio::time::timeout(limit, in_order).await.is_err() {
        tracing::warn!("a server did not answer during shutdown: other instances take over when the leases end");
    }
    context.abort.cancel();
}

impl Drop for Instance {
    fn drop(&mut self) {
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) if !self.context.abort.is_cancelled() => drop(runtime.spawn(shut_down(self.context.clone()))),
            _ => self.context.abort.cancel(),
        }
    }
}

impl fmt::Debug for Instance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Instance").field("id", &self.context.id).finish_non_exhaustive()
    }
}
