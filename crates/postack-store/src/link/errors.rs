//! What an error of the database means.

use std::time::Duration;

use postack_model::{Error, ErrorKind};
use tokio_postgres::error::{DbError, SqlState};

/// An error that is usually the server's fault, although a statement can also provoke it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// The session is read-only, was ended, or holds a stale statement. A new one shows whether the server is well.
    Session,
    /// The server is out of disk or memory, or its disk fails. Small writes may still succeed.
    Resources,
}

impl Trouble {
    /// The trouble behind `error`, however deeply it is wrapped.
    pub fn behind(error: &(dyn std::error::Error + 'static)) -> Option<Self> {
        let refusal = refusal(error)?;
        // "cached plan must not change result type", in any language.
        let is_stale = refusal.code().code() == "0A000" && refusal.routine() == Some("RevalidateCachedQuery");
        Self::of(refusal.code().code()).or(is_stale.then_some(Self::Session))
    }

    /// The trouble that an SQLSTATE stands for.
    pub fn of(state: &str) -> Option<Self> {
        match state {
            "25006" | "26000" | "42P05" => Some(Self::Session),
            code if code.starts_with("57P") || code.starts_with("08") => Some(Self::Session),
            "53000" | "53100" | "53200" | "53300" | "58000" | "58030" => Some(Self::Resources),
            _ => None,
        }
    }
}

/// Whether the transaction lost a race, and may simply be run again.
pub fn is_contention(error: &(dyn std::error::Error + 'static)) -> bool {
    sql_state(error).is_some_and(|state| is_race(state.code()))
}

/// The same of an SQLSTATE.
pub fn is_race(state: &str) -> bool {
    matches!(state, "40001" | "40P01")
}

/// Waits a random moment that grows with the number of races lost.
pub async fn step_aside(races: u32) {
    tokio::time::sleep(Duration::from_millis(fastrand::u64(..1 << races.min(8)))).await;
}

/// Whether the database itself cannot say if the transaction committed.
pub fn is_ambiguous(error: &(dyn std::error::Error + 'static)) -> bool {
    sql_state(error) == Some(&SqlState::T_R_STATEMENT_COMPLETION_UNKNOWN)
}

/// The SQLSTATE behind `error`, however deeply it is wrapped.
pub fn sql_state<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a SqlState> {
    refusal(error).map(DbError::code)
}

/// The delay, if `error` was raised by the SQL function `snooze`.
pub fn snooze_behind(error: &(dyn std::error::Error + 'static)) -> Option<Duration> {
    let seconds = refusal(error).filter(|refusal| refusal.code().code() == "PA002")?.detail()?;
    Duration::try_from_secs_f64(seconds.parse().ok()?).ok()
}

/// The cause, if `error` was raised by the SQL function `give_up`.
pub fn give_up_behind<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a str> {
    refusal(error).filter(|refusal| refusal.code().code() == "PA003").map(DbError::message)
}

/// Says what failed, and whether waiting for the server may mend it.
pub(crate) fn failed(what: &str, cause: tokio_postgres::Error) -> Error {
    let is_io = |error: &(dyn std::error::Error + 'static)| {
        // rustls reports a bad certificate as invalid data, and waiting will not mend that.
        error.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() != std::io::ErrorKind::InvalidData)
    };
    let passes = match cause.code() {
        Some(_) => Trouble::behind(&cause).is_some() || is_ambiguous(&cause),
        None => cause.is_closed() || std::error::Error::source(&cause).is_some_and(is_io),
    };
    Error::caused(if passes { ErrorKind::Unavailable } else { ErrorKind::Database }, what, cause)
}

fn refusal<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a DbError> {
    std::iter::successors(Some(error), |&error| error.source()).find_map(|error| error.downcast_ref())
}
