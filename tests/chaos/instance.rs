//! One `postack` process, with a network of its own to each server.

use std::{os::unix::process::ExitStatusExt, time::Duration};

use anyhow::{Result, ensure};
use postack_testkit::{Process, Proxy};
use postack_tests::binary;
use tokio::sync::Mutex;

use crate::database::{Database, Side, retention};

pub const LEASE: Duration = Duration::from_secs(2);

const SIGTERM: i32 = 15;

/// A fault holds the lock on what it acts on until it has healed.
pub struct Instance {
    pub name: String,
    pub process: Mutex<Process>,
    pub to_database: Mutex<Proxy>,
    pub to_broker: Mutex<Proxy>,
    command_line: String,
}

impl Instance {
    pub async fn start(database: &Database, batch: usize, postgres_port: u16, nats_port: u16) -> Result<Self> {
        let (to_database, to_broker) = (Proxy::start(postgres_port).await?, Proxy::start(nats_port).await?);
        let role = match database.side {
            Side::Producer => "producer --on-result sql:public.answered",
            Side::Consumer => "consumer --handler sql:public.receive",
        };
        let (name, postgres, nats, lease) = (&database.name, to_database.port(), to_broker.port(), LEASE.as_millis());
        let retention = retention(name).map(|age| format!(" --retention {age}")).unwrap_or_default();
        let command_line = format!(
            "{role} --participant {name} --database-url postgres://postgres@127.0.0.1:{postgres}/{name} \
             --nats-url nats://127.0.0.1:{nats} --batch {batch} --concurrency 3 --lease {lease}ms --replay-after 2s \
             --retry-base 50ms --max-attempts 1000 --poll-interval 50ms --shutdown-grace 500ms{retention}"
        );
        Ok(Self {
            name: format!("{name} (batch {batch})"),
            process: Mutex::new(spawn(&command_line)?),
            to_database: Mutex::new(to_database),
            to_broker: Mutex::new(to_broker),
            command_line,
        })
    }

    /// Another process with the same settings.
    pub fn successor(&self) -> Result<Process> {
        spawn(&self.command_line)
    }

    pub fn ensure_running(&self, process: &mut Process) -> Result<()> {
        ensure!(process.is_running(), "{} exited by itself:\n{}", self.name, last_lines(process));
        Ok(())
    }

    /// Sends SIGTERM and expects a clean exit. A process that has only just started may not catch signals yet.
    pub async fn terminate(&self, process: &mut Process) -> Result<()> {
        self.ensure_running(process)?;
        let ended = process.terminate().await;
        let clean = ended.as_ref().is_ok_and(|status| status.success() || status.signal() == Some(SIGTERM));
        ensure!(clean, "{} did not stop cleanly: {ended:?}\n{}", self.name, last_lines(process));
        Ok(())
    }
}

/// The end of a process's log.
pub fn last_lines(process: &Process) -> String {
    let log = process.log();
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(12)..].join("\n")
}

fn spawn(command_line: &str) -> Result<Process> {
    Ok(Process::spawn(binary::command(&command_line.split(' ').collect::<Vec<_>>()))?)
}
