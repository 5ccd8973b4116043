//! The broker's address and credentials.

use std::{fmt, path::PathBuf, sync::Arc, time::Duration};

use postack_broker::{Broker, BrokerOptions, BrokerSource, Provision};
use postack_model::{Participant, Result};

/// Where the broker is, and how to trust it and be trusted. A URL converts into one.
#[derive(Clone, Default)]
#[must_use]
pub struct Nats(pub(crate) BrokerOptions);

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
    pub async fn provision(&self, participants: &[Participant], streams: &Provision) -> Result<()> {
        self.as_administrator().await?.provision(participants, streams).await
    }

    async fn as_administrator(&self) -> Result<Broker> {
        Broker::connect(self.clone().into_source(), "provision".parse()?, Duration::from_secs(10), false).await
    }

    pub(crate) fn into_source(self) -> BrokerSource {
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

/// Leaves out everything: any of it may be a secret.
impl fmt::Debug for Nats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nats").finish_non_exhaustive()
    }
}

/// Deletes the durables of participants that were only ever scratch.
pub async fn forget(nats: &Nats, participants: &[Participant]) -> Result<()> {
    nats.as_administrator().await?.forget(participants).await
}
