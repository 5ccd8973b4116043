//! The `postack` binary, run as a user would.

use std::{
    path::PathBuf,
    process::{Command, Stdio},
};

use postack_testkit::Process;
use serde_json::Value;
use tokio::io::AsyncWriteExt;

use crate::{LIMIT, Party, within};

/// What a command that has ended left behind.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub bytes: Vec<u8>,
    pub out: String,
    pub err: String,
}

/// One of this package's binaries, which lie beside the tests' folder.
pub fn path(name: &str) -> PathBuf {
    let here = std::env::current_exe().expect("the test's own path");
    here.ancestors().map(|folder| folder.join(name)).find(|path| path.is_file()).expect("a built binary")
}

/// `postack` with these arguments, and none of the caller's settings.
pub fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(path("postack-under-test"));
    for (name, _) in
        std::env::vars().filter(|(name, _)| name.starts_with("POSTACK_") && !name.starts_with("POSTACK_TEST_"))
    {
        command.env_remove(name);
    }
    command.args(arguments);
    command
}

/// Runs a command to its end, with `input` as its standard input.
pub async fn run(command: Command, input: &[u8]) -> Ran {
    let what = format!("{command:?}");
    let mut command = tokio::process::Command::from(command);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .expect(&what);
    let mut stdin = child.stdin.take().expect("a pipe");
    // It may end without reading.
    let feed = async move { drop(stdin.write_all(input).await) };
    let output = within(&what, async { tokio::join!(feed, child.wait_with_output()).1 }).await.expect(&what);
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Ran {
        code: output.status.code().unwrap_or(-1),
        out: text(&output.stdout),
        err: text(&output.stderr),
        bytes: output.stdout,
    }
}

/// Waits until a process has logged `text`.
pub async fn until_logged(process: &Process, text: &str) {
    let waited = postack_testkit::eventually(text, LIMIT, async || process.log().contains(text)).await;
    assert!(waited.is_ok(), "\"{text}\" was not logged within {LIMIT:?}, but:\n{}", process.log());
}

impl Ran {
    /// Its output, if it succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self:#?}");
        self.out
    }

    /// The same, read as JSON.
    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).expect("JSON on standard output")
    }

    /// Checks that it failed with one line that names `cause`.
    #[track_caller]
    pub fn fails_with(&self, cause: &str) {
        assert!(
            matches!(self.code, 1 | 2) && self.err.lines().count() == 1 && self.err.contains(cause),
            "wanted \"{cause}\": {self:#?}"
        );
    }
}

impl Party {
    /// `postack` as this participant. The variables hold the same quick settings as [`config`](Self::config).
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = command(arguments);
        command.envs(self.variables());
        command
    }

    /// The settings of [`command`](Self::command).
    pub fn variables(&self) -> [(&str, &str); 9] {
        [
            ("POSTACK_PARTICIPANT", &self.name),
            ("POSTACK_DATABASE_URL", &self.url),
            ("POSTACK_SCHEMA", &self.schema),
            ("POSTACK_NATS_URL", &self.nats_url),
            ("POSTACK_LEASE", "3s"),
            ("POSTACK_POLL_INTERVAL", "10ms"),
            ("POSTACK_RETRY_BASE", "10ms"),
            ("POSTACK_REPLAY_AFTER", "1h"),
            ("POSTACK_SHUTDOWN_GRACE", "200ms"),
        ]
    }

    /// Runs `postack` to its end.
    pub async fn run(&self, arguments: &[&str]) -> Ran {
        run(self.command(arguments), b"").await
    }

    /// Starts an instance as a process, and waits until it says that it has.
    pub async fn spawn(&self, arguments: &[&str]) -> Process {
        let process = Process::spawn(self.command(arguments)).expect("start postack");
        until_logged(&process, "started").await;
        process
    }
}
