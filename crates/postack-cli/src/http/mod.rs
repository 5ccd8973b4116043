//! The HTTP API, served by an instance with `--listen`.

mod console;
mod flow;
mod guard;
mod metrics;
mod operator;
mod postings;
mod problem;

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use anyhow::{Context, Result, ensure};
use axum::{
    Json, Router,
    extract::{FromRequestParts, State},
    http::{StatusCode, header, request::Parts},
    middleware,
    response::IntoResponse,
    routing::{MethodRouter, get, post},
    serve::ListenerExt,
};
use clap::Args;
use postack::{Action, Admin, Instance, Producer};
use serde_json::{Value, json};
use tokio::{net::TcpSocket, sync::Semaphore, task::JoinHandle};
use tokio_util::sync::CancellationToken;

use self::problem::Problem;
use crate::settings::values::secret;

#[derive(Args)]
#[command(next_help_heading = "HTTP")]
pub(crate) struct HttpSettings {
    /// Serve the API, the console, health and metrics here, such as 127.0.0.1:8080
    #[arg(long, env = "POSTACK_LISTEN", value_name = "ADDR")]
    listen: Option<String>,
    /// Ask for this bearer token. An address other than loopback needs one
    #[arg(long, env = "POSTACK_TOKEN", value_name = "SECRET")]
    token: Option<String>,
    /// A file that holds that token
    #[arg(long, env = "POSTACK_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A second token, which may read everything and change nothing
    #[arg(long, env = "POSTACK_READ_TOKEN", value_name = "SECRET")]
    read_token: Option<String>,
    /// A file that holds that token
    #[arg(long, env = "POSTACK_READ_TOKEN_FILE", value_name = "FILE")]
    read_token_file: Option<PathBuf>,
}

/// A listener. It answers from before its instance has started, so that a health check can tell waiting from dead.
pub(crate) struct Server {
    shared: Arc<Shared>,
    task: JoinHandle<std::io::Result<()>>,
}

struct Shared {
    token: Option<String>,
    read_token: Option<String>,
    live: OnceLock<Arc<Running>>,
    stopping: CancellationToken,
    metrics: metrics::Cache,
    uploads: Semaphore,
    waits: Semaphore,
}

struct Running {
    instance: Arc<Instance>,
    producer: Producer,
    admin: Admin,
}

/// Extracts the instance, or answers 503 while there is none.
struct Live(Arc<Running>);

/// Request bodies that are read at once. Others wait their turn.
const UPLOADS: usize = 128;
/// Requests that wait for a verdict at once. Further ones are answered as they stand.
const WAITS: usize = 20_000;

fn routes() -> Vec<(&'static str, MethodRouter<Arc<Shared>>)> {
    let act = |action| post(move |live, choice| operator::act(action, live, choice));
    let withdraw = |action| post(move |live, id| postings::withdraw(action, live, id));
    vec![
        ("/v1/postings", post(postings::create)),
        ("/v1/postings/{id}", get(postings::read)),
        ("/v1/postings/{id}/cancel", withdraw(Action::Cancel)),
        ("/v1/postings/{id}/recall", withdraw(Action::Recall)),
        ("/v1/answers", post(postings::answer_later)),
        ("/v1/status", get(operator::status)),
        ("/v1/activity", get(operator::activity)),
        ("/v1/failures", get(operator::failures)),
        ("/v1/access", get(guard::access)),
        ("/v1/message", get(operator::show)),
        ("/v1/messages", get(operator::list)),
        ("/v1/messages/cancel", act(Action::Cancel)),
        ("/v1/messages/recall", act(Action::Recall)),
        ("/v1/messages/redrive", act(Action::Redrive)),
        ("/v1/messages/reject", act(Action::Reject)),
        ("/v1/messages/replay", act(Action::Replay)),
        ("/v1/reconcile", post(operator::reconcile)),
        ("/v1/pauses", get(flow::pauses)),
        ("/v1/pause", post(flow::pause)),
        ("/v1/resume", post(flow::resume)),
        ("/v1/limits", get(flow::limits).post(flow::set_limit)),
        ("/v1/limits/clear", post(flow::clear_limit)),
        ("/v1/issues", get(operator::issues)),
        ("/v1/issues/{id}", get(operator::issue)),
        ("/v1/issues/{id}/resolve", post(operator::resolve)),
        ("/", get(async || console::page())),
        ("/metrics", get(metrics::serve)),
        ("/healthz", get(async || Json(json!({ "status": "alive" })))),
        ("/readyz", get(ready)),
        ("/openapi.json", get(async || ([(header::CONTENT_TYPE, "application/json")], include_str!("openapi.json")))),
    ]
}

impl HttpSettings {
    pub(crate) async fn listen(&self) -> Result<Option<Server>> {
        let Some(address) = &self.listen else { return Ok(None) };
        let token = secret("token", self.token.as_ref(), self.token_file.as_deref())?;
        let read_token = secret("read-token", self.read_token.as_ref(), self.read_token_file.as_deref())?;
        ensure!(
            read_token.is_none() || token.is_some() && token != read_token,
            "--read-token needs another --token beside it"
        );
        let is_usable = |token: &String| !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        ensure!(
            token.iter().chain(&read_token).all(is_usable),
            "the token must be printable ASCII without spaces, and not empty"
        );
        let cannot = || format!("cannot listen on {address}");
        let found = tokio::net::lookup_host(address).await.with_context(|| format!("{}: write HOST:PORT", cannot()))?;
        let address = found.min_by_key(SocketAddr::is_ipv6).with_context(cannot)?;
        ensure!(
            address.ip().is_loopback() || token.is_some(),
            "{}: an address other than loopback needs --token",
            cannot()
        );
        Server::start(address, token, read_token).map(Some).with_context(cannot)
    }
}

impl Server {
    fn start(address: SocketAddr, token: Option<String>, read_token: Option<String>) -> Result<Self> {
        // Each waiting request holds a socket, and the usual soft limit is 1,024.
        let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
        let most = files.maximum.unwrap_or(u64::MAX).min(4 * WAITS as u64).max(files.current.unwrap_or(0));
        let _ = rustix::process::setrlimit(
            rustix::process::Resource::Nofile,
            rustix::process::Rlimit { current: Some(most), ..files },
        );

        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(4096)?;
        tracing::info!("listening on http://{}", listener.local_addr()?);

        let (uploads, waits) = (Semaphore::new(UPLOADS), Semaphore::new(WAITS));
        let shared = Arc::new(Shared {
            token,
            read_token,
            metrics: metrics::Cache::default(),
            live: OnceLock::new(),
            stopping: CancellationToken::new(),
            uploads,
            waits,
        });
        let router = (routes().into_iter().fold(Router::new(), |router, (path, methods)| router.route(path, methods)))
            .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such route: see /openapi.json"))
            .layer(middleware::from_fn_with_state(shared.clone(), guard::check))
            .with_state(shared.clone());
        let serve = axum::serve(listener.tap_io(|stream| drop(stream.set_nodelay(true))), router);
        let task = tokio::spawn(serve.with_graceful_shutdown(shared.stopping.clone().cancelled_owned()).into_future());
        Ok(Self { shared, task })
    }

    /// Begins to serve `instance`. With its own producer, waiting requests hear of a verdict without polling.
    pub(crate) fn attach(&self, instance: Arc<Instance>, producer: Option<Producer>) {
        let admin = Admin::from(&*instance);
        let _ = self.shared.live.set(Arc::new(Running {
            instance,
            producer: producer.unwrap_or_else(|| admin.producer()),
            admin,
        }));
    }

    /// Answers waiting requests as they stand, and gives the others a moment to finish.
    pub(crate) async fn stop(self) {
        self.shared.stopping.cancel();
        let _ = tokio::time::timeout(std::time::Duration::from_secs(5), self.task).await;
    }
}

impl FromRequestParts<Arc<Shared>> for Live {
    type Rejection = Problem;

    async fn from_request_parts(_: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Problem> {
        let starting = || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the instance is waiting for its database");
        shared.live.get().cloned().map(Self).ok_or_else(starting)
    }
}

async fn ready(
    State(shared): State<Arc<Shared>>,
    Live(live): Live,
    headers: header::HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    let checked = tokio::time::timeout(std::time::Duration::from_secs(2), live.instance.check()).await;
    let cause = match checked {
        Ok(Ok(())) => return Ok(Json::<Value>(json!({ "status": "ready" }))),
        // The cause names hosts and subjects, and this route is open to all.
        _ if guard::allowed(&shared, &headers).is_none() => {
            "the instance is not ready: ask with the token to learn why".into()
        }
        Ok(Err(error)) => error.to_string(),
        Err(_) => "the database has not answered in 2s".into(),
    };
    Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tests on a running instance hold each path's methods, parameters and answers against it too.
    #[test]
    fn the_openapi_document_lists_exactly_the_routes() {
        let document: Value = serde_json::from_str(include_str!("openapi.json")).unwrap();
        let mut served: Vec<_> = routes().into_iter().map(|(path, _)| path).collect();
        served.sort();
        assert_eq!(document["paths"].as_object().unwrap().keys().collect::<Vec<_>>(), served);
    }
}
