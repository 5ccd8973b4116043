//! Running the server on a data directory.

use std::io::Result;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;

use super::programs;
use crate::folder::Folder;
use crate::process::Process;
use crate::server::Recipe;

/// The data directory's name in the server's folder.
pub(super) const DATA: &str = "data";

/// A killed server leaves a System V segment. The seventh line of its lock file has the segment's key and id.
pub(super) const REMOVE_SHARED_MEMORY: &str =
    r#"sed -n 7p "$1/data/postmaster.pid" | { read -r _ id && ipcrm -m "$id"; }"#;

const DEFAULTS: [&str; 2] = [
    "max_connections=300",
    // Keeps dynamic segments in the data directory. POSIX ones would outlive a killed server.
    "dynamic_shared_memory_type=mmap",
];

#[derive(Debug, Clone)]
pub(super) struct Postmaster {
    pub(super) program: PathBuf,
    pub(super) createdb: PathBuf,
    pub(super) settings: Vec<String>,
}

impl Recipe for Postmaster {
    /// An immediate shutdown. Backends leave the process group, so killing the group would miss them.
    const LAST_SIGNAL: Signal = Signal::SIGQUIT;

    fn command(&self, folder: &Folder, port: u16) -> Result<Command> {
        let mut command = folder.command(&self.program);
        programs::isolate(&mut command);
        command.arg("-D").arg(folder.path().join(DATA));
        // The last value given for a parameter wins.
        for setting in DEFAULTS.into_iter().chain(self.settings.iter().map(String::as_str)) {
            command.args(["-c", setting]);
        }
        command.args(["-h", "127.0.0.1", "-p", &port.to_string(), "-c", "unix_socket_directories="]);
        Ok(command)
    }

    /// The lock file has the postmaster's id on its first line and its state on the eighth.
    fn is_ready(&self, folder: &Folder, process: &Process) -> bool {
        let lock = std::fs::read_to_string(folder.path().join(DATA).join("postmaster.pid")).unwrap_or_default();
        let line = |index| lock.lines().nth(index).map(str::trim);
        line(0) == Some(&process.id().to_string()) && matches!(line(7), Some("ready" | "standby"))
    }
}
