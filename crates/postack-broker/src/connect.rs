//! The link to the broker.

use std::{
    path::PathBuf,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use async_nats::{
    Client, ConnectError, ConnectErrorKind, ConnectOptions, Event, ServerAddr, ServerError, connection::State,
};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use postack_model::{Error, ErrorKind, Participant, Result, text::one_line};
use tokio::sync::watch;

use crate::lookout::Memory;

/// Where the broker is, and how to trust it and be trusted.
#[derive(Clone, Default)]
pub struct BrokerOptions {
    /// One URL, or several with commas between. One may carry `user:password@` or `token@`.
    pub urls: String,
    /// A user name and its password.
    pub user: Option<(String, String)>,
    /// A token.
    pub token: Option<String>,
    /// An NKey seed.
    pub nkey: Option<String>,
    /// A credentials file.
    pub credentials: Option<PathBuf>,
    /// The certificates to trust instead of the system's.
    pub ca: Option<PathBuf>,
    /// Our own certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// One participant's link to the broker. It reconnects by itself. Clones share it.
#[derive(Clone)]
pub struct Broker {
    pub(crate) client: Client,
    pub(crate) me: Participant,
    pub(crate) patience: Duration,
    pub(crate) shared: Arc<Shared>,
}

#[derive(Default)]
pub(crate) struct Shared {
    /// The latest permissions that the server denied. It says so to the connection, not to the request.
    pub(crate) denials: watch::Sender<Vec<Denial>>,
    /// Why the link is down.
    trouble: Mutex<Option<String>>,
    pub(crate) memory: Mutex<Memory>,
}

pub(crate) struct Denial {
    pub(crate) at: Instant,
    pub(crate) text: String,
}

impl Broker {
    /// Connects. With `wait`, a broker that is not up is no error: the link comes up when it does.
    pub async fn connect(options: &BrokerOptions, me: Participant, patience: Duration, wait: bool) -> Result<Self> {
        let servers = options.servers()?;
        let shared = Arc::new(Shared::default());
        let settings = async || options.settings(&servers, &me, patience, Arc::downgrade(&shared)).await;
        let places: Vec<_> = servers.iter().map(|server| format!("{}:{}", server.host(), server.port())).collect();
        let what = format!("cannot connect to the broker at {}", places.join(", "));
        let client = match settings().await?.connect(&servers).await {
            Ok(client) => client,
            Err(error) => {
                let error = not_connected(&what, error);
                if !(wait && error.kind() == ErrorKind::Unavailable) {
                    return Err(error);
                }
                *shared.trouble.lock() = Some(error.to_string());
                let waiting = settings().await?.retry_on_initial_connect().connect(&servers).await;
                waiting.map_err(|error| Error::caused(ErrorKind::Broker, &what, error))?
            }
        };
        Ok(Self { client, me, patience, shared })
    }

    /// An error unless the link is up.
    pub fn check_link(&self) -> Result<()> {
        if self.client.connection_state() == State::Connected {
            return Ok(());
        }
        let trouble = self.shared.trouble.lock().clone();
        Err(Error::new(ErrorKind::Unavailable, trouble.as_deref().unwrap_or("the link to the broker is down")))
    }

    /// The size of the largest message that the broker takes.
    pub fn max_message(&self) -> usize {
        Some(self.client.max_payload()).filter(|&size| size > 0).unwrap_or(1 << 20)
    }

    /// Sends what is buffered, such as the last acks.
    pub async fn flush(&self) {
        if self.check_link().is_ok() {
            let _ = tokio::time::timeout(Duration::from_secs(1), self.client.flush()).await;
        }
    }
}

/// Says why connecting failed, and whether waiting may mend it.
fn not_connected(what: &str, error: ConnectError) -> Error {
    // The outer texts advise calls of the client's, which our user cannot make.
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |&cause| cause.source());
    let root = causes.last().map(ToString::to_string).unwrap_or_default();
    let refused = |why: &str| Error::new(ErrorKind::Broker, format!("{what}: {why}"));
    match error.kind() {
        ConnectErrorKind::Tls if root.contains("does not offer") => refused("it does not offer TLS"),
        // Most failed handshakes are reported as I/O errors.
        ConnectErrorKind::Io if root.contains("alert") => {
            refused(&format!("it ended the TLS handshake, and may want a client certificate that it trusts: {root}"))
        }
        kind if kind == ConnectErrorKind::Tls || (kind == ConnectErrorKind::Io && root.contains("certificate")) => {
            refused(&format!("the TLS handshake failed: {root}"))
        }
        ConnectErrorKind::Authentication => refused("the NKey seed is not valid"),
        ConnectErrorKind::Dns | ConnectErrorKind::TimedOut | ConnectErrorKind::Io => {
            Error::caused(ErrorKind::Unavailable, what, error)
        }
        _ => Error::caused(ErrorKind::Broker, what, error),
    }
}

impl BrokerOptions {
    fn servers(&self) -> Result<Vec<ServerAddr>> {
        if self.urls.trim().is_empty() {
            return Err(Error::new(ErrorKind::Invalid, "no NATS URL is set: give one such as nats://127.0.0.1:4222"));
        }
        // The error leaves the URL out, because it may hold a password.
        let invalid =
            |_| Error::new(ErrorKind::Invalid, "the NATS URL is not valid: write nats://HOST:PORT or tls://HOST:PORT");
        self.urls.split(',').map(|url| url.trim().parse().map_err(invalid)).collect()
    }

    async fn settings(
        &self,
        servers: &[ServerAddr],
        me: &Participant,
        patience: Duration,
        shared: Weak<Shared>,
    ) -> Result<ConnectOptions> {
        let mut options = ConnectOptions::new()
            .name(format!("postack {me}"))
            .custom_inbox_prefix(format!("_INBOX.{me}"))
            .connection_timeout(patience)
            .request_timeout(None)
            // A silent link is given up after three unanswered pings.
            .ping_interval((patience / 3).max(Duration::from_secs(1)))
            .reconnect_delay_callback(|attempts| Duration::from_millis(50 * attempts.saturating_sub(1).min(20) as u64))
            .event_callback(move |event| {
                if let Some(shared) = shared.upgrade() {
                    shared.hear(event);
                }
                std::future::ready(())
            });
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let in_url =
            servers.iter().find_map(|server| Some((decode(server.username()?), server.password().map(decode))));
        options = match (self.user.clone(), self.token.clone(), in_url) {
            (Some((user, password)), ..) | (None, None, Some((user, Some(password)))) => {
                options.user_and_password(user, password)
            }
            (None, Some(token), _) | (None, None, Some((token, None))) => options.token(token),
            (None, None, None) => options,
        };
        if let Some(seed) = &self.nkey {
            options = options.nkey(seed.clone());
        }
        let unreadable = |path: &PathBuf, error| {
            Error::caused(ErrorKind::Invalid, &format!("cannot read {}", path.display()), error)
        };
        if let Some(path) = &self.credentials {
            options = options.credentials_file(path).await.map_err(|error| unreadable(path, error))?;
        }
        for path in self.ca.iter().chain(self.identity.iter().flat_map(|(certificate, key)| [certificate, key])) {
            let bytes = std::fs::read(path).map_err(|error| unreadable(path, error))?;
            if !String::from_utf8_lossy(&bytes).contains("-----BEGIN ") {
                return Err(unreadable(path, std::io::Error::other("it is not a PEM file")));
            }
        }
        if let Some(path) = &self.ca {
            options = options.add_root_certificates(path.clone()).require_tls(true);
        }
        if let Some((certificate, key)) = &self.identity {
            options = options.add_client_certificate(certificate.clone(), key.clone()).require_tls(true);
        }
        Ok(options)
    }
}

impl Shared {
    const DENIALS_KEPT: usize = 64;

    fn hear(&self, event: Event) {
        match event {
            Event::Connected => {
                *self.trouble.lock() = None;
                self.denials.send_modify(Vec::clear);
            }
            Event::ServerError(ServerError::Other(text)) if text.to_lowercase().contains("permissions violation") => {
                self.denials.send_modify(|denials| {
                    denials.retain(|denial| denial.text != text);
                    denials.truncate(Self::DENIALS_KEPT - 1);
                    denials.insert(0, Denial { at: Instant::now(), text: one_line(&text, 400) });
                });
            }
            Event::ServerError(error) => *self.trouble.lock() = Some(format!("the broker closed the link: {error}")),
            Event::ClientError(error) => {
                self.trouble.lock().get_or_insert_with(|| format!("cannot connect to the broker: {error}"));
            }
            _ => {}
        }
    }
}
