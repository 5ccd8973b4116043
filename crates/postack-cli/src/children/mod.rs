//! The processes that commands run in. None outlives the instance, and none is left as a zombie.

mod reaper;
mod watchdog;

use std::{
    io,
    os::unix::process::CommandExt,
    process::{Command, ExitStatus, Stdio},
};

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{
    process::{ChildStderr, ChildStdin, ChildStdout},
    sync::oneshot,
};

pub(crate) use self::reaper::reap_in_background;

/// A shell in a process group of its own.
pub(crate) struct Shell {
    pub(crate) group: Group,
    pub(crate) exit: oneshot::Receiver<ExitStatus>,
    /// The script begins when a line has been written here. Until then the watchdog might not know of it.
    pub(crate) stdin: ChildStdin,
    pub(crate) stdout: ChildStdout,
    pub(crate) stderr: ChildStderr,
}

/// Kills a shell and its children when it is dropped: at its end, on a time-out, or at shutdown.
pub(crate) struct Group(Pid);

impl Shell {
    pub(crate) fn start(script: &str, set_up: impl FnOnce(&mut Command)) -> io::Result<Self> {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", &format!("read -r _ || exit; {script}")]).process_group(0);
        set_up(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()));
        let (child, exit) = reaper::spawn(&mut command)?;
        let group = Group(Pid::from_child(&child));
        watchdog::watch(group.0)?;
        let (Some(stdin), Some(stdout), Some(stderr)) = (child.stdin, child.stdout, child.stderr) else {
            return Err(io::Error::other("the command has no pipes"));
        };
        let (stdout, stderr) = (ChildStdout::from_std(stdout)?, ChildStderr::from_std(stderr)?);
        Ok(Self { group, exit, stdin: ChildStdin::from_std(stdin)?, stdout, stderr })
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let _ = kill_process_group(self.0, Signal::KILL);
        watchdog::forget(self.0);
    }
}
