//! Matches replies to requests.
//!
//! The client can do that too, but takes the first reply and drops the rest. Where two JetStream domains have a stream
//! on our subjects, a publish gets two acks, and the first may be from the stream that nobody reads.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use async_nats::{Client, Message};
use futures_util::StreamExt;
use parking_lot::Mutex;
use postack_model::{Error, ErrorKind, Result};
use serde::Deserialize;
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

pub(crate) struct Replies {
    inbox: String,
    requests: AtomicU64,
    router: Arc<Mutex<Router>>,
    _task: AbortOnDropHandle<()>,
}

/// A request's claim on its reply.
pub(crate) struct Awaited<'a> {
    pub(crate) subject: String,
    pub(crate) reply: oneshot::Receiver<Message>,
    number: u64,
    router: &'a Mutex<Router>,
}

#[derive(Default)]
struct Router {
    waiting: HashMap<u64, oneshot::Sender<Message>>,
    /// The domain of the streams that we look at and read, once known. It is empty if that domain has no name.
    domain: Option<String>,
    warned_at: Option<Instant>,
}

#[derive(Deserialize)]
struct PublishAck<'a> {
    stream: &'a str,
    seq: u64,
    #[serde(default)]
    domain: &'a str,
}

impl Replies {
    pub(super) async fn subscribe(client: &Client) -> Result<Self> {
        let (inbox, router) = (client.new_inbox(), Arc::new(Mutex::new(Router::default())));
        let subscribed = client.subscribe(format!("{inbox}.*")).await;
        let replies = subscribed.map_err(|error| Error::caused(ErrorKind::Unavailable, "cannot subscribe", error))?;
        let shared = router.clone();
        let route = replies.map(move |reply| shared.lock().route(reply)).collect::<()>();
        let task = AbortOnDropHandle::new(tokio::spawn(route.in_current_span()));
        Ok(Self { inbox, requests: 0.into(), router, _task: task })
    }

    pub(crate) fn expect(&self) -> Awaited<'_> {
        let (number, (sender, reply)) = (self.requests.fetch_add(1, Relaxed), oneshot::channel());
        self.router.lock().waiting.insert(number, sender);
        Awaited { subject: format!("{}.{number}", self.inbox), reply, number, router: &self.router }
    }

    /// From now on, only acks from this domain count.
    pub(crate) fn set_domain(&self, domain: &str) {
        self.router.lock().domain = Some(domain.to_owned());
    }
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.router.lock().waiting.remove(&self.number);
    }
}

impl Router {
    const REMINDER: Duration = Duration::from_secs(600);

    fn route(&mut self, reply: Message) {
        if let (Some(ours), Ok(ack)) = (&self.domain, serde_json::from_slice::<PublishAck>(&reply.payload))
            && ack.seq > 0
            && ack.domain != ours
        {
            if self.warned_at.is_none_or(|at| at.elapsed() > Self::REMINDER) {
                let PublishAck { stream, domain: other, .. } = ack;
                tracing::warn!(
                    "publishes are stored in two JetStream domains: {stream:?} exists in {other:?} as well as in ours, \
                     {ours:?}. Give all participants the same --nats-domain, and delete the other stream"
                );
                self.warned_at = Some(Instant::now());
            }
            return;
        }
        let number = reply.subject.rsplit('.').next().and_then(|number| number.parse().ok());
        if let Some(request) = number.and_then(|number| self.waiting.remove(&number)) {
            let _ = request.send(reply);
        }
    }
}
