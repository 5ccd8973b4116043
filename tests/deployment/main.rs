//! What an operator deploys and watches: the compose files, metrics, logs and traces.

mod compose;
mod logs;
mod metrics;
mod traces;

use std::{path::Path, process::Command};

use postack_testkit::Process;
use postack_tests::{binary, prelude::*};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn read(path: &str) -> String {
    std::fs::read_to_string(root().join(path)).expect(path)
}

/// An instance that listens on loopback.
struct Listening {
    process: Process,
    address: String,
}

impl Listening {
    async fn start(command: Command) -> Self {
        let process = Process::spawn(command).unwrap();
        binary::until_logged(&process, "started").await;
        let log = process.log();
        let (_, rest) = log.split_once("listening on http://").expect(&log);
        let address = rest.split(['"', '\n', ' ']).next().unwrap().to_owned();
        Self { process, address }
    }

    async fn of(party: &Party, arguments: &[&str]) -> Self {
        Self::start(party.command(&[arguments, &["--listen", "127.0.0.1:0"]].concat())).await
    }

    /// The body of a successful answer.
    async fn curl(&self, path: &str, arguments: &[&str]) -> String {
        let mut curl = Command::new("curl");
        curl.args(["-fsS", "--noproxy", "*"]).args(arguments).arg(format!("http://{}{path}", self.address));
        binary::run(curl, b"").await.ok()
    }

    /// Posts to `bank` with one more header, and returns the settled message.
    async fn round_trip(&self, header: &str) -> Value {
        let arguments = ["-H", "Prefer: wait=25", "-H", header, "--data-binary", r#"{"sum":5}"#];
        let message: Value = serde_json::from_str(&self.curl("/v1/postings?consumer=bank", &arguments).await).unwrap();
        assert_eq!(message["status"]["processing"], "OK", "{message}");
        message
    }
}
