//! Settings.

use std::{fmt, io, path::PathBuf, sync::Arc, time::Duration};

use postack_broker::{BrokerOptions, BrokerSource, Provision};
use postack_model::{Error, ErrorKind, Result, Secret, decide::Policy, limits};
use postack_store::StoreOptions;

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
    pub(crate) nats: BrokerSource,
    pub(crate) streams: Provision,
    pub(crate) start_timeout: Duration,
    pub(crate) server_timeout: Duration,
    pub(crate) handler_timeout: Duration,
    pub(crate) shutdown_grace: Duration,
    pub(crate) lease: Duration,
    pub(crate) poll_interval: Duration,
    pub(crate) replay_after: Duration,
    pub(crate) retry_base: Duration,
    pub(crate) retention: Option<Duration>,
    pub(crate) claim_size: usize,
    pub(crate) concurrency: usize,
    pub(crate) batch: usize,
    max_retries: u32,
    max_attempts: u32,
}

/// Where the broker is, and how to trust it and be trusted. A URL converts into one.
#[derive(Clone, Default)]
#[must_use]
pub struct Nats(pub(crate) BrokerOptions);

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident: $type:ty;)*) => {$(
        $(#[$doc])*
        pub fn $name(self, $name: $type) -> Self {
            Self { $name, ..self }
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
        }
    }

    /// The broker. Only instances need it: posting and looking take the database alone.
    pub fn nats(self, nats: impl Into<Nats>) -> Self {
        Self { nats: nats.into().into_source(), ..self }
    }

    /// Asks `read` for the broker and its credentials before each new connection. Use it for a password or a token that
    /// is rotated; files are read again in any case. It is called on the runtime, so it must be quick.
    pub fn nats_from(self, read: impl Fn() -> io::Result<Nats> + Send + Sync + 'static) -> Self {
        Self { nats: Arc::new(move || read().map(|nats| nats.0)), ..self }
    }

    /// Asks `read` for the database's URL before each new connection, in place of the one given at first. Use it for a
    /// password that is rotated. It is called on the runtime, so it must be quick.
    pub fn database_url_from(self, read: impl Fn() -> io::Result<String> + Send + Sync + 'static) -> Self {
        Self { database_url: Secret::from_fn(read), ..self }
    }

    /// The most connections to the database that are open at once, from 4. With fewer than the default, fewer handlers
    /// with a transaction run at once. Default: 11 more than [`concurrency`](Self::concurrency).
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
    pub fn retention(self, age: Duration) -> Self {
        Self { retention: Some(age), ..self }
    }

    setters! {
        /// Whether to create or upgrade the schema on connecting. Default: yes with [`new`](Self::new), no with
        /// [`existing`](Self::existing).
        migrate: bool;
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
        /// How often an idle instance looks for work that other processes have committed. Default: 30 ms.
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
    }

    pub(crate) fn policy(&self) -> Policy {
        Policy { retry_base: self.retry_base, max_retries: self.max_retries, max_attempts: self.max_attempts }
    }

    /// Checks every setting, and returns those for the database.
    pub(crate) fn checked(&self) -> Result<StoreOptions> {
        const YEAR: Duration = Duration::from_secs(365 * 86_400);
        let refuse =
            |name: &str, range: &str| Err(Error::new(ErrorKind::Invalid, format!("{name} must be from {range}")));
        for (name, value, least) in [
            ("lease", self.lease, 100),
            ("server-timeout", self.server_timeout, 100),
            ("handler-timeout", self.handler_timeout, 1),
            ("poll-interval", self.poll_interval, 1),
            ("replay-after", self.replay_after, 1),
            ("retry-base", self.retry_base, 1),
            ("shutdown-grace", self.shutdown_grace, 0),
        ] {
            if !(Duration::from_millis(least)..=YEAR).contains(&value) {
                return refuse(name, &format!("{least}ms to 365d"));
            }
        }
        for (name, value, most) in [
            ("claim-size", self.claim_size, 10_000),
            ("concurrency", self.concurrency, 10_000),
            ("batch", self.batch, 10_000),
            ("max-attempts", self.max_attempts as usize, u32::MAX as usize),
            ("max-payload", self.max_payload.unwrap_or(1), limits::PAYLOAD),
        ] {
            if !(1..=most).contains(&value) {
                return refuse(name, &format!("1 to {most}"));
            }
        }
        if self.max_connections.is_some_and(|connections| !(4..=100_000).contains(&connections)) {
            return refuse("max-connections", "4 to 100000");
        }
        Ok(StoreOptions {
            url: self.database_url.clone(),
            schema: self.schema.clone(),
            participant: self.participant.as_deref().map(str::parse).transpose()?,
            migrate: self.migrate,
            max_payload: self.max_payload,
            max_connections: self.max_connections,
            concurrency: self.concurrency,
            handler_timeout: self.handler_timeout,
            patience: self.server_timeout,
        })
    }
}

impl Nats {
    /// One URL, or several with commas between. A URL may carry `user:password@` or `token@`; `tls://` asks for TLS.
    pub fn new(urls: impl Into<String>) -> Self {
        Self(BrokerOptions { urls: urls.into(), ..BrokerOptions::default() })
    }

    /// The JetStream domain that holds the streams. Set it when you connect through a leaf node.
    pub fn domain(self, name: impl Into<String>) -> Self {
        Self(BrokerOptions { domain: Some(name.into()), ..self.0 })
    }

    /// Signs in with a user name and its password.
    pub fn user(self, name: impl Into<String>, password: impl Into<String>) -> Self {
        Self(BrokerOptions { user: Some((name.into(), password.into())), ..self.0 })
    }

    /// Signs in with a token.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self(BrokerOptions { token: Some(token.into()), ..self.0 })
    }

    /// Signs in with an NKey seed.
    pub fn nkey(self, seed: impl Into<String>) -> Self {
        Self(BrokerOptions { nkey: Some(seed.into()), ..self.0 })
    }

    /// Signs in with a credentials file.
    pub fn credentials_file(self, path: impl Into<PathBuf>) -> Self {
        Self(BrokerOptions { credentials: Some(path.into()), ..self.0 })
    }

    /// Asks for TLS, and trusts the certificates in this PEM file instead of the system's.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self(BrokerOptions { ca: Some(path.into()), ..self.0 })
    }

    /// Asks for TLS, and shows this certificate. Both files are PEM.
    pub fn client_certificate(self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self(BrokerOptions { identity: Some((certificate.into(), key.into())), ..self.0 })
    }

    /// Creates or updates both streams, and gives each participant its two durables. Instances create what is missing
    /// themselves, unless their broker user may not: this is for the administrator's. It never changes another
    /// application's stream. On a cluster it waits, for up to a minute each, until they have the replicas asked for.
    pub async fn provision(&self, participants: &[postack_model::Participant], streams: &Provision) -> Result<()> {
        self.as_administrator().await?.provision(participants, streams).await
    }

    /// Deletes the durables of participants that were only ever scratch.
    #[doc(hidden)]
    pub async fn forget(&self, participants: &[postack_model::Participant]) -> Result<()> {
        self.as_administrator().await?.forget(participants).await
    }

    async fn as_administrator(&self) -> Result<postack_broker::Broker> {
        postack_broker::Broker::connect(
            self.clone().into_source(),
            "provision".parse()?,
            Duration::from_secs(10),
            false,
        )
        .await
    }

    fn into_source(self) -> BrokerSource {
        Arc::new(move || Ok(self.0.clone()))
    }
}

impl From<&str> for Nats {
    fn from(urls: &str) -> Self {
        Self::new(urls)
    }
}

impl From<&String> for Nats {
    fn from(urls: &String) -> Self {
        Self::new(urls)
    }
}

impl From<String> for Nats {
    fn from(urls: String) -> Self {
        Self::new(urls)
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

/// Leaves out everything: any of it may be a secret.
impl fmt::Debug for Nats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nats").finish_non_exhaustive()
    }
}
