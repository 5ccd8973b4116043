//! Settings.

use std::{fmt, io, sync::Arc, time::Duration};

use postack_broker::{BrokerSource, Provision};
use postack_model::{Error, ErrorKind, Result, Secret, decide::Policy, limits};
use postack_store::{StoreOptions, WorkerTerms};

use crate::Nats;

/// No setting is longer.
pub(crate) const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// Who a participant is, where its servers are, and how its instances work.
#[derive(Clone)]
#[must_use]
pub struct Config {
    participant: Option<String>,
    database_url: Secret,
    max_connections: Option<usize>,
    schema: String,
    migrate: bool,
    max_payload: Option<usize>,
    settings: Settings,
}

/// How an instance works. Each field is described at its setter in [`Config`].
#[derive(Clone)]
#[allow(missing_docs)]
pub struct Settings {
    pub nats: BrokerSource,
    pub streams: Provision,
    pub start_timeout: Duration,
    pub server_timeout: Duration,
    pub handler_timeout: Duration,
    pub shutdown_grace: Duration,
    pub lease: Duration,
    pub poll_interval: Duration,
    pub replay_after: Duration,
    pub retry_base: Duration,
    pub retention: Option<Duration>,
    pub claim_size: usize,
    pub concurrency: usize,
    pub batch: usize,
    pub max_retries: u32,
    pub max_attempts: u32,
    pub auto_repair: bool,
}

impl Settings {
    /// The limits on trying.
    pub fn policy(&self) -> Policy {
        Policy { retry_base: self.retry_base, max_retries: self.max_retries, max_attempts: self.max_attempts }
    }

    /// The same and the lease, for workers that use the SQL functions.
    pub fn worker_terms(&self) -> WorkerTerms {
        WorkerTerms { lease: self.lease, policy: self.policy() }
    }

    /// How often a producer checks that each consumer still agrees with it.
    pub fn check_interval(&self) -> Duration {
        (self.replay_after / 3).clamp(Duration::from_secs(1), Duration::from_secs(60))
    }

    /// How often to look for what is rare, or that we are told of anyway.
    pub fn slow_poll_interval(&self) -> Duration {
        self.poll_interval.max((self.poll_interval * 16).min(self.lease / 4))
    }
}

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident: $type:ty;)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, $name: $type) -> Self {
            self.settings.$name = $name;
            self
        }
    )*};
}

impl Config {
    /// The participant `name`, whose database is at `database_url`: a URL or `key=value` string as libpq reads it.
    pub fn new(name: impl Into<String>, database_url: impl Into<String>) -> Self {
        Self { participant: Some(name.into()), migrate: true, ..Self::existing(database_url) }
    }

    /// Whichever participant the schema at `database_url` belongs to. By default it leaves that schema as it is.
    pub fn existing(database_url: impl Into<String>) -> Self {
        Self {
            participant: None,
            database_url: database_url.into().into(),
            max_connections: None,
            schema: "postack".into(),
            migrate: false,
            max_payload: None,
            settings: Settings {
                nats: Nats::default().into_source(),
                streams: Provision::default(),
                start_timeout: Duration::from_secs(60),
                server_timeout: Duration::from_secs(10),
                handler_timeout: Duration::from_secs(60),
                shutdown_grace: Duration::from_secs(5),
                lease: Duration::from_secs(15),
                poll_interval: Duration::from_millis(30),
                replay_after: Duration::from_secs(30),
                retry_base: Duration::from_secs(1),
                retention: None,
                claim_size: 500,
                concurrency: 8,
                batch: 1,
                max_retries: 10,
                max_attempts: 10,
                auto_repair: false,
            },
        }
    }

    /// The broker. Only instances need it: posting and looking take the database alone.
    pub fn nats(mut self, nats: impl Into<Nats>) -> Self {
        self.settings.nats = nats.into().into_source();
        self
    }

    /// Asks `read` for the broker and its credentials before each new connection. Use it for a password or a token that
    /// is rotated; files are read again in any case. It is called on the runtime, so it must be quick.
    pub fn nats_from(mut self, read: impl Fn() -> io::Result<Nats> + Send + Sync + 'static) -> Self {
        self.settings.nats = Arc::new(move || read().map(|nats| nats.0));
        self
    }

    /// Asks `read` for the database's URL before each new connection, in place of the one given at first. Use it for a
    /// password that is rotated. It is called on the runtime, so it must be quick.
    pub fn database_url_from(self, read: impl Fn() -> io::Result<String> + Send + Sync + 'static) -> Self {
        Self { database_url: Secret::from_fn(read), ..self }
    }

    /// The most connections to the database that are open at once, from 4. With fewer than the default, fewer handlers
    /// with a transaction run at once. Default: 12 more than [`concurrency`](Self::concurrency).
    pub fn max_connections(self, connections: usize) -> Self {
        Self { max_connections: Some(connections), ..self }
    }

    /// The schema that belongs to this participant. Default: `postack`.
    pub fn schema(self, schema: impl Into<String>) -> Self {
        Self { schema: schema.into(), ..self }
    }

    /// The limit on payloads and answers, up to 4 MiB. It is stored, and holds for all of this participant's instances
    /// and SQL callers. Above about 700 KiB the broker's `max_payload` must be raised too. Default: 512 KiB.
    pub fn max_payload(self, bytes: usize) -> Self {
        Self { max_payload: Some(bytes), ..self }
    }

    /// Makes instances prune their side's finished messages this long after their verdict. Default: never.
    pub fn retention(mut self, age: Duration) -> Self {
        self.settings.retention = Some(age);
        self
    }

    /// Whether to create or upgrade the schema on connecting. Default: yes with [`new`](Self::new), no with
    /// [`existing`](Self::existing).
    pub fn migrate(self, migrate: bool) -> Self {
        Self { migrate, ..self }
    }

    setters! {
        /// The size of the streams, if an instance finds them missing and has never seen them.
        streams: Provision;
        /// How long connecting waits for a database that is not up. A broker is waited for without end. Default: 60 s.
        start_timeout: Duration;
        /// How long any one call to a server may take; an operator's query, six times as long. Default: 10 s.
        server_timeout: Duration;
        /// How long one call of a handler may take, and then its commit. Default: 60 s.
        handler_timeout: Duration;
        /// How long running handlers get to finish at shutdown, before they are rolled back. Default: 5 s.
        shutdown_grace: Duration;
        /// How long the work of a dead instance waits for another. A live one renews its leases. Default: 15 s.
        lease: Duration;
        /// How often an instance looks for work that other processes have committed, when it cannot be notified of that.
        /// Default: 30 ms.
        poll_interval: Duration;
        /// When a result is overdue. Each replay doubles the wait, up to 16 times this. Default: 30 s.
        replay_after: Duration;
        /// The delay before the first retry. It doubles up to 5 minutes, and jitter takes off up to half. Default: 1 s.
        retry_base: Duration;
        /// How often a publish is retried before it is a dead letter. A broker that is down or full uses up none.
        /// Default: 10.
        max_retries: u32;
        /// How often a handler is tried before its message is a dead letter. Default: 10.
        max_attempts: u32;
        /// How many messages one claim takes, up to 10,000. Default: 500.
        claim_size: usize;
        /// How many handlers run at once, up to 10,000. One with a transaction holds a connection. Default: 8.
        concurrency: usize;
        /// How many messages share a handler's transaction, up to 10,000. A batch that fails is split until the cause
        /// stands alone. Default: 1.
        batch: usize;
        /// Whether a producer replays by itself the settled postings that a consumer has forgotten. A handler that acts
        /// outside its database then acts again. Default: no.
        auto_repair: bool;
    }

    /// Checks every setting, and parts those for the database from those for an instance.
    pub(crate) fn checked(self) -> Result<(StoreOptions, Settings)> {
        let settings = self.settings;
        let refuse =
            |name: &str, range: &str| Err(Error::new(ErrorKind::Invalid, format!("{name} must be from {range}")));
        for (name, value, least) in [
            ("lease", settings.lease, 100),
            ("server-timeout", settings.server_timeout, 100),
            ("handler-timeout", settings.handler_timeout, 1),
            ("poll-interval", settings.poll_interval, 1),
            ("replay-after", settings.replay_after, 1),
            ("retry-base", settings.retry_base, 1),
            ("shutdown-grace", settings.shutdown_grace, 0),
        ] {
            if !(Duration::from_millis(least)..=YEAR).contains(&value) {
                return refuse(name, &format!("{least}ms to 365d"));
            }
        }
        for (name, value, most) in [
            ("claim-size", settings.claim_size, 10_000),
            ("concurrency", settings.concurrency, 10_000),
            ("batch", settings.batch, 10_000),
            ("max-attempts", settings.max_attempts as usize, u32::MAX as usize),
            ("max-payload", self.max_payload.unwrap_or(1), limits::PAYLOAD),
        ] {
            if !(1..=most).contains(&value) {
                return refuse(name, &format!("1 to {most}"));
            }
        }
        if self.max_connections.is_some_and(|connections| !(4..=100_000).contains(&connections)) {
            return refuse("max-connections", "4 to 100000");
        }
        let store = StoreOptions {
            url: self.database_url,
            schema: self.schema,
            participant: self.participant.as_deref().map(str::parse).transpose()?,
            migrate: self.migrate,
            max_payload: self.max_payload,
            max_connections: self.max_connections,
            concurrency: settings.concurrency,
            handler_timeout: settings.handler_timeout,
            patience: settings.server_timeout,
        };
        Ok((store, settings))
    }
}

/// Leaves out the URLs, which may hold secrets.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("participant", &self.participant)
            .field("schema", &self.schema)
            .finish_non_exhaustive()
    }
}
