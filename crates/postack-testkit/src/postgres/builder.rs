//! Setting up a data directory.

use std::io::{Error, ErrorKind, Result};
use std::path::Path;

use nix::sys::signal::Signal;

use super::postmaster::{DATA, Postmaster, REMOVE_SHARED_MEMORY};
use super::{Postgres, programs};
use crate::account::Account;
use crate::error::Context;
use crate::folder::Folder;
use crate::log::Log;
use crate::process::Process;
use crate::server::Server;

/// Describes a [`Postgres`] to start.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct PostgresBuilder {
    settings: Vec<String>,
    files: Vec<(String, Vec<u8>)>,
}

impl PostgresBuilder {
    /// Sets a server parameter, overriding the default. The value needs no quotes. The address cannot be changed.
    pub fn setting(mut self, name: impl AsRef<str>, value: impl AsRef<str>) -> Self {
        self.settings.push(format!("{}={}", name.as_ref(), value.as_ref()));
        self
    }

    /// Puts a file, such as a certificate or `pg_hba.conf`, in the data directory, where settings can refer to it by
    /// name. It belongs to the server's user and has mode 0600.
    pub fn file(mut self, name: impl AsRef<str>, bytes: impl AsRef<[u8]>) -> Self {
        self.files.push((name.as_ref().to_owned(), bytes.as_ref().to_owned()));
        self
    }

    /// Starts the server and waits until it accepts queries.
    pub async fn start(self) -> Result<Postgres> {
        if let Some((name, _)) = self.files.iter().find(|(name, _)| name.contains('/')) {
            let text = format!("cannot put {name:?} in the data directory: give a file name, not a path");
            return Err(Error::new(ErrorKind::InvalidInput, text));
        }
        let initdb = programs::find("initdb")?;
        let program = initdb.with_file_name("postgres");
        let postmaster = Postmaster { program, createdb: programs::find("createdb")?, settings: self.settings };
        let folder = Folder::create("postgres", Account::unprivileged()?, REMOVE_SHARED_MEMORY)?;
        initialize(&initdb, &folder).await?;
        for (name, bytes) in &self.files {
            folder.write(Path::new(DATA).join(name), bytes)?;
        }
        Ok(Postgres { server: Server::start(postmaster, folder).await? })
    }
}

async fn initialize(initdb: &Path, folder: &Folder) -> Result<()> {
    let mut command = folder.command(initdb);
    programs::isolate(&mut command);
    command.args([
        "--pgdata",
        DATA,
        "--username=postgres",
        "--auth=trust",
        "--encoding=UTF8",
        "--locale=C",
        "--no-sync",
    ]);
    // An interrupted initdb can leave shared memory behind, so an abandoned one is left to finish.
    let spawned = match Process::spawn_with(command, Log::new()?, Signal::SIGCONT, Some(folder.watchdog())) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(error).context(format_args!(
            "the server's user (not root) must be able to reach its programs and {}",
            folder.path().display()
        )),
        spawned => spawned,
    };
    spawned?.succeed().await
}
