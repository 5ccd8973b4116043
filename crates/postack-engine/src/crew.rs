//! Runs an instance's loops, so that none can die, spin or flood the log.

use std::{
    any::Any,
    collections::BTreeMap,
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use parking_lot::{Mutex, MutexGuard};
use postack_model::{Error, ErrorKind, Result};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::Instrument;

use crate::{Counter, Stats, Wake};

/// One background job.
pub trait Loop: Send + 'static {
    /// Its name in logs.
    const NAME: &'static str;

    /// Loads, decides and writes once. An error is logged, and the round is tried again after a pause.
    fn round(&mut self) -> impl Future<Output = Result<Round>> + Send;

    /// Waits until a round is worth trying. Shutdown drops this future, but lets a round finish.
    fn ready(&mut self) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// Hands back whatever it holds, at shutdown.
    fn finish(&mut self) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// What a round found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Round {
    /// Perhaps more: go again.
    Again,
    /// No more: wait for a hint or the next poll.
    Done,
    /// No more, but look again within this time.
    Within(Duration),
    /// Nothing at all. If even that was slow, poll less often.
    Empty,
}

impl Round {
    /// What follows a round that took `rows`, and stopped at its limit if `full`.
    pub fn after(rows: usize, full: bool) -> Self {
        match (full, rows) {
            (true, _) => Self::Again,
            (false, 0) => Self::Empty,
            (false, _) => Self::Done,
        }
    }
}

/// Loops that stop together. Shutdown stops one crew after another, in the order that work flows through them.
#[derive(Clone)]
pub struct Crew {
    pub(crate) stop: CancellationToken,
    abort: CancellationToken,
    tasks: TaskTracker,
    troubles: Troubles,
    stats: Arc<Stats>,
    span: tracing::Span,
}

/// The loops whose last round failed, and how. A loop that is still failing says so again after its pause. One that has
/// run out of work has no round that could succeed, so its trouble lapses instead.
#[derive(Clone)]
pub(crate) struct Troubles {
    latest: Arc<Mutex<ByLoop>>,
    lifetime: Duration,
}

type ByLoop = BTreeMap<&'static str, (Error, Instant)>;

impl Troubles {
    pub(crate) fn new(server_timeout: Duration) -> Self {
        Self { latest: Arc::default(), lifetime: server_timeout + Crew::LONGEST_BACK_OFF * 2 }
    }

    /// Those that have not lapsed.
    pub(crate) fn current(&self) -> MutexGuard<'_, ByLoop> {
        let mut latest = self.latest.lock();
        latest.retain(|_, (_, at)| at.elapsed() < self.lifetime);
        latest
    }
}

impl Crew {
    const LONGEST_BACK_OFF: Duration = Duration::from_secs(1);
    const REMINDER: Duration = Duration::from_secs(60);

    pub(crate) fn new(
        abort: &CancellationToken,
        troubles: &Troubles,
        stats: &Arc<Stats>,
        span: &tracing::Span,
    ) -> Self {
        let (stop, tasks) = (CancellationToken::new(), TaskTracker::new());
        Self { stop, abort: abort.clone(), tasks, troubles: troubles.clone(), stats: stats.clone(), span: span.clone() }
    }

    /// Runs `job` until this crew stops: when `wake` says so, and at least every `interval`.
    pub fn run<L: Loop>(&self, job: L, wake: &Wake, interval: Duration) {
        self.spawn(self.clone().drive(job, wake.clone(), interval));
    }

    /// Runs a loop that does its own waiting, in [`Loop::ready`].
    pub fn run_freely<L: Loop>(&self, job: L) {
        self.run(job, &Wake::default(), Duration::ZERO);
    }

    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.abort.clone().run_until_cancelled_owned(task).instrument(self.span.clone()));
    }

    pub(crate) async fn shut_down(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    async fn drive<L: Loop>(self, mut job: L, wake: Wake, interval: Duration) {
        let (mut pause, mut failures, mut log) = (Duration::MAX, 0_u32, Log::default());
        while !self.stop.is_cancelled() {
            let turn = async {
                let Some(ready) = self.stop.run_until_cancelled(job.ready()).await else { return Ok(None) };
                let began = Instant::now();
                ready?;
                Ok(Some((job.round().await?, began.elapsed())))
            };
            let outcome = AssertUnwindSafe(turn).catch_unwind().await;
            match outcome.unwrap_or_else(|panic| Err(Error::new(ErrorKind::Invalid, panic_text(&*panic)))) {
                Ok(None) => break,
                Ok(Some((round, took))) => {
                    failures = 0;
                    self.all_clear(L::NAME, &mut log);
                    if round == Round::Again || interval.is_zero() {
                        tokio::task::yield_now().await;
                        continue;
                    }
                    let longest = match round {
                        // Dead index entries can make finding nothing slow. That may take a tenth of the time, no more.
                        Round::Empty => interval.max((took * 10).min(Self::LONGEST_BACK_OFF * 5)),
                        Round::Within(time) => time,
                        Round::Again | Round::Done => interval,
                    };
                    self.stop.run_until_cancelled(wake.wait(&mut pause, longest)).await;
                }
                Err(error) => {
                    self.stats.add(Counter::Errors, 1);
                    failures += 1;
                    // Losing a race is routine under SERIALIZABLE, unless it goes on.
                    if !postack_store::is_contention(&error) || failures > 5 {
                        self.report(L::NAME, error, &mut log);
                    }
                    let back_off = Duration::from_millis(10 << failures.min(8)).min(Self::LONGEST_BACK_OFF);
                    self.stop
                        .run_until_cancelled(tokio::time::sleep(back_off.mul_f64(0.5 + fastrand::f64() / 2.0)))
                        .await;
                }
            }
        }
        job.finish().await;
    }

    /// Logs a loop's trouble, unless another loop has said the same: once a minute, or sooner if the cause changes.
    pub(crate) fn report(&self, name: &'static str, error: Error, log: &mut Log) {
        let (text, mut troubles) = (error.to_string(), self.troubles.current());
        let said =
            text != log.text && troubles.iter().any(|(&other, (its, _))| other != name && its.to_string() == text);
        let quiet = if text == log.text { Self::REMINDER } else { Self::REMINDER / 12 };
        if !said && log.at.is_none_or(|at| at.elapsed() >= quiet) {
            tracing::warn!("{name}: {text}; trying again");
            *log = Log { text, at: Some(Instant::now()), owes_all_clear: true, failing: true };
        }
        log.failing = true;
        troubles.insert(name, (error, Instant::now()));
    }

    pub(crate) fn all_clear(&self, name: &'static str, log: &mut Log) {
        if std::mem::take(&mut log.failing) {
            self.troubles.current().remove(name);
        }
        if std::mem::take(&mut log.owes_all_clear) {
            tracing::info!("{name}: working again");
        }
    }
}

/// What a loop last logged.
#[derive(Default)]
pub(crate) struct Log {
    failing: bool,
    text: String,
    at: Option<Instant>,
    owes_all_clear: bool,
}

pub(crate) fn panic_text(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
    format!("panicked: {}", text.unwrap_or("no message"))
}
