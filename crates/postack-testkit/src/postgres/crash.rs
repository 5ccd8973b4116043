//! Killing a postmaster together with its backends, each of which is in a process group of its own.

use std::io::{Error, ErrorKind, Result};
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::error::Context;
use crate::process::{EXIT_LIMIT, Process};
use crate::wait::until;

pub(super) async fn kill_with_backends(mut postmaster: Process) -> Result<()> {
    // Frozen, it cannot start a backend, react to the death of one, or reap one and so free its id.
    postmaster.freeze()?;
    let parent = Pid::from_raw(postmaster.id().cast_signed());
    // A signal does not interrupt a fork, so the list of backends is complete only once the postmaster has stopped.
    wait_until_none("the postmaster", "SIGSTOP", |row| row.id == parent && row.state != STOPPED).await?;
    for backend in live_processes()?.iter().filter(|row| row.parent == parent) {
        let _ = kill(backend.id, Signal::SIGKILL);
    }
    // A new postmaster refuses to start while an old backend is attached to the shared memory.
    wait_until_none("a backend", "SIGKILL", |row| row.parent == parent).await?;
    postmaster.kill().await
}

async fn wait_until_none(what: &str, signal: &str, is_left: impl Fn(&Row) -> bool) -> Result<()> {
    if until(EXIT_LIMIT, || live_processes().is_ok_and(|rows| !rows.iter().any(&is_left))).await {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::TimedOut,
        format!("{what} of PostgreSQL was still running {EXIT_LIMIT:?} after {signal}"),
    ))
}

/// A line of the system's table of processes.
struct Row {
    id: Pid,
    state: char,
    parent: Pid,
}

const STOPPED: char = 'T';
const ZOMBIE: char = 'Z';

impl Row {
    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.split_whitespace();
        let (id, state, parent) = (fields.next()?.parse().ok()?, fields.next()?, fields.next()?.parse().ok()?);
        Some(Self { id: Pid::from_raw(id), state: state.chars().next()?, parent: Pid::from_raw(parent) })
    }
}

fn live_processes() -> Result<Vec<Row>> {
    let table = if cfg!(target_os = "linux") { table_from_proc() } else { table_from_ps() };
    let table = table.context("cannot list PostgreSQL's backends")?;
    Ok(table.lines().filter_map(Row::parse).filter(|row| row.state != ZOMBIE).collect())
}

/// Small Linux images have no `ps`.
fn table_from_proc() -> Result<String> {
    let rows = std::fs::read_dir("/proc")?.filter_map(|entry| {
        let stat = std::fs::read_to_string(entry.ok()?.path().join("stat")).ok()?;
        // The program's name, in parentheses, comes after the id and may contain anything.
        Some(format!("{}{}", stat.split_once('(')?.0, stat.rsplit_once(')')?.1))
    });
    Ok(rows.collect())
}

fn table_from_ps() -> Result<String> {
    let output = Command::new("/bin/ps").args(["-A", "-o", "pid=", "-o", "state=", "-o", "ppid="]).output()?;
    if !output.status.success() {
        return Err(Error::other(format!("ps failed: {}", String::from_utf8_lossy(&output.stderr))));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eventually;

    /// Spends most of its time in `fork`, which is slow for a process that holds much memory.
    const FORKER: &str = r#"
ballast=$(head -c 100000000 /dev/zero | tr '\0' x)
while :; do sleep 100 & echo forked; done
"#;

    #[tokio::test]
    async fn a_child_that_is_being_forked_is_killed_too() {
        for _ in 0..3 {
            let mut command = Command::new("/bin/sh");
            command.args(["-c", FORKER]);
            let parent = Process::spawn(command).unwrap();
            eventually("a fork", EXIT_LIMIT, async || parent.log().contains("forked")).await.unwrap();
            kill_with_backends(parent).await.unwrap();
        }
    }
}
