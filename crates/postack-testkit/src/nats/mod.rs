//! A private NATS server.

mod builder;
mod cluster;
mod config;

use std::io::{Error, ErrorKind, Result};
use std::path::Path;

use nix::sys::signal::Signal;

pub use self::builder::NatsBuilder;
use self::builder::Node;
use crate::error::Context;
use crate::server::{START_LIMIT, Server};
use crate::wait::until;

/// A NATS server with JetStream and an empty store.
///
/// The program is `POSTACK_TEST_NATS_SERVER`, or else `nats-server` on `PATH`, in `/usr/sbin` or in Homebrew's folders.
#[derive(Debug)]
pub struct Nats {
    server: Server<Node>,
}

impl Nats {
    /// Starts a server and waits until it accepts connections.
    pub async fn start() -> Result<Self> {
        Self::builder().start().await
    }

    /// Describes a server with extra configuration.
    pub fn builder() -> NatsBuilder {
        NatsBuilder::default()
    }

    /// Starts a JetStream cluster of two or more servers, named `n0`, `n1` and so on, and waits until they all know
    /// their meta leader.
    pub async fn cluster(size: usize) -> Result<Vec<Self>> {
        Self::builder().cluster(size).await
    }

    /// The server's name, as JetStream reports it for a stream's leader. A lone server is `n0`.
    pub fn name(&self) -> &str {
        &self.server.recipe().name
    }

    /// The loopback port that clients connect to.
    pub fn port(&self) -> u16 {
        self.server.port()
    }

    /// `nats://127.0.0.1:PORT`.
    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port())
    }

    /// JetStream's store directory. It holds nothing else, so it can be copied or replaced while the server is down.
    pub fn store_dir(&self) -> &Path {
        &self.server.recipe().store_dir
    }

    /// Shuts the server down cleanly, if it is running.
    pub async fn stop(&mut self) -> Result<()> {
        self.server.stop_with(Signal::SIGINT).await
    }

    /// Crashes the server with SIGKILL, if it is running.
    pub async fn kill(&mut self) -> Result<()> {
        self.server.stop_with(Signal::SIGKILL).await
    }

    /// Stops the server if it is running, starts it with the same port and store, and waits until it accepts
    /// connections. A member of a cluster may still be catching up then.
    pub async fn restart(&mut self) -> Result<()> {
        self.stop().await?;
        self.server.launch().await
    }

    /// Replaces the configuration of a lone server, for its next start.
    pub fn reconfigure(&self, config: &str) -> Result<()> {
        self.server.recipe().configure(self.server.folder(), config)
    }

    /// Replaces the configuration of a lone server, and waits until the server has reloaded it.
    pub async fn reload(&mut self, config: &str) -> Result<()> {
        let reloads = |log: String| log.matches("Reloaded server configuration").count();
        let before = reloads(self.log());
        self.reconfigure(config)?;
        self.server.signal(Signal::SIGHUP)?;
        if until(START_LIMIT, || reloads(self.log()) > before).await {
            return Ok(());
        }
        Err(Error::other(format!("the NATS server did not reload; its log ends:\n{}", self.server.log_tail())))
    }

    /// Kills the server, deletes its store and starts it again on the same port.
    pub async fn wipe(&mut self) -> Result<()> {
        self.kill().await?;
        match std::fs::remove_dir_all(self.store_dir()) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            removed => removed.context(format_args!("cannot delete {}", self.store_dir().display()))?,
        }
        self.server.launch().await
    }

    /// All that the server has logged, across restarts.
    pub fn log(&self) -> String {
        self.server.log()
    }
}
