//! Waiting for conditions.

use std::io::{Error, ErrorKind, Result};
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

/// Calls `check` every few milliseconds until it returns true.
///
/// Fails with [`ErrorKind::TimedOut`], naming `what`, once `limit` has passed, even if `check` itself hangs.
///
/// ```
/// # use std::time::Duration;
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> std::io::Result<()> {
/// let task = tokio::spawn(async {});
/// postack_testkit::eventually("the task ends", Duration::from_secs(5), async || task.is_finished()).await
/// # }
/// ```
pub async fn eventually(what: &str, limit: Duration, mut check: impl AsyncFnMut() -> bool) -> Result<()> {
    let polling = async {
        while !check().await {
            sleep(CHECK_PERIOD).await;
        }
    };
    timeout(limit, polling)
        .await
        .map_err(|_| Error::new(ErrorKind::TimedOut, format!("timed out after {limit:?} waiting for: {what}")))
}

/// A caller's check may be a query, which should not compete with the work it waits for.
const CHECK_PERIOD: Duration = Duration::from_millis(20);
pub(crate) const POLL_PERIOD: Duration = Duration::from_millis(5);

/// Returns whether `check` came true within `limit`.
pub(crate) async fn until(limit: Duration, mut check: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !check() {
        if start.elapsed() >= limit {
            return false;
        }
        sleep(POLL_PERIOD).await;
    }
    true
}
