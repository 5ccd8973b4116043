//! A task, and the loop that runs it so that it cannot die or spin.

use std::{
    any::Any,
    panic::AssertUnwindSafe,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use postack_model::{Error, ErrorKind, Result};
use tokio_util::sync::CancellationToken;

use super::{Health, Wake};
use crate::{Counter, Counts};

/// One background job.
pub trait Task: Send + 'static {
    /// Its name in logs.
    const NAME: &'static str;

    /// Whether it holds work while it runs, so that shutdown must let the run finish. If not, the run is dropped.
    const HOLDS_WORK: bool = true;

    /// Waits until a run is worth trying. Shutdown drops this future.
    fn ready(&mut self) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// Loads, decides and writes once. After an error or a panic it is run again, following a pause.
    fn run_once(&mut self) -> impl Future<Output = Result<Next>> + Send;

    /// What cuts the time between two runs short.
    fn wake(&self) -> Wake {
        Wake::default()
    }

    /// Hands back whatever it holds, at shutdown.
    fn finish(&mut self) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// When a task is to run again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// At once: there may be more.
    Now,
    /// After this time, or when it is woken.
    After(Duration),
    /// The same after finding nothing. Dead index entries can make that slow, and then it waits ten times as long as
    /// it took.
    Idle(Duration),
}

const LONGEST_BACK_OFF: Duration = Duration::from_secs(1);
const LONGEST_IDLE: Duration = Duration::from_secs(5);

/// Runs `task` until `stop`.
pub(super) async fn drive<T: Task>(mut task: T, stop: CancellationToken, health: Health, counts: Counts) {
    let (wake, mut pause, mut failures) = (task.wake(), Duration::MAX, 0_u32);
    while !stop.is_cancelled() {
        let outcome = AssertUnwindSafe(turn(&mut task, &stop)).catch_unwind().await;
        match outcome.unwrap_or_else(|panic| Some(Err(Error::new(ErrorKind::Invalid, panic_text(panic))))) {
            None => break,
            Some(Ok(wait)) => {
                if std::mem::take(&mut failures) > 0 {
                    health.clear(T::NAME);
                }
                match wait {
                    Some(longest) => drop(stop.run_until_cancelled(wake.wait(&mut pause, longest)).await),
                    None => tokio::task::yield_now().await,
                }
            }
            Some(Err(error)) => {
                counts.add(Counter::Errors, 1);
                failures += 1;
                // Losing a race is routine under SERIALIZABLE, unless it goes on.
                if !postack_store::is_contention(&error) || failures > 5 {
                    health.fail(T::NAME, error);
                }
                let back_off = Duration::from_millis(10 << failures.min(8)).min(LONGEST_BACK_OFF);
                stop.run_until_cancelled(tokio::time::sleep(back_off.mul_f64(0.5 + fastrand::f64() / 2.0))).await;
            }
        }
    }
    task.finish().await;
}

/// One run, and how long to wait after it. None if it was stopped.
async fn turn<T: Task>(task: &mut T, stop: &CancellationToken) -> Option<Result<Option<Duration>>> {
    if let Err(error) = stop.run_until_cancelled(task.ready()).await? {
        return Some(Err(error));
    }
    let began = Instant::now();
    let next = if T::HOLDS_WORK { task.run_once().await } else { stop.run_until_cancelled(task.run_once()).await? };
    Some(next.map(|next| match next {
        Next::Now => None,
        Next::After(time) => Some(time),
        Next::Idle(time) => Some(time.max(LONGEST_IDLE.min(began.elapsed() * 10))),
    }))
}

pub(crate) fn panic_text(panic: Box<dyn Any + Send>) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
    let text = format!("panicked: {}", text.unwrap_or("no message"));
    // What a panic carries is the user's, and may panic in turn when it is dropped.
    if let Err(another) = std::panic::catch_unwind(AssertUnwindSafe(|| drop(panic))) {
        std::mem::forget(another);
    }
    text
}
