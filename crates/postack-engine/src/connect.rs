//! The first step of every program: reach the participant's database.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use postack_broker::Broker;
use postack_model::{ErrorKind, Result};
use postack_store::Store;

use crate::{Config, Outbox, Settings, config::YEAR};

/// What an instance is wired from. No task is given this, only the parts that it uses.
#[derive(Clone)]
pub struct Connected {
    /// The participant's schema.
    pub store: Store,
    /// Where it records postings.
    pub outbox: Outbox,
    /// How its instances work.
    pub settings: Arc<Settings>,
}

impl Connected {
    /// Connects, waiting for a database that is not up yet.
    pub async fn new(config: Config) -> Result<Self> {
        Self::for_handlers(config, Duration::ZERO).await
    }

    /// The same, for handlers that may run for `longest` although `config` allows less.
    pub async fn for_handlers(config: Config, longest: Duration) -> Result<Self> {
        let (mut options, settings) = config.checked()?;
        options.handler_timeout = options.handler_timeout.max(longest.min(YEAR));
        let store = patiently(settings.start_timeout, || Store::connect(options.clone())).await?;
        Ok(Self { outbox: Outbox::new(store.clone()), store, settings: Arc::new(settings) })
    }

    /// Connects to the broker too, for an instance. A broker that is not up is no error.
    pub async fn connect_broker(&self) -> Result<Broker> {
        let Self { store, settings, .. } = self;
        let broker =
            Broker::connect(settings.nats.clone(), store.me().clone(), settings.server_timeout / 2, true).await?;
        if !store.has_fsync() {
            tracing::warn!(
                "the database runs with fsync = off: a power cut can lose postings, verdicts and their effects"
            );
        }
        Ok(broker)
    }
}

/// Runs a step of a start, and waits up to `limit` for a database that is away.
pub async fn patiently<T, F: Future<Output = Result<T>>>(limit: Duration, step: impl Fn() -> F) -> Result<T> {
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
