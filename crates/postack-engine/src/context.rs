//! What loops have to work with.

use std::{
    ops::Deref,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use postack_broker::Broker;
use postack_model::{ErrorKind, NewIssue, Result, Side};
use postack_store::{Store, WorkerTerms};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{Config, Counter, Crew, Publisher, Stats, Wake, crew::Troubles};

/// A participant, connected to its database. Clones share everything.
#[derive(Clone)]
pub struct Node {
    /// Its schema.
    pub store: Store,
    /// Postings have become due.
    pub postings_due: Wake,
    /// Keys have changed hands, or are asked for.
    pub turns_changed: Wake,
    pub(crate) config: Arc<Config>,
    /// The latest producer instance in this process.
    pub(crate) relay: Arc<Mutex<Weak<Publisher>>>,
}

/// One instance of one side.
pub struct Context {
    node: Node,
    /// Which side.
    pub side: Side,
    /// Its link to the broker.
    pub broker: Broker,
    /// What it has done.
    pub stats: Arc<Stats>,
    /// Whether the last check found the link up, and the streams and our durable sound.
    pub broker_ready: watch::Sender<bool>,
    /// The latest loss of the broker's data that has not been acted on.
    pub loss: watch::Sender<Option<String>>,
    /// The loops that take on work, and stop first.
    pub intake: Crew,
    pub(crate) workers: Crew,
    pub(crate) finishers: Crew,
    pub(crate) publishers: Crew,
    pub(crate) keepers: Crew,
    pub(crate) id: String,
    pub(crate) abort: CancellationToken,
    pub(crate) troubles: Troubles,
    pub(crate) broker_suspect: Wake,
    pub(crate) dead_letters: Wake,
}

impl Node {
    /// Connects, waiting for a database that is not up yet.
    pub async fn connect(config: Config) -> Result<Self> {
        let options = config.checked()?;
        let store = patiently(config.start_timeout, || Store::connect(options.clone())).await?;
        Ok(Self {
            store,
            postings_due: Wake::default(),
            turns_changed: Wake::default(),
            config: Arc::new(config),
            relay: Arc::default(),
        })
    }

    /// Runs a step of an instance's start, waiting for a database that has gone away since it was connected to.
    pub async fn starting<T, F: Future<Output = Result<T>>>(&self, step: impl Fn() -> F) -> Result<T> {
        patiently(self.config.start_timeout, step).await
    }

    /// How often to look for what other processes commit.
    pub fn poll_interval(&self) -> Duration {
        self.config.poll_interval
    }

    /// How often to look for what is rare, or that we are told of anyway.
    pub fn slow_poll_interval(&self) -> Duration {
        self.config.poll_interval.max((self.config.poll_interval * 16).min(self.config.lease / 4))
    }

    /// When a result is first overdue.
    pub fn replay_after(&self) -> Duration {
        self.config.replay_after
    }

    /// How many rows a statement takes.
    pub fn claim_size(&self) -> usize {
        self.config.claim_size
    }

    /// The lease, and the limits on trying.
    pub fn terms(&self) -> WorkerTerms {
        WorkerTerms { lease: self.config.lease, policy: self.config.policy() }
    }
}

impl Context {
    /// Connects to the broker. No loop runs yet.
    pub async fn new(node: Node, side: Side) -> Result<Arc<Self>> {
        let (me, config) = (node.store.me().clone(), &node.config);
        let broker = Broker::connect(config.nats.clone(), me.clone(), config.server_timeout / 2, true).await?;
        if !node.store.has_fsync() {
            tracing::warn!(
                "the database runs with fsync = off: a power cut can lose postings, verdicts and their effects"
            );
        }
        let id = format!("{:08x}", fastrand::u32(..));
        let (abort, stats) = (CancellationToken::new(), Arc::new(Stats::default()));
        let troubles = Troubles::new(config.server_timeout);
        let span = tracing::error_span!(parent: None, "instance", participant = %me, role = %role(side), %id);
        let crew = || Crew::new(&abort, &troubles, &stats, &span);
        Ok(Arc::new(Self {
            intake: crew(),
            workers: crew(),
            finishers: crew(),
            publishers: crew(),
            keepers: crew(),
            node,
            side,
            broker,
            stats,
            broker_ready: watch::Sender::new(false),
            loss: watch::Sender::new(None),
            id,
            abort,
            troubles,
            broker_suspect: Wake::default(),
            dead_letters: Wake::default(),
        }))
    }

    /// Waits until the broker is worth trying.
    pub async fn until_broker_ready(&self) {
        let _ = self.broker_ready.subscribe().wait_for(|&ready| ready && self.broker.check_link().is_ok()).await;
    }

    /// Notes that the broker has lost data.
    pub fn report_loss(&self, loss: String) {
        tracing::warn!("the broker has lost data: {loss}");
        self.stats.add(Counter::BrokerLosses, 1);
        self.loss.send_replace(Some(loss));
    }

    /// Counts postings that were handed back to the relay, and wakes it.
    pub fn note_replays(&self, count: usize) {
        if count > 0 {
            self.stats.add(Counter::Replays, count);
            self.postings_due.now();
        }
    }

    /// Stores issues.
    pub async fn raise(&self, issues: &[NewIssue]) -> Result<()> {
        if let Some(first) = issues.first() {
            self.store.raise(issues).await?;
            self.stats.add(Counter::Issues, issues.len());
            tracing::warn!(count = issues.len(), kind = %first.kind, subject = first.subject, "issue: {}", first.detail);
        }
        Ok(())
    }
}

impl Deref for Context {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

async fn patiently<T, F: Future<Output = Result<T>>>(limit: Duration, step: impl Fn() -> F) -> Result<T> {
    let (began, mut said) = (Instant::now(), None::<Instant>);
    loop {
        match step().await {
            Err(error) if error.kind() == ErrorKind::Unavailable && began.elapsed() < limit => {
                if said.is_none_or(|at| at.elapsed() > Duration::from_secs(60)) {
                    tracing::warn!("{error}; waiting for it");
                    said = Some(Instant::now());
                }
            }
            outcome => return outcome,
        }
        tokio::time::sleep((began.elapsed() / 4).clamp(Duration::from_millis(50), Duration::from_secs(1))).await;
    }
}

pub(crate) fn role(side: Side) -> &'static str {
    match side {
        Side::Outbox => "producer",
        Side::Inbox => "consumer",
    }
}
