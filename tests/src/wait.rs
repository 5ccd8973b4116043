//! Waiting, with a limit that only a fault reaches.

use std::time::Duration;

/// How long anything is waited for.
pub const LIMIT: Duration = Duration::from_secs(30);

/// Waits until `check` is true.
pub async fn eventually(what: &str, check: impl AsyncFnMut() -> bool) {
    postack_testkit::eventually(what, LIMIT, check).await.unwrap_or_else(|error| panic!("{error}"));
}

/// Waits for `work`, which could otherwise hang the test.
pub async fn within<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(LIMIT, work).await.unwrap_or_else(|_| panic!("timed out after {LIMIT:?} waiting for: {what}"))
}
