//! A running instance, as its owner sees it.

use std::fmt;

use postack_model::{Error, ErrorKind, Result};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{BrokerState, Connected, Stats, runtime::Supervisor};

/// A producer's or a consumer's tasks, running in the background. Dropping it begins a [shutdown](Self::shutdown)
/// that nothing waits for.
#[must_use = "an instance stops when it is dropped"]
pub struct Instance {
    connected: Connected,
    broker: BrokerState,
    tasks: Supervisor,
    stop: CancellationToken,
    stopped: CancellationToken,
    _stop_on_drop: DropGuard,
}

impl Instance {
    /// Whether it can work now: the database answers and can be written to, the broker's link, streams and durable are
    /// sound, and no task is failing. The error says what is wrong.
    pub async fn check(&self) -> Result<()> {
        self.tasks.health.check_running()?;
        self.connected.store.ping().await?;
        self.broker.check_link()?;
        self.tasks.health.check()?;
        if !self.broker.is_ready() || self.stop.is_cancelled() {
            return Err(Error::new(ErrorKind::Unavailable, "the instance is starting or stopping"));
        }
        Ok(())
    }

    /// What it has done since it started.
    pub fn stats(&self) -> &Stats {
        &self.tasks.counts.0
    }

    /// Stops. Work that has not begun is released at once. Running handlers get the shutdown grace, and are then rolled
    /// back and released. None of that uses up an attempt.
    pub async fn shutdown(&self) {
        self.stop.cancel();
        self.stopped.cancelled().await;
    }
}

/// The instance whose tasks have been given to `tasks`.
pub fn running(tasks: Supervisor, connected: Connected, broker: BrokerState) -> Instance {
    let (stop, stopped) = (CancellationToken::new(), CancellationToken::new());
    let (supervisor, link, told, done) = (tasks.clone(), broker.clone(), stop.clone(), stopped.clone().drop_guard());
    tokio::spawn(async move {
        told.cancelled().await;
        supervisor.shut_down(link.flush()).await;
        drop(done);
    });
    Instance { connected, broker, tasks, _stop_on_drop: stop.clone().drop_guard(), stop, stopped }
}

/// The instance's database, for `Admin`.
pub fn connected_of(instance: &Instance) -> Connected {
    instance.connected.clone()
}

impl fmt::Debug for Instance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Instance").field("id", &self.tasks.id).finish_non_exhaustive()
    }
}
