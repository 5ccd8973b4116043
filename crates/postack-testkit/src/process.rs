//! A child process that cannot outlive its owner.

use std::io::{Error, ErrorKind, Result};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use crate::error::Context;
use crate::log::Log;
use crate::wait::{POLL_PERIOD, until};
use crate::watchdog::Watchdog;

/// A child process whose output is captured.
///
/// It runs in a separate process group, so it does not get the terminal's Ctrl-C. The whole group is killed on drop,
/// or when the owning process ends.
#[derive(Debug)]
pub struct Process {
    name: String,
    child: Child,
    /// Set once the child is reaped, after which its id may belong to another process.
    status: Option<ExitStatus>,
    log: Log,
    last_signal: Signal,
    group: Option<Group>,
}

impl Process {
    /// Runs `command` with no input, and with stdout and stderr going to [`log`](Self::log).
    pub fn spawn(command: Command) -> Result<Self> {
        Self::spawn_with(command, Log::new()?, Signal::SIGKILL, None)
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that the process has written to stdout and stderr.
    pub fn log(&self) -> String {
        self.log.text()
    }

    /// Whether the process has yet to exit. A frozen one counts as running.
    pub fn is_running(&mut self) -> bool {
        matches!(self.try_wait(), Ok(None))
    }

    /// Sends SIGKILL to the process and its group, and waits until it is gone. It is fine if it already was.
    pub async fn kill(&mut self) -> Result<()> {
        self.signal_if_running(Signal::SIGKILL)?;
        self.group = None;
        self.wait_after(Signal::SIGKILL).await.map(drop)
    }

    /// Sends SIGTERM, thaws the process if it is frozen, and waits for it to exit.
    ///
    /// After 30 seconds it kills the process and fails with [`ErrorKind::TimedOut`].
    pub async fn terminate(&mut self) -> Result<ExitStatus> {
        self.stop_with(Signal::SIGTERM).await
    }

    /// Waits for the process to exit, however long that takes.
    pub async fn wait(&mut self) -> Result<ExitStatus> {
        loop {
            if let Some(status) = self.try_wait()? {
                return Ok(status);
            }
            tokio::time::sleep(POLL_PERIOD).await;
        }
    }

    /// Suspends the process with SIGSTOP. Its connections stay open.
    pub fn freeze(&self) -> Result<()> {
        self.signal(Signal::SIGSTOP)
    }

    /// Resumes a frozen process with SIGCONT.
    pub fn thaw(&self) -> Result<()> {
        self.signal(Signal::SIGCONT)
    }

    /// When abandoned, the child gets `last_signal` and some time to exit before its group is killed. `successor`
    /// acts after that.
    pub(crate) fn spawn_with(
        mut command: Command,
        log: Log,
        last_signal: Signal,
        successor: Option<&Watchdog>,
    ) -> Result<Self> {
        let name = command.get_program().display().to_string();
        let mut group = Group(Watchdog::spawn(END_GROUP, last_signal.as_str().trim_start_matches("SIG"), successor)?);
        command.process_group(group.0.group().as_raw()).stdin(Stdio::null());
        command.stdout(log.writer()?).stderr(log.writer()?);
        let child = command.spawn().context(format_args!("cannot run {name}"))?;
        let told = group.0.send_line(&child.id().to_string());
        let process = Self { name, child, status: None, log, last_signal, group: Some(group) };
        told.map(|()| process)
    }

    pub(crate) fn try_wait(&mut self) -> Result<Option<ExitStatus>> {
        self.status = self.child.try_wait().context(format_args!("cannot wait for {}", self.name))?;
        Ok(self.status)
    }

    pub(crate) async fn stop_with(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.signal_if_running(signal)?;
        self.signal_if_running(Signal::SIGCONT)?;
        let outcome = self.wait_after(signal).await;
        if outcome.is_err() {
            self.kill().await?;
        }
        outcome
    }

    /// Waits for the process to exit, and fails with the end of its output unless it succeeded.
    pub(crate) async fn succeed(mut self) -> Result<()> {
        let outcome = match self.wait_for(RUN_LIMIT).await? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => format!("failed ({status})"),
            None => format!("did not finish in {RUN_LIMIT:?}"),
        };
        Err(self.failure(ErrorKind::Other, &outcome))
    }

    pub(crate) fn failure(&self, kind: ErrorKind, outcome: &str) -> Error {
        Error::new(kind, format!("{} {outcome}; its log ends:\n{}", self.name, self.log.tail()))
    }

    async fn wait_after(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.wait_for(EXIT_LIMIT).await?.ok_or_else(|| {
            self.failure(ErrorKind::TimedOut, &format!("was still running {EXIT_LIMIT:?} after {signal}"))
        })
    }

    async fn wait_for(&mut self, limit: Duration) -> Result<Option<ExitStatus>> {
        until(limit, || !self.is_running()).await;
        self.try_wait()
    }

    fn signal_if_running(&mut self, signal: Signal) -> Result<()> {
        match self.signal(signal) {
            Err(error) if self.is_running() => Err(error),
            _ => Ok(()),
        }
    }

    pub(crate) fn signal(&self, signal: Signal) -> Result<()> {
        let sent = match self.status {
            Some(status) => Err(Error::other(format!("it has exited ({status})"))),
            None => kill(Pid::from_raw(self.id().cast_signed()), signal).map_err(Error::from),
        };
        sent.context(format_args!("cannot send {signal} to {}", self.name))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.signal(self.last_signal);
        if self.last_signal != Signal::SIGKILL {
            let _ = self.thaw();
            let start = Instant::now();
            while self.is_running() && start.elapsed() < GRACE {
                std::thread::sleep(POLL_PERIOD);
            }
            let _ = self.child.kill();
        }
        let _ = self.child.wait();
    }
}

pub(crate) const EXIT_LIMIT: Duration = Duration::from_secs(30);
const RUN_LIMIT: Duration = Duration::from_secs(120);
/// Longer than the five seconds after which PostgreSQL kills the backends that ignore an immediate shutdown.
const GRACE: Duration = Duration::from_secs(10);

/// Does what `Process::drop` does, for an owner that died. `$1` is the last signal.
const END_GROUP: &str = r#"
read -r child
read -r _
kill -s "$1" 0
kill -s CONT 0
tries=200
while [ $((tries -= 1)) -gt 0 ] && { [ -z "$child" ] || kill -s 0 "$child"; }; do sleep 0.05; done
kill -s KILL 0
"#;

/// A process group led by a watchdog. A child joins it before it runs, so it is never unwatched, and the group's id
/// cannot be reused until the watchdog is reaped.
#[derive(Debug)]
struct Group(Watchdog);

impl Drop for Group {
    fn drop(&mut self) {
        let _ = killpg(self.0.group(), Signal::SIGKILL);
        self.0.reap();
    }
}
