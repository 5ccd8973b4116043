//! Tries a plan's hosts one at a time. The driver's own loop has one TLS mode for all, and no limit on a handshake.

use std::{io, net::IpAddr, path::PathBuf, time::Duration};

use postack_model::{Error, ErrorKind, Result, text::with_causes};
use rustls::pki_types::ServerName;
use std::future::poll_fn;
use tokio::sync::mpsc;
use tokio::{net::lookup_host, time::timeout};
use tokio_postgres::AsyncMessage;
use tokio_postgres::{Client, Config, SimpleQueryMessage, config::SslMode, error::SqlState};

use super::{
    Connected,
    plan::{Plan, Wanted},
    string::{Host, Place},
    tls::Mode,
};

/// Further ones are dropped until these have been read. A notification is only a hint.
const NOTIFICATIONS_KEPT: usize = 64;
use crate::link::failed;

/// Why one address gave no connection.
enum Miss {
    Driver(tokio_postgres::Error),
    /// The name has no address, or the server is silent or of the wrong kind.
    Absent(String),
}

/// A connection, and the failure of TLS that left it in clear text, if there was one.
type Reached = (Connected, Option<String>);

/// Gives each address of each host `limit` to answer.
pub(super) async fn dial(plan: &Plan, limit: Duration) -> Result<Reached> {
    let silent = || Miss::Absent(format!("no answer in {limit:?}"));
    let (mut hosts, mut misses): (Vec<_>, _) = (plan.hosts.iter().collect(), Vec::new());
    if plan.shuffled {
        fastrand::shuffle(&mut hosts);
    }
    for &wanted in plan.wanted {
        misses.clear();
        for &host in &hosts {
            let found = timeout(limit, addresses(plan, host)).await.unwrap_or_else(|_| Err(silent()));
            for config in found.map_err(|miss| misses.push((host, miss))).unwrap_or_default() {
                let mode = if host.is_socket() { Mode::Disable } else { plan.tls.mode };
                match timeout(limit, reach(plan, config, mode, wanted)).await.unwrap_or_else(|_| Err(silent())) {
                    Ok(reached) => return Ok(reached),
                    Err(miss) if miss.is_refusal() => return Err(explain(plan, vec![(host, miss)])),
                    Err(miss) => misses.push((host, miss)),
                }
            }
        }
    }
    Err(explain(plan, misses))
}

/// The driver's settings for each address of `host`.
async fn addresses(plan: &Plan, host: &Host) -> Result<Vec<Config>, Miss> {
    let mut config = plan.config_for(host);
    let mut addresses: Vec<IpAddr> = match &host.place {
        Place::At(address) => vec![*address],
        Place::Named => {
            let found = lookup_host((host.name.as_str(), host.port)).await;
            found.map_err(|error| Miss::Absent(error.to_string()))?.map(|address| address.ip()).collect()
        }
        Place::Socket(folder) => {
            let path = PathBuf::from(folder.strip_prefix('@').map_or(folder.clone(), |name| format!("\0{name}")));
            #[cfg(unix)]
            config.host_path(path);
            return Ok(vec![config]);
        }
    };
    if plan.shuffled {
        fastrand::shuffle(&mut addresses);
    }
    // rustls refuses to start without a well-formed name, even if the name is not to be checked.
    let keeps_name = plan.tls.mode == Mode::VerifyFull || ServerName::try_from(host.name.as_str()).is_ok();
    let at = |address: IpAddr| {
        let mut config = config.clone();
        config.host(if keeps_name { host.name.clone() } else { address.to_string() }).hostaddr(address);
        config
    };
    Ok(addresses.into_iter().map(at).collect())
}

async fn reach(plan: &Plan, config: Config, mode: Mode, wanted: Wanted) -> Result<Reached, Miss> {
    let attempt = async |mode| config.clone().ssl_mode(mode).connect(plan.tls.connector.clone()).await;
    let (first, second) = match mode {
        Mode::Disable => (SslMode::Disable, None),
        Mode::Allow => (SslMode::Disable, Some(SslMode::Require)),
        Mode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
        Mode::Require | Mode::VerifyCa | Mode::VerifyFull => (SslMode::Require, None),
    };
    let mut downgrade = None;
    let (client, connection) = match (attempt(first).await, second) {
        (Err(error), Some(second)) if may_be_about_tls(&error) => {
            downgrade = is_handshake(&error).then(|| with_causes(&error));
            // If only one way is admitted, its error is the one that helps.
            attempt(second).await.map_err(|later| if may_be_about_tls(&later) { error } else { later })
        }
        (outcome, _) => outcome,
    }
    .map_err(Miss::Driver)?;
    // Until the server is accepted, the connection belongs to this future, so that a time-out closes it.
    let mut connection = Box::pin(connection);
    tokio::select! {
        biased;
        checked = check(&client, wanted) => checked?,
        ended = &mut connection => return Err(ended.map_or_else(Miss::Driver, |()| Miss::Absent("it hung up".into()))),
    }
    let (heard, notifications) = mpsc::channel(NOTIFICATIONS_KEPT);
    let drive = async move {
        while let Some(message) = poll_fn(|context| connection.poll_message(context)).await {
            if let AsyncMessage::Notification(notification) = message? {
                let _ = heard.try_send(notification);
            }
        }
        Ok(())
    };
    Ok((Connected { client, task: tokio::spawn(drive), tls: plan.tls.connector.clone(), notifications }, downgrade))
}

async fn check(client: &Client, wanted: Wanted) -> Result<(), Miss> {
    const READ_ONLY: &str = "SHOW transaction_read_only";
    const STANDBY: &str = "SELECT pg_catalog.pg_is_in_recovery()";
    let (question, right, otherwise) = match wanted {
        Wanted::Any => return Ok(()),
        Wanted::ReadWrite => (READ_ONLY, "off", "it is read-only"),
        Wanted::ReadOnly => (READ_ONLY, "on", "it is not read-only"),
        Wanted::Primary => (STANDBY, "f", "it is a standby"),
        Wanted::Standby => (STANDBY, "t", "it is not a standby"),
    };
    let answer = client.simple_query(question).await.map_err(Miss::Driver)?;
    let is_right =
        |message| matches!(message, SimpleQueryMessage::Row(row) if row.try_get(0).ok() == Some(Some(right)));
    match answer.into_iter().any(is_right) {
        true => Ok(()),
        false => Err(Miss::Absent(format!("{otherwise}, which target_session_attrs rules out"))),
    }
}

fn may_be_about_tls(error: &tokio_postgres::Error) -> bool {
    error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION) || is_handshake(error)
}

fn is_handshake(error: &tokio_postgres::Error) -> bool {
    error.to_string().contains("TLS handshake")
}

impl Miss {
    /// Whether a server is there and turned us away. As in libpq, the later hosts are then not tried.
    fn is_refusal(&self) -> bool {
        let Self::Driver(error) = self else { return false };
        let io = std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<io::Error>());
        match error.code() {
            // Starting up or shutting down.
            Some(state) => !state.code().starts_with("57P"),
            None => !error.is_closed() && io.is_none_or(|io| io.kind() == io::ErrorKind::InvalidData),
        }
    }
}

/// Names each miss. The last one gives the error its kind and its source.
fn explain(plan: &Plan, mut misses: Vec<(&Host, Miss)>) -> Error {
    let Some((host, last)) = misses.pop() else {
        return Error::new(ErrorKind::Unavailable, format!("cannot connect to {}: it has no address", plan.describe()));
    };
    let mut what = String::from("cannot connect to the database at ");
    for (earlier, miss) in misses.iter().filter(|&&(earlier, _)| earlier != host) {
        what += &match miss {
            Miss::Driver(error) => format!("{earlier} ({}), nor at ", with_causes(error)),
            Miss::Absent(why) => format!("{earlier} ({why}), nor at "),
        };
    }
    what += &format!("{host}/{}", plan.dbname());
    match (last, &plan.password_file) {
        (Miss::Driver(error), Err(ignored)) if with_causes(&error).contains("password missing") => {
            failed(&format!("{what} ({ignored})"), error)
        }
        (Miss::Driver(error), _) => failed(&what, error),
        (Miss::Absent(why), _) => Error::new(ErrorKind::Unavailable, format!("{what}: {why}")),
    }
}
