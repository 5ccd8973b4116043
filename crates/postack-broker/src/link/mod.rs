//! The link to the broker: one connection at a time, replaced when the client cannot mend it by itself.

mod connection;
mod dial;
mod replies;
mod settings;
mod tls;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use postack_model::{ErrorKind, Participant, Result};

pub(crate) use self::connection::Connection;
use self::settings::Settings;
pub use self::settings::{BrokerOptions, BrokerSource};

pub(crate) struct Link {
    source: BrokerSource,
    me: Participant,
    patience: Duration,
    /// The connection in use, or why there is none.
    current: Mutex<Result<Arc<Connection>>>,
    /// When we last began to dial. Whoever dials holds this.
    dialled_at: tokio::sync::Mutex<Instant>,
    lacks_subscriptions: AtomicBool,
}

impl Link {
    /// How often a connection whose inbox is denied is replaced, in case the permission has been mended.
    const DENIED_RETRY: Duration = Duration::from_secs(2);

    pub(crate) async fn open(source: BrokerSource, me: Participant, patience: Duration, wait: bool) -> Result<Self> {
        let began = Instant::now();
        let current = match dial::dial(Settings::read(&source)?, &[], &me, patience).await {
            Err(error) if !(wait && error.kind() == ErrorKind::Unavailable) => return Err(error),
            outcome => Mutex::new(outcome.map(Arc::new)),
        };
        Ok(Self { source, me, patience, current, dialled_at: began.into(), lacks_subscriptions: false.into() })
    }

    /// The connection, if it is up.
    pub(crate) fn connection(&self) -> Result<Arc<Connection>> {
        self.latest().and_then(|connection| connection.check().map(|()| connection))
    }

    /// Whether a connection had to be replaced because it wanted more subscriptions than the broker allows.
    pub(crate) fn lacks_subscriptions(&self) -> bool {
        self.lacks_subscriptions.load(Relaxed)
    }

    /// Makes a new connection if the client has given up, has credentials that are out of date, or is denied its inbox.
    /// Otherwise the client's own reconnecting is better, because it knows the cluster.
    pub(crate) async fn mend(&self) -> Result<()> {
        let mut dialled_at = self.dialled_at.lock().await;
        let old = self.latest().ok();
        if let Some(up) = old.as_ref().filter(|old| old.check().is_ok())
            && !(up.is_deaf() && dialled_at.elapsed() > Self::DENIED_RETRY)
        {
            return Ok(());
        }
        let settings = Settings::read(&self.source)?;
        if let Some(old) = old.as_ref().filter(|old| old.is_reconnecting() && old.settings == settings) {
            return old.check();
        }
        *dialled_at = Instant::now();
        self.lacks_subscriptions.fetch_or(old.as_ref().is_some_and(|old| old.lacks_subscriptions()), Relaxed);
        let known = old.map(|old| old.other_servers()).unwrap_or_default();
        match dial::dial(settings, &known, &self.me, self.patience).await {
            Ok(new) => self.replace(new),
            Err(error) => {
                self.note_failure(&error);
                return Err(error);
            }
        }
        Ok(())
    }

    /// Learns the server's present `max_payload`. A reload that changes it tells only new connections.
    pub(crate) async fn refresh_max_payload(&self) {
        let asked_at = Instant::now();
        let mut dialled_at = self.dialled_at.lock().await;
        let (Ok(old), true) = (self.connection(), *dialled_at < asked_at) else { return };
        *dialled_at = Instant::now();
        let Ok(settings) = Settings::read(&self.source) else { return };
        if let Ok(new) = dial::dial(settings, &old.other_servers(), &self.me, self.patience).await
            && new.client.max_payload() > old.client.max_payload()
        {
            self.replace(new);
        }
    }

    fn latest(&self) -> Result<Arc<Connection>> {
        self.current.lock().clone()
    }

    /// Requests that are under way finish on the old connection.
    fn replace(&self, new: Connection) {
        *self.current.lock() = Ok(Arc::new(new));
    }

    /// A connection that is down is kept, for the servers that it knows.
    fn note_failure(&self, error: &postack_model::Error) {
        match &mut *self.current.lock() {
            Ok(old) => old.note_trouble(error.to_string()),
            Err(last) => *last = postack_model::Error::new(ErrorKind::Unavailable, error.to_string()),
        }
    }
}
