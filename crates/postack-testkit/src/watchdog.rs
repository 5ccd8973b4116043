//! Shell scripts that clean up after this process, however it ends.
//!
//! A destructor does not run for a static or after a fatal signal, but the kernel always closes a dead process's
//! pipes. So a watchdog blocks on reading a pipe and acts at its end. It leads a process group of its own, out of
//! reach of the terminal's Ctrl-C.

use std::ffi::OsStr;
use std::io::{PipeWriter, Result, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::unistd::Pid;

use crate::error::Context;

#[derive(Debug)]
pub(crate) struct Watchdog {
    shell: Child,
    pipe: PipeWriter,
}

impl Watchdog {
    /// Runs `script` with `argument` as `$1`. Should this process die, `successor` acts only once this watchdog has.
    pub(crate) fn spawn(script: &str, argument: impl AsRef<OsStr>, successor: Option<&Watchdog>) -> Result<Self> {
        let (input, pipe) = std::io::pipe().context("cannot open a pipe to a watchdog")?;
        let output = match successor {
            Some(successor) => successor.pipe.try_clone().context("cannot share a watchdog's pipe")?.into(),
            None => Stdio::null(),
        };
        let mut path = std::env::var_os("PATH").unwrap_or_default();
        path.push(":/usr/bin:/bin");
        let shell = Command::new("/bin/sh")
            .args(["-c", &format!("trap '' HUP INT QUIT TERM\n{script}"), "postack-watchdog"])
            .arg(argument)
            .env_clear()
            .env("PATH", path)
            .current_dir("/")
            .process_group(0)
            .stdin(input)
            .stdout(output)
            .stderr(Stdio::null())
            .spawn()
            .context("cannot run /bin/sh as a watchdog")?;
        Ok(Self { shell, pipe })
    }

    pub(crate) fn group(&self) -> Pid {
        Pid::from_raw(self.shell.id().cast_signed())
    }

    pub(crate) fn send_line(&mut self, line: &str) -> Result<()> {
        self.pipe.write_all(format!("{line}\n").as_bytes()).context("cannot write to a watchdog")
    }

    pub(crate) fn reap(&mut self) {
        // The only failure is that there is no such child any more.
        let _ = self.shell.wait();
    }
}
