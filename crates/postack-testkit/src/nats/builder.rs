//! Configuring and running one server.

use std::io::Result;
use std::path::PathBuf;
use std::process::Command;

use super::Nats;
use super::config::without_store_dir;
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

    pub(super) async fn start_node(self, index: usize, route_port: Option<Port>) -> Result<Nats> {
        let program = locate::server("nats-server", "POSTACK_TEST_NATS_SERVER")?;
        let folder = Folder::create("nats", Account::Current, "")?;
        let name = format!("n{index}");
        // Some versions refuse a file with no settings.
        folder.write(CONFIG, format!("server_name: {name}\n{}", without_store_dir(&self.config)).as_bytes())?;
        let node = Node { program, name, store_dir: folder.path().join("store"), _route_port: route_port };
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

impl Recipe for Node {
    fn command(&self, folder: &Folder, port: u16) -> Result<Command> {
        let mut command = folder.command(&self.program);
        command.args(["--config", CONFIG, "--name", &self.name, "--addr", "127.0.0.1", "--port", &port.to_string()]);
        command.args(["--jetstream", "--store_dir"]).arg(&self.store_dir);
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
