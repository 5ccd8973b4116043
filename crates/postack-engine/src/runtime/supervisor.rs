//! Starts an instance's tasks, and stops them stage by stage.

use std::time::Duration;

use futures_util::FutureExt;
use postack_model::Participant;
use scopeguard::ScopeGuard;
use tokio::runtime::Handle;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::{Instrument, Span};

use super::{Health, Task, task::drive};
use crate::{Counts, Settings};

/// Tasks that stop together. The stages stop in the order that work flows through them, so that each can still hand its
/// last work to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Takes on work.
    Intake,
    /// Runs handlers. It begins no more of them as soon as shutdown begins.
    Workers,
    /// Stores what the handlers leave.
    Completion,
    /// Publishes what is in memory.
    Publishing,
    /// Stores the last acks, and keeps the leases alive until then.
    Upkeep,
}

/// One instance's tasks. Clones share them.
#[derive(Clone)]
pub struct Supervisor {
    /// Tells this instance from the others.
    pub id: String,
    /// What the instance has done.
    pub counts: Counts,
    /// What is failing in it.
    pub health: Health,
    stages: [(CancellationToken, TaskTracker); 5],
    /// Drops every task.
    abort: CancellationToken,
    shutdown_limit: Duration,
    runtime: Handle,
    span: Span,
}

impl Supervisor {
    /// For an instance on the current runtime. `role` is `producer` or `consumer`.
    pub fn new(participant: &Participant, role: &str, settings: &Settings) -> Self {
        let id = format!("{:08x}", fastrand::u32(..));
        Self {
            span: tracing::error_span!(parent: None, "instance", %participant, %role, %id),
            id,
            counts: Counts::default(),
            health: Health::new(settings.server_timeout + Duration::from_secs(2)),
            stages: Default::default(),
            abort: CancellationToken::new(),
            shutdown_limit: settings.shutdown_grace + settings.server_timeout,
            runtime: Handle::current(),
        }
    }

    /// Runs `task` until its stage stops. If it ends before that, the instance's check fails.
    pub fn run<T: Task>(&self, stage: Stage, task: T) {
        let (stop, health) = (self.stop_signal(stage), self.health.clone());
        let work = Box::pin(drive(task, stop.clone(), health.clone(), self.counts.clone()));
        let on_end = scopeguard::guard((), move |()| {
            if !stop.is_cancelled() {
                health.note_end(T::NAME);
            }
        });
        self.spawn(stage, async move {
            work.await;
            drop(on_end);
        });
    }

    /// Runs `work` to its end, which the stage waits for.
    pub fn spawn(&self, stage: Stage, work: impl Future<Output = ()> + Send + 'static) {
        let work = self.abort.clone().run_until_cancelled_owned(work).instrument(self.span.clone());
        self.stages[stage as usize].1.spawn_on(work, &self.runtime);
    }

    /// Runs `work` for its caller. If the caller drops it midway, the instance finishes it.
    pub async fn see_through<T: 'static>(&self, stage: Stage, work: impl Future<Output = T> + Send + 'static) -> T {
        let mut unfinished = scopeguard::guard(Box::pin(work), |work| self.spawn(stage, work.map(drop)));
        let outcome = unfinished.as_mut().await;
        drop(ScopeGuard::into_inner(unfinished));
        outcome
    }

    /// Is cancelled when the stage is told to stop.
    pub fn stop_signal(&self, stage: Stage) -> CancellationToken {
        self.stages[stage as usize].0.clone()
    }

    /// Stops the stages in order, and then runs `last`. Whatever has not ended within the limit is dropped.
    pub(crate) async fn shut_down(&self, last: impl Future<Output = ()>) {
        let in_order = async {
            self.stop_signal(Stage::Workers).cancel();
            for (stop, tasks) in &self.stages {
                stop.cancel();
                tasks.close();
                tasks.wait().await;
            }
            last.await;
        };
        if tokio::time::timeout(self.shutdown_limit, in_order).await.is_err() {
            tracing::warn!("a server did not answer during shutdown: other instances take over when the leases end");
        }
        self.abort.cancel();
    }
}
