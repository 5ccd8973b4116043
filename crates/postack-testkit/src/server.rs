//! What all servers share: a port, a folder, a log, and a process that comes and goes.

use std::io::{ErrorKind, Result};
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::folder::Folder;
use crate::log::Log;
use crate::port::Port;
use crate::process::Process;
use crate::wait::until;

/// Long enough for crash recovery on a busy machine.
pub(crate) const START_LIMIT: Duration = Duration::from_secs(60);
const PORT_ATTEMPTS: u32 = 5;

/// How to run one kind of server.
pub(crate) trait Recipe {
    /// Ends the server at once, leaving nothing outside its folder.
    const LAST_SIGNAL: Signal = Signal::SIGKILL;

    fn command(&self, folder: &Folder, port: u16) -> Result<Command>;

    /// Judges by what the process wrote. A connection would need credentials, and might reach another program.
    fn is_ready(&self, folder: &Folder, process: &Process) -> bool;
}

#[derive(Debug)]
pub(crate) struct Server<R> {
    // Fields drop in order: the process must be gone before its folder and port are.
    process: Option<Process>,
    folder: Folder,
    port: Port,
    log: Log,
    recipe: R,
}

/// A test whose server has crashed fails in some other place, with no word of why.
impl<R> Drop for Server<R> {
    fn drop(&mut self) {
        if let Some(Ok(Some(status))) =
            self.process.as_mut().filter(|_| std::thread::panicking()).map(Process::try_wait)
        {
            eprintln!("the server on port {} had ended by itself ({status}):\n{}", self.port.number(), self.log.text());
        }
    }
}

impl<R: Recipe> Server<R> {
    pub(crate) async fn start(recipe: R, folder: Folder) -> Result<Self> {
        let mut server = Self { process: None, folder, port: Port::reserve()?, log: Log::new()?, recipe };
        // A program that does not know of our reservations can take the port first.
        for _ in 1..PORT_ATTEMPTS {
            match server.launch().await {
                Err(_) if server.log().to_lowercase().contains("address already in use") => {
                    (server.port, server.log) = (Port::reserve()?, Log::new()?);
                }
                outcome => return outcome.map(|()| server),
            }
        }
        server.launch().await.map(|()| server)
    }

    /// Starts the process, which must not be running, and waits until it is ready.
    pub(crate) async fn launch(&mut self) -> Result<()> {
        let command = self.recipe.command(&self.folder, self.port())?;
        let mut process = Process::spawn_with(command, self.log.clone(), R::LAST_SIGNAL, Some(self.folder.watchdog()))?;
        let (recipe, folder) = (&self.recipe, &self.folder);
        let in_time = until(START_LIMIT, || !process.is_running() || recipe.is_ready(folder, &process)).await;
        if let Some(status) = process.try_wait()? {
            return Err(process.failure(ErrorKind::Other, &format!("failed to start ({status})")));
        }
        if !in_time {
            return Err(process.failure(ErrorKind::TimedOut, &format!("was not ready in {START_LIMIT:?}")));
        }
        self.process = Some(process);
        Ok(())
    }

    pub(crate) async fn stop_with(&mut self, signal: Signal) -> Result<()> {
        let Some(mut process) = self.process.take() else { return Ok(()) };
        process.stop_with(signal).await.map(drop)
    }

    pub(crate) fn signal(&self, signal: Signal) -> Result<()> {
        self.process.iter().try_for_each(|process| process.signal(signal))
    }

    /// Hands over the process, if it is running.
    pub(crate) fn take_process(&mut self) -> Option<Process> {
        self.process.take().and_then(|mut process| process.is_running().then_some(process))
    }

    pub(crate) fn port(&self) -> u16 {
        self.port.number()
    }

    pub(crate) fn log(&self) -> String {
        self.log.text()
    }

    pub(crate) fn log_tail(&self) -> String {
        self.log.tail()
    }

    pub(crate) fn folder(&self) -> &Folder {
        &self.folder
    }

    pub(crate) fn recipe(&self) -> &R {
        &self.recipe
    }
}
