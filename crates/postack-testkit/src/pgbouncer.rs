//! A private PgBouncer.

use std::io::Result;
use std::path::PathBuf;
use std::process::Command;

use crate::account::Account;
use crate::folder::Folder;
use crate::locate;
use crate::postgres::{self, Postgres};
use crate::process::Process;
use crate::server::{Recipe, Server};

/// A PgBouncer in transaction mode, which serves every database and role of one [`Postgres`] without a password.
///
/// The program is `POSTACK_TEST_PGBOUNCER`, or else `pgbouncer` on `PATH`, in `/usr/sbin` or in Homebrew's folders.
#[derive(Debug)]
pub struct PgBouncer {
    server: Server<Pooler>,
}

impl PgBouncer {
    /// Starts a pooler in front of `postgres` and waits until it accepts connections.
    pub async fn start(postgres: &Postgres) -> Result<Self> {
        let program = locate::server("pgbouncer", "POSTACK_TEST_PGBOUNCER")?;
        let folder = Folder::create("pgbouncer", Account::unprivileged()?, "")?;
        folder.write("users.txt", b"\"postgres\" \"\"\n")?;
        Ok(Self { server: Server::start(Pooler { program, target_port: postgres.port() }, folder).await? })
    }

    /// The loopback port it listens on.
    pub fn port(&self) -> u16 {
        self.server.port()
    }

    /// The superuser's URL for `database`, through the pooler.
    pub fn url(&self, database: &str) -> String {
        postgres::url(self.port(), database)
    }

    /// All that it has logged.
    pub fn log(&self) -> String {
        self.server.log()
    }
}

#[derive(Debug)]
struct Pooler {
    program: PathBuf,
    target_port: u16,
}

impl Recipe for Pooler {
    fn command(&self, folder: &Folder, port: u16) -> Result<Command> {
        let config = format!(
            "[databases]\n\
             * = host=127.0.0.1 port={target_port} auth_user=postgres\n\
             [pgbouncer]\n\
             listen_addr = 127.0.0.1\n\
             listen_port = {port}\n\
             unix_socket_dir =\n\
             auth_type = trust\n\
             auth_file = users.txt\n\
             admin_users = postgres\n\
             pool_mode = transaction\n\
             max_client_conn = 300\n",
            target_port = self.target_port,
        );
        folder.write("pgbouncer.ini", config.as_bytes())?;
        let mut command = folder.command(&self.program);
        command.arg("pgbouncer.ini");
        Ok(command)
    }

    fn is_ready(&self, _: &Folder, process: &Process) -> bool {
        process.log().contains("process up")
    }
}
