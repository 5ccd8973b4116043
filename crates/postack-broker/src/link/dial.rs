//! Makes one connection, or says why that failed.

use std::{sync::Arc, time::Duration};

use async_nats::{ConnectError, ConnectErrorKind, ServerAddr};
use postack_model::{Error, ErrorKind, Participant, Result};

use super::{
    connection::{Connection, News},
    settings::Settings,
    tls,
};

/// How often the client tries to reconnect by itself, besides once per server. That takes about 10 s.
const RECONNECTS: usize = 20;

/// Connects to one of the servers in `settings`, or else to one of those that an earlier connection came to know.
pub(super) async fn dial(
    settings: Settings,
    known: &[ServerAddr],
    me: &Participant,
    patience: Duration,
) -> Result<Connection> {
    let mut servers = settings.servers()?;
    let wants_tls = settings.ca.is_some() || settings.identity.is_some() || servers.iter().any(|it| it.tls_required());
    let places: Vec<_> = servers.iter().map(place).collect();
    servers.extend(known.iter().filter(|server| !places.contains(&place(server))).cloned());

    let (tls, news) = (tls::config(&settings)?, Arc::new(News::default()));
    let options = || -> Result<_> {
        let news = news.clone();
        let options = (settings.sign_in(&servers)?)
            .name(format!("postack {me}"))
            .custom_inbox_prefix(format!("_INBOX.{me}"))
            .tls_client_config(tls.clone())
            .connection_timeout(patience)
            // A silent link is given up after three unanswered pings.
            .ping_interval((patience / 3).max(Duration::from_secs(1)))
            .max_reconnects(servers.len() + RECONNECTS)
            .reconnect_delay_callback(|attempts| Duration::from_millis(50 * attempts.saturating_sub(1).min(20) as u64))
            .event_callback(move |event| {
                news.hear(event);
                std::future::ready(())
            });
        Ok(if wants_tls { options.require_tls(true) } else { options.tls_optional() })
    };
    let mut outcome = options()?.connect(&servers).await;
    if wants_tls && outcome.as_ref().is_err_and(is_silent) {
        // A server with `handshake_first` says nothing until we begin TLS. If that fails too, say why it did.
        outcome = options()?.tls_first().connect(&servers).await;
    }
    let what = format!("cannot connect to the broker at {}", places.join(", "));
    Connection::new(outcome.map_err(|error| explain(&what, error))?, settings, news, wants_tls).await
}

fn place(server: &ServerAddr) -> String {
    format!("{}:{}", server.host(), server.port())
}

/// Whether the server took the connection, and sent no greeting.
fn is_silent(error: &ConnectError) -> bool {
    error.kind() == ConnectErrorKind::TimedOut || root_cause(error).contains("expected INFO")
}

/// The outer texts advise calls of the client's, which our user cannot make.
fn root_cause(error: &ConnectError) -> String {
    let causes = std::iter::successors(Some(error as &dyn std::error::Error), |&cause| cause.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

/// Says why connecting failed, and whether waiting may mend it.
fn explain(what: &str, error: ConnectError) -> Error {
    let root = root_cause(&error);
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
        _ if is_silent(&error) => {
            let text = format!("{what}: it does not answer; a server with handshake_first needs a tls:// URL");
            Error::new(ErrorKind::Unavailable, text)
        }
        // A server or an account at its `max_connections` has room again when another client leaves.
        _ if root.contains("maximum") && root.contains("connections") => {
            Error::caused(ErrorKind::Unavailable, what, error)
        }
        ConnectErrorKind::Dns | ConnectErrorKind::Io => Error::caused(ErrorKind::Unavailable, what, error),
        _ => Error::caused(ErrorKind::Broker, what, error),
    }
}
