//! One client, and what its server has told it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use async_nats::{Client, ClientError, Event, ServerAddr, ServerError, connection::State};
use parking_lot::Mutex;
use postack_model::{Error, ErrorKind, Result, text::one_line};
use tokio::sync::watch;

use super::{replies::Replies, settings::Settings};

pub(crate) struct Connection {
    pub(crate) client: Client,
    pub(crate) replies: Replies,
    /// What JetStream's endpoints begin with.
    pub(crate) api_prefix: String,
    pub(super) settings: Settings,
    news: Arc<News>,
    wants_tls: bool,
}

/// What the server says to the connection, and not in answer to a request.
#[derive(Default)]
pub(super) struct News {
    /// The latest permissions that it denied, newest first.
    denials: watch::Sender<Vec<Denial>>,
    /// Why the link is down.
    trouble: Mutex<Option<String>>,
    has_given_up: AtomicBool,
}

struct Denial {
    at: Instant,
    text: String,
    lowercase: String,
}

impl Connection {
    pub(super) async fn new(client: Client, settings: Settings, news: Arc<News>, wants_tls: bool) -> Result<Self> {
        let replies = Replies::subscribe(&client).await?;
        Ok(Self { client, replies, api_prefix: settings.api_prefix(), settings, news, wants_tls })
    }

    pub(super) fn check(&self) -> Result<()> {
        if self.client.connection_state() == State::Connected {
            return Ok(());
        }
        let trouble = self.news.trouble.lock().clone();
        Err(Error::new(ErrorKind::Unavailable, trouble.as_deref().unwrap_or("the link to the broker is down")))
    }

    pub(super) fn is_reconnecting(&self) -> bool {
        self.client.connection_state() != State::Connected && !self.news.has_given_up.load(Relaxed)
    }

    /// Whether the inbox on which every answer comes is denied.
    pub(super) fn is_deaf(&self) -> bool {
        self.news.denials.borrow().iter().any(Denial::is_of_inbox)
    }

    pub(super) fn lacks_subscriptions(&self) -> bool {
        self.news.denials.borrow().iter().any(|denial| denial.lowercase.contains("maximum subscriptions"))
    }

    pub(super) fn note_trouble(&self, text: String) {
        *self.news.trouble.lock() = Some(text);
    }

    pub(crate) fn is_to_cluster(&self) -> bool {
        self.client.server_info().cluster.is_some()
    }

    /// The nodes that the server has told us of. They get TLS if this connection has it.
    pub(super) fn other_servers(&self) -> Vec<ServerAddr> {
        let info = self.client.server_info();
        let scheme = if self.wants_tls || info.tls_required { "tls" } else { "nats" };
        info.connect_urls.iter().filter_map(|place| format!("{scheme}://{place}").parse().ok()).collect()
    }

    /// Resolves when the server denies, after `since`, a publish to `subject`; or has denied us our inbox.
    pub(crate) async fn denial(&self, subject: &str, since: Instant) -> String {
        let mut denials = self.news.denials.subscribe();
        let is_ours = |denial: &&Denial| {
            denial.is_of_inbox()
                || (denial.at >= since && denial.lowercase.contains(&format!("\"{}\"", subject.to_lowercase())))
        };
        loop {
            let found = denials.borrow_and_update().iter().find(is_ours).map(Denial::describe);
            match found {
                Some(text) => return text,
                None if denials.changed().await.is_err() => return std::future::pending().await,
                None => {}
            }
        }
    }

    /// The denial of an ack, if one came within the last `time`.
    pub(crate) fn denied_ack(&self, time: Duration) -> Option<String> {
        let denials = self.news.denials.borrow();
        denials.iter().find(|it| it.at.elapsed() < time && it.lowercase.contains("$js.ack.")).map(Denial::describe)
    }
}

/// These errors leave the connection open.
fn is_denial(lowercase: &str) -> bool {
    lowercase.contains("permissions violation") || lowercase.contains("maximum subscriptions")
}

impl Denial {
    fn is_of_inbox(&self) -> bool {
        self.lowercase.contains("for subscription") || self.lowercase.contains("maximum subscriptions")
    }

    fn describe(&self) -> String {
        format!("the broker denied a permission: {}", self.text)
    }
}

impl News {
    const DENIALS_KEPT: usize = 64;

    pub(super) fn hear(&self, event: Event) {
        match event {
            Event::Connected => {
                *self.trouble.lock() = None;
                self.denials.send_modify(Vec::clear);
            }
            Event::Closed | Event::ClientError(ClientError::MaxReconnects) => self.has_given_up.store(true, Relaxed),
            Event::ServerError(ServerError::Other(text)) if is_denial(&text.to_lowercase()) => {
                let denial = Denial { at: Instant::now(), text: one_line(&text, 400), lowercase: text.to_lowercase() };
                self.denials.send_modify(|denials| {
                    denials.retain(|earlier| earlier.text != denial.text);
                    denials.truncate(Self::DENIALS_KEPT - 1);
                    denials.insert(0, denial);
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
