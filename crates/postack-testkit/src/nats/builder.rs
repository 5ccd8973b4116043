//! Configuring and running one server.

use std::io::Result;
use std::path::PathBuf;
use std::process::Command;

use super::config::without_store_dir;
use super::{Nats, cluster};
use crate::account::Account;
use crate::folder::Folder;
use crate::locate;
use crate::port::Port;
use crate::process::Process;
use crate::server::{Recipe, Server};

/// Describes a [`Nats`] to start.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct NatsBuilder {
    config: String,
    name: Option<String>,
    program: Option<PathBuf>,
}

impl NatsBuilder {
    /// Adds text to the server's configuration file. Any name, listen address or store directory in it is overridden.
    /// Files that it refers to need absolute paths.
    pub fn config(mut self, text: impl AsRef<str>) -> Self {
        self.config.push_str(text.as_ref());
        self.config.push('\n');
        self
    }

    /// Starts the server and waits until it accepts connections.
    pub async fn start(self) -> Result<Nats> {
        self.start_node(0, None).await
    }

    /// Starts a JetStream cluster of two or more such servers, named `n0`, `n1` and so on, and waits until they all know
    /// their meta leader.
    pub async fn cluster(self, size: usize) -> Result<Vec<Nats>> {
        cluster::start(size, self).await
    }

    /// Runs this program, and not the `nats-server` that is installed.
    pub fn program(self, path: impl Into<PathBuf>) -> Self {
        Self { program: Some(path.into()), ..self }
    }

    /// Names the server, as each of those that are joined by leaf nodes must be.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    pub(super) async fn start_node(self, index: usize, route_port: Option<Port>) -> Result<Nats> {
        let program = self.program.map_or_else(|| locate::server("nats-server", "POSTACK_TEST_NATS_SERVER"), Ok)?;
        let folder = Folder::create("nats", Account::Current, "")?;
        let name = self.name.unwrap_or_else(|| format!("n{index}"));
        let node = Node { program, name, store_dir: folder.path().join("store"), _route_port: route_port };
        node.configure(&folder, &self.config)?;
        Ok(Nats { server: Server::start(node, folder).await? })
    }
}

const CONFIG: &str = "nats.conf";

#[derive(Debug)]
pub(super) struct Node {
    program: PathBuf,
    pub(super) name: String,
    pub(super) store_dir: PathBuf,
    /// Stays reserved while a member of a cluster is down.
    _route_port: Option<Port>,
}

impl Node {
    pub(super) fn configure(&self, folder: &Folder, config: &str) -> Result<()> {
        // These are not flags, because a reload would then turn JetStream off. A later `jetstream` block overrides ours.
        let ours = format!("server_name: {}\njetstream: enabled\nstore_dir: {:?}\n", self.name, self.store_dir);
        folder.write(CONFIG, (ours + &without_store_dir(config)).as_bytes()).map(drop)
    }
}

impl Recipe for Node {
    fn command(&self, folder: &Folder, port: u16) -> Result<Command> {
        let mut command = folder.command(&self.program);
        command.args(["--config", CONFIG, "--name", &self.name, "--addr", "127.0.0.1", "--port", &port.to_string()]);
        command.arg("--ports_file_dir").arg(folder.path());
        Ok(command)
    }

    /// The server writes `PROGRAM_PID.ports` once it has loaded its store and opened all its listeners.
    fn is_ready(&self, folder: &Folder, process: &Process) -> bool {
        let suffix = format!("_{}.ports", process.id());
        let mut entries = folder.path().read_dir().into_iter().flatten().flatten();
        entries.any(|entry| entry.file_name().to_string_lossy().ends_with(&suffix))
    }
}
