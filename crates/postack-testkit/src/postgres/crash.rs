//! Killing a postmaster together with its backends, each of which is in a process group of its own.

use std::io::{Error, ErrorKind, Result};
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::error::Context;
use crate::process::Process;
use crate::wait::until;

const EXIT_LIMIT: Duration = Duration::from_secs(30);

pub(super) async fn kill_with_backends(mut postmaster: Process) -> Result<()> {
    // Frozen, it cannot start a backend, react to the death of one, or reap one and so free its id.
    postmaster.freeze()?;
    let parent = postmaster.id().cast_signed();
    for backend in live_children(parent)? {
        let _ = kill(backend, Signal::SIGKILL);
    }
    // A new postmaster refuses to start while an old backend is attached to the shared memory.
    let gone = until(EXIT_LIMIT, || live_children(parent).is_ok_and(|backends| backends.is_empty())).await;
    postmaster.kill().await?;
    if !gone {
        let text = format!("PostgreSQL backends were still running {EXIT_LIMIT:?} after SIGKILL");
        return Err(Error::new(ErrorKind::TimedOut, text));
    }
    Ok(())
}

fn live_children(parent: i32) -> Result<Vec<Pid>> {
    let table = if cfg!(target_os = "linux") { table_from_proc() } else { table_from_ps() };
    let table = table.context("cannot list PostgreSQL's backends")?;
    Ok(table.lines().filter_map(|row| live_child(row, parent)).collect())
}

/// A row starts with a process's id, its state and its parent's id.
fn live_child(row: &str, parent: i32) -> Option<Pid> {
    let mut fields = row.split_whitespace();
    let (id, state, its_parent) = (fields.next()?.parse().ok()?, fields.next()?, fields.next()?);
    (its_parent.parse() == Ok(parent) && !state.starts_with('Z')).then(|| Pid::from_raw(id))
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
