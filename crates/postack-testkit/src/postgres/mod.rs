//! A private PostgreSQL server.

mod builder;
mod crash;
mod postmaster;
mod programs;
mod standby;

use std::io::Result;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

pub use self::builder::PostgresBuilder;
use self::postmaster::Postmaster;
pub use self::standby::Standby;
use crate::error::Context;
use crate::process::Process;
use crate::server::Server;

/// A PostgreSQL server with a fresh data directory.
///
/// The superuser is `postgres` and needs no password. The encoding is UTF8, the locale C and the time zone UTC. It
/// listens on loopback TCP only, allows 300 connections and leaves `fsync` on.
#[derive(Debug)]
pub struct Postgres {
    server: Server<Postmaster>,
}

impl Postgres {
    /// Starts a server and waits until it accepts queries.
    pub async fn start() -> Result<Self> {
        Self::builder().start().await
    }

    /// Describes a server with other settings or extra files.
    pub fn builder() -> PostgresBuilder {
        PostgresBuilder::default()
    }

    /// Finds one of PostgreSQL's programs, such as `psql` or `pg_dump`, in the installation that servers start from.
    ///
    /// That is the directory `POSTACK_TEST_POSTGRES_BIN`, or else the first with a server in it among `PATH`,
    /// `pg_config --bindir`, Debian's folders and Homebrew's, newest version first.
    pub fn program(name: &str) -> Result<PathBuf> {
        programs::find(name)
    }

    /// The loopback port it listens on.
    pub fn port(&self) -> u16 {
        self.server.port()
    }

    /// The superuser's URL for `database`: `postgres://postgres@127.0.0.1:PORT/database`.
    pub fn url(&self, database: &str) -> String {
        url(self.port(), database)
    }

    /// Creates an empty database and returns its [`url`](Self::url). It connects as `postgres`, with no password.
    pub async fn create_database(&self, name: &str) -> Result<String> {
        let mut command = Command::new(&self.server.recipe().createdb);
        programs::isolate(&mut command);
        command.args(["--host=127.0.0.1", &format!("--port={}", self.port()), "--username=postgres", "--no-password"]);
        // Unlike template1, template0 cannot be blocked by an open connection.
        command.args(["--template=template0", "--", name]);
        Process::spawn(command)?.succeed().await.context(format_args!("cannot create the database {name:?}"))?;
        Ok(self.url(name))
    }

    /// Copies the server, and starts the copy as its standby, with the same settings.
    ///
    /// The server keeps no WAL for it. Set `wal_keep_size` if the standby is to catch up across a checkpoint.
    pub async fn standby(&self) -> Result<Standby> {
        Standby::of(self).await
    }

    /// Does a fast shutdown, which ends all sessions, if the server is running.
    pub async fn stop(&mut self) -> Result<()> {
        self.server.stop_with(Signal::SIGINT).await
    }

    /// Crashes the server, if it is running: the postmaster and all its backends get SIGKILL.
    pub async fn kill(&mut self) -> Result<()> {
        match self.server.take_process() {
            Some(postmaster) => crash::kill_with_backends(postmaster).await,
            None => Ok(()),
        }
    }

    /// Stops the server if it is running, starts it with the same port and data, and waits until it accepts queries.
    pub async fn restart(&mut self) -> Result<()> {
        self.stop().await?;
        self.server.launch().await
    }

    /// All that the server has logged, across restarts.
    pub fn log(&self) -> String {
        self.server.log()
    }
}

pub(crate) fn url(port: u16, database: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');
    format!("postgres://postgres@127.0.0.1:{port}/{}", utf8_percent_encode(database, ESCAPED))
}
