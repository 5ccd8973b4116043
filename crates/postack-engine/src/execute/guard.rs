//! Runs the user's code, which may fail, hang, or panic anywhere: in the handler, in its error, or in a `Drop`.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use postack_model::{Misfit, Verdict};
use postack_store::{EndedByHandler, Trouble, give_up_behind, is_race, snooze_behind, sql_state};
use tokio_postgres::error::SqlState;
use tokio_util::sync::CancellationToken;

use super::{HandlerError, Outlet, handler::Sequel, work::Overflow};
use crate::runtime::panic_text;

/// Why an attempt came to nothing.
pub(super) enum Setback {
    /// The handler or its commit returned an error, and its connection is fit for more.
    Failed(Failure),
    /// The handler's fault, and a statement of its may still be running.
    Broke(Failure),
    /// The connection was lost. If that was during COMMIT, only the database knows the outcome.
    Cut(Failure),
    /// The session could not write, whatever the handler did.
    ReadOnly(Failure),
    /// A row is no longer ours.
    LeaseLost,
    /// Nobody's fault: the database cannot say whether it committed, or the instance is stopping.
    Withdrawn,
}

/// What we need to know of an error. It holds none of the user's code.
#[derive(Clone)]
pub(super) struct Failure {
    pub(super) text: String,
    pub(super) cause: Cause,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Other,
    BadPayload,
    TimedOut,
    /// The transaction lost a race.
    Contention,
    /// It may be the server's fault.
    Trouble(Trouble),
    /// The handler committed or rolled back by itself.
    EndedTransaction,
    /// The batch's answers are too large together. This many would have fitted.
    Overflow(usize),
    /// The handler has said what is to follow.
    Asked(Sequel),
}

#[derive(Clone)]
pub(super) struct Guard {
    pub(super) stop: CancellationToken,
    pub(super) shutdown_grace: Duration,
}

impl Guard {
    /// Gives `work` until `limit`. A rejection that `outlet` could not pass on is an ordinary failure.
    pub(super) async fn run<T>(
        &self,
        mut work: BoxFuture<'_, Result<T, HandlerError>>,
        limit: Duration,
        outlet: &impl Outlet,
    ) -> Result<T, Setback> {
        let limited = tokio::time::timeout(limit, AssertUnwindSafe(&mut work).catch_unwind());
        let outcome = self.unless_stopped(limited).await;
        let _ = contained(|| drop(work));
        match outcome? {
            Ok(Ok(Ok(answer))) => Ok(answer),
            Ok(Ok(Err(error))) => {
                let failure = contained(|| Failure::of(&error));
                let _ = contained(|| drop(error));
                let failure = failure.unwrap_or_else(|panic| Failure::new(format!("the handler's error {panic}")));
                if let Cause::Asked(Sequel::Reject(answer)) = &failure.cause {
                    outlet.check(&Verdict::rejected(&**answer)).await.map_err(|error| Setback::Failed(error.into()))?;
                }
                Err(Setback::Failed(failure))
            }
            Ok(Err(panic)) => Err(Setback::Broke(Failure::new(format!("the handler {}", panic_text(panic))))),
            Err(_) => Err(Setback::Broke(Failure::timed_out("the handler", limit))),
        }
    }

    /// Gives up `work` when the grace of a shutdown is over.
    pub(super) async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Result<T, Setback> {
        let grace_over = async {
            self.stop.cancelled().await;
            tokio::time::sleep(self.shutdown_grace).await;
        };
        tokio::select! {
            biased;
            outcome = work => Ok(outcome),
            () = grace_over => Err(Setback::Withdrawn),
        }
    }
}

impl Failure {
    pub(super) fn new(text: String) -> Self {
        Self { text, cause: Cause::Other }
    }

    pub(super) fn timed_out(what: &str, limit: Duration) -> Self {
        Self { text: format!("{what} timed out after {limit:?}"), cause: Cause::TimedOut }
    }

    pub(super) fn trouble(&self) -> Option<Trouble> {
        if let Cause::Trouble(trouble) = self.cause { Some(trouble) } else { None }
    }

    fn of(error: &HandlerError) -> Self {
        let inner = error.cause();
        if let Some(text) = give_up_behind(inner) {
            return Self { text: text.into(), cause: Cause::Asked(Sequel::GiveUp) };
        }
        if let Some(sequel) = error.sequel.clone().or_else(|| snooze_behind(inner).map(Sequel::Snooze)) {
            return Self { text: error.to_string(), cause: Cause::Asked(sequel) };
        }
        let state = error.sql_state.as_deref().or(sql_state(inner).map(SqlState::code)).unwrap_or_default();
        let cause = match (Trouble::behind(inner).or(Trouble::of(state)), inner.downcast_ref()) {
            _ if inner.is::<EndedByHandler>() => Cause::EndedTransaction,
            (_, Some(&Overflow { fitting })) => Cause::Overflow(fitting),
            (Some(trouble), _) => Cause::Trouble(trouble),
            _ if state == SqlState::QUERY_CANCELED.code() => Cause::TimedOut,
            _ if is_race(state) => Cause::Contention,
            _ if std::iter::successors(Some(inner), |&it| it.source()).any(|it| it.is::<Misfit>()) => Cause::BadPayload,
            _ => Cause::Other,
        };
        Self { text: error.to_string(), cause }
    }
}

/// For our own errors, which need no guard.
impl<E: Into<HandlerError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::of(&error.into())
    }
}

fn contained<T>(users_code: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(users_code)).map_err(panic_text)
}
