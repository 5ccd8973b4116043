//! Connections to the database: where it is, how it is trusted, and what happens when it goes away.

mod address;
mod pool;
mod probe;
mod settings;
mod tls;

use std::time::Duration;

use postack_model::{Error, ErrorKind};
use tokio_postgres::error::{DbError, SqlState};

pub(crate) use address::Address;
pub(crate) use pool::Pool;
pub use pool::{Session, Tx};
pub(crate) use settings::Settings;

/// One plain connection, with the same reading of `url` as a store's.
pub async fn connect(url: &str) -> Result<tokio_postgres::Client, Error> {
    let address = Address::parse(url)?;
    let what = format!("cannot connect to {}", address.describe());
    match tokio::time::timeout(Duration::from_secs(10), address.connect()).await {
        Ok(connected) => connected.map(|(client, _)| client).map_err(|error| failed(&what, error)),
        Err(_) => Err(Error::new(ErrorKind::Unavailable, format!("{what}: no answer in 10s"))),
    }
}

/// The SQLSTATE behind `error`, however deeply it is wrapped.
pub(crate) fn sql_state<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a SqlState> {
    std::iter::successors(Some(error), |&error| error.source())
        .find_map(|error| error.downcast_ref().map(DbError::code))
}

/// Whether the transaction lost a race, and may simply be run again.
pub fn is_contention(error: &(dyn std::error::Error + 'static)) -> bool {
    sql_state(error).is_some_and(|state| matches!(state.code(), "40001" | "40P01"))
}

/// Waits a random moment that grows with the number of races lost.
pub async fn step_aside(races: u32) {
    tokio::time::sleep(Duration::from_millis(fastrand::u64(..1 << races.min(8)))).await;
}

/// Whether the database itself cannot say if the transaction committed.
pub fn is_ambiguous(error: &(dyn std::error::Error + 'static)) -> bool {
    sql_state(error) == Some(&SqlState::T_R_STATEMENT_COMPLETION_UNKNOWN)
}

/// Whether the fence refused a write.
pub(crate) fn is_lease_lost(error: &Error) -> bool {
    sql_state(error) == Some(&SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE)
}

/// Says what failed, and whether the cause is the server's absence or its refusal.
pub(crate) fn failed(what: &str, cause: tokio_postgres::Error) -> Error {
    let is_io = |error: &(dyn std::error::Error + 'static)| {
        // rustls reports a bad certificate as invalid data, and waiting will not mend that.
        error.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() != std::io::ErrorKind::InvalidData)
    };
    let absent = match cause.code().map(SqlState::code) {
        // Shutting down or starting, out of connections, demoted, or (40003) unsure whether it committed.
        Some(code) => code.starts_with("57P") || code.starts_with("08") || matches!(code, "53300" | "25006" | "40003"),
        None => cause.is_closed() || std::error::Error::source(&cause).is_some_and(is_io),
    };
    Error::caused(if absent { ErrorKind::Unavailable } else { ErrorKind::Database }, what, cause)
}
