//! One process of a participant, with a network of its own to each server.

use std::{os::unix::process::ExitStatusExt, process::Command, time::Duration};

use anyhow::{Context, Result, ensure};
use postack_testkit::{Process, Proxy};
use postack_tests::binary;
use tokio::sync::Mutex;

use crate::{
    cast::{Part, Program, Side, retention},
    database,
    endpoint::Endpoint,
    operator::Repair,
};

pub const LEASE: Duration = Duration::from_secs(3);

/// They are used up within 2 s, so a read-only spell would make dead letters if it were counted against the postings.
const MAX_ATTEMPTS: u32 = 8;

const SIGTERM: i32 = 15;

/// A fault holds the lock on what it acts on until it has healed.
pub struct Instance {
    pub name: String,
    pub program: Program,
    pub process: Mutex<Process>,
    pub to_database: Mutex<Proxy>,
    pub to_broker: Mutex<Proxy>,
    command_line: String,
}

impl Instance {
    pub async fn start(
        part: &Part,
        program: Program,
        postgres_port: u16,
        nats_port: u16,
        endpoint: Option<&Endpoint>,
        repair: Repair,
    ) -> Result<Self> {
        let (to_database, to_broker) = (Proxy::start(postgres_port).await?, Proxy::start(nats_port).await?);
        let role = match (part.side, program) {
            (Side::Producer, Program::Sql(batch)) => {
                format!("producer --on-result sql:public.answered --batch {batch}")
            }
            (Side::Consumer, Program::Sql(batch)) => format!("consumer --handler sql:public.receive --batch {batch}"),
            (Side::Producer, Program::Rust(batch)) => format!("producer --batch {batch}"),
            (Side::Consumer, Program::Rust(batch)) => format!("consumer --batch {batch}"),
            (_, Program::Url) => format!("consumer --handler {}", endpoint.context("no endpoint")?.url),
            (_, Program::Pull) => "consumer --handler pull".into(),
            (_, Program::Worker(batch)) => format!("worker --batch {batch}"),
        };
        let (name, nats, lease) = (part.name, to_broker.port(), LEASE.as_millis());
        let database = database::url(to_database.port(), name);
        let retention = retention(name).map(|age| format!(" --retention {age}")).unwrap_or_default();
        let repair = if part.side == Side::Producer && repair == Repair::Automatic { " --auto-repair" } else { "" };
        let command_line = format!(
            "{role} --participant {name} --database-url {database} --nats-url nats://127.0.0.1:{nats} --concurrency 3 \
             --lease {lease}ms --replay-after 3000ms --retry-base 15ms --max-attempts {MAX_ATTEMPTS} \
             --poll-interval 100ms --shutdown-grace 500ms{retention}{repair}"
        );
        Ok(Self {
            name: format!("{name} {program:?}"),
            program,
            process: Mutex::new(spawn(program, &command_line)?),
            to_database: Mutex::new(to_database),
            to_broker: Mutex::new(to_broker),
            command_line,
        })
    }

    /// Another process with the same settings.
    pub fn successor(&self) -> Result<Process> {
        spawn(self.program, &self.command_line)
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

fn spawn(program: Program, command_line: &str) -> Result<Process> {
    let mut command = match program {
        Program::Rust(_) | Program::Worker(_) => Command::new(binary::path("chaos-application")),
        Program::Sql(_) | Program::Url | Program::Pull => binary::command(&[]),
    };
    command.args(command_line.split(' '));
    Ok(Process::spawn(command)?)
}
