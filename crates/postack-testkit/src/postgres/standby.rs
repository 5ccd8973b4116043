//! A streaming standby that can be made to lag, and promoted.

use std::io::Result;
use std::path::Path;

use super::postmaster::{DATA, Postmaster, REMOVE_SHARED_MEMORY};
use super::{Postgres, programs};
use crate::account::Account;
use crate::error::Context;
use crate::folder::Folder;
use crate::process::Process;
use crate::proxy::Proxy;
use crate::server::Server;

/// A read-only copy of a [`Postgres`], which follows it by asynchronous streaming replication.
///
/// The replication runs through a [`Proxy`], and so needs the runtime that started it.
#[derive(Debug)]
pub struct Standby {
    postgres: Postgres,
    link: Proxy,
}

impl Standby {
    pub(super) async fn of(primary: &Postgres) -> Result<Self> {
        let folder = Folder::create("postgres", Account::unprivileged()?, REMOVE_SHARED_MEMORY)?;
        let mut command = folder.command(programs::find("pg_basebackup")?);
        programs::isolate(&mut command);
        command.args(["--pgdata", DATA, "--checkpoint=fast", "--no-sync", "--no-password", "--dbname"]);
        command.arg(primary.url("postgres"));
        Process::spawn(command)?.succeed().await.context("cannot copy the primary")?;
        folder.write(Path::new(DATA).join("standby.signal"), b"")?;

        let link = Proxy::start(primary.port()).await?;
        let mut postmaster: Postmaster = primary.server.recipe().clone();
        postmaster.settings.extend([
            format!("primary_conninfo=host=127.0.0.1 port={} user=postgres", link.port()),
            "wal_retrieve_retry_interval=100ms".to_owned(),
        ]);
        Ok(Self { postgres: Postgres { server: Server::start(postmaster, folder).await? }, link })
    }

    /// The loopback port it listens on, also once it is promoted.
    pub fn port(&self) -> u16 {
        self.postgres.port()
    }

    /// The superuser's URL for `database`.
    pub fn url(&self, database: &str) -> String {
        self.postgres.url(database)
    }

    /// Its network to the primary. While that is cut, the standby gets nothing of what the primary commits.
    pub fn link(&self) -> &Proxy {
        &self.link
    }

    /// Makes it a primary with what it has received, and waits until it accepts writes. Its sessions stay open, and
    /// the old primary is left as it is.
    pub async fn promote(self) -> Result<Postgres> {
        let mut command = self.postgres.server.folder().command(programs::find("pg_ctl")?);
        programs::isolate(&mut command);
        command.args(["promote", "--wait", "--pgdata", DATA]);
        Process::spawn(command)?.succeed().await.context("cannot promote the standby")?;
        Ok(self.postgres)
    }
}
