//! The `exec:` handler. The shell reads only the operator's command; the message reaches it as input and variables.

use std::process::Stdio;

use postack::{HandlerError, Message, Verdict, internal::limits};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    process::Command,
};

use super::{EXCERPT, excerpt, facts, input, too_large};

/// `EX_DATAERR` of sysexits.
const REJECTED: i32 = 65;
/// Not `POSTACK_`, so that a `postack` that the command runs does not take them for its settings.
const PREFIX: &str = "POSTING_";

/// Kills a command and its children when it is dropped: at its end, on a time-out, or at shutdown.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        let _ = self.0.map(|group| kill_process_group(group, Signal::KILL));
    }
}

pub(super) async fn run(script: &str, message: &Message) -> Result<Verdict, HandlerError> {
    let mut command = Command::new("/bin/sh");
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(PREFIX.as_bytes())) {
        command.env_remove(name);
    }
    command.envs(facts(message).into_iter().map(|(name, text)| (format!("{PREFIX}{}", name.to_uppercase()), text)));
    command.envs(message.metadata().get("traceparent").map(|context| ("TRACEPARENT", context)));
    command.args(["-c", script]).process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn()?;
    let group = Group(child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)));
    let (Some(mut stdin), Some(stdout), Some(stderr)) = (child.stdin.take(), child.stdout.take(), child.stderr.take())
    else {
        return Err(HandlerError::new("the command has no pipes"));
    };

    let feed = async move {
        // A command need not read its input.
        let _ = stdin.write_all(input(message)).await;
        Ok(())
    };
    let answer = async {
        let mut answer = Vec::new();
        stdout.take(limits::PAYLOAD as u64 + 1).read_to_end(&mut answer).await?;
        if answer.len() > limits::PAYLOAD { Err(too_large()) } else { Ok(answer) }
    };
    let ((), answer, complaint, status) =
        tokio::try_join!(feed, answer, tail(stderr), async { Ok(child.wait().await?) })?;
    drop(group);
    match status.code() {
        Some(0) => Ok(Verdict::ok(answer)),
        Some(REJECTED) => Ok(Verdict::rejected(answer)),
        _ => Err(HandlerError::new(format!("the command ended with {status}: {}", excerpt(&complaint)))),
    }
}

/// The end of an output, where a program says why it failed.
async fn tail(mut output: impl AsyncRead + Unpin) -> Result<Vec<u8>, HandlerError> {
    let mut kept = Vec::with_capacity(8 * EXCERPT);
    while output.read_buf(&mut kept).await? > 0 {
        kept.drain(..kept.len().saturating_sub(EXCERPT));
    }
    Ok(kept)
}
