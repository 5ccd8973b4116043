//! The `exec:` handler. The shell reads only the operator's command; the message reaches it as input and variables.

use std::{
    os::{fd::AsFd, unix::process::ExitStatusExt},
    process::{Command, ExitStatus},
    time::Duration,
};

use postack::{HandlerError, Message, MessageId, Verdict, internal::limits};
use rustix::process::Signal;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use super::{EXCERPT, deferral, excerpt, facts, input, too_large};
use crate::children::Shell;

/// `EX_DATAERR` of sysexits.
const REJECTED: i32 = 65;
/// Not `POSTACK_`, so that a `postack` that the command runs does not take them for its settings.
const PREFIX: &str = "POSTING_";
/// How much later than its commands an instance may hear that all are to stop.
const STOP_SIGNAL_LAG: Duration = Duration::from_secs(1);

pub(super) async fn run(script: &str, message: &Message) -> Result<Verdict, HandlerError> {
    // A command defers by printing this. No command could have printed it by accident, nor can a payload hold it.
    let defer = message.verdict().is_none().then(|| format!("postack-defer-{}", MessageId::generate()));
    let Shell { group, mut exit, mut stdin, stdout, stderr } =
        Shell::start(script, |command| describe(command, message, defer.as_deref()))?;
    let (mut answer, mut complaint) = (Output::new(stdout), Output::new(stderr));
    let mut feed = std::pin::pin!(async move {
        // A command need not read its input.
        let _ = stdin.write_all(b"\n").await;
        let _ = stdin.write_all(input(message)).await;
        drop(stdin);
        std::future::pending::<()>().await;
    });
    // Its children may hold the pipes open, so it is done when it exits, and not when they close.
    let status = loop {
        tokio::select! {
            status = &mut exit => break status?,
            () = &mut feed => {}
            () = answer.read() => if answer.bytes.len() > limits::PAYLOAD { return Err(too_large()) },
            () = complaint.read() => complaint.keep_both_ends(),
        }
    };
    drop(group);
    answer.drain();
    complaint.drain();
    complaint.keep_both_ends();
    match status.code() {
        _ if answer.bytes.len() > limits::PAYLOAD => Err(too_large()),
        Some(0) => match defer.and_then(|word| after_word(&answer.bytes, &word)) {
            Some(until) => Ok(deferral(&until)),
            None => Ok(Verdict::ok(answer.bytes)),
        },
        Some(REJECTED) => Ok(Verdict::rejected(answer.bytes)),
        _ => {
            // A failure costs no attempt once the instance is stopping too. A command that traps the signal does not
            // show that it got one, so any failure waits a little.
            tokio::time::sleep(if was_told_to_stop(status) { STOP_SIGNAL_LAG } else { STOP_SIGNAL_LAG / 5 }).await;
            Err(HandlerError::new(format!("the command ended with {status}: {}", excerpt(&complaint.bytes))))
        }
    }
}

/// The rest of the line that holds `word`. A line that names its variable too is from a listing of the environment.
fn after_word(output: &[u8], word: &str) -> Option<String> {
    let (output, name) = (String::from_utf8_lossy(output), format!("{PREFIX}DEFER"));
    let mut lines = output.lines().filter(|line| !line.contains(&name));
    lines.find_map(|line| Some(line.split_once(word)?.1.to_owned()))
}

fn describe(command: &mut Command, message: &Message, defer: Option<&str>) {
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(PREFIX.as_bytes())) {
        command.env_remove(name);
    }
    command.envs(facts(message).into_iter().map(|(name, text)| (format!("{PREFIX}{}", name.to_uppercase()), text)));
    command.envs(defer.map(|word| (format!("{PREFIX}DEFER"), word)));
    command.envs(message.metadata().get("traceparent").map(|context| ("TRACEPARENT", context)));
}

/// A shell reports the signal that ended its child as 128 more.
fn was_told_to_stop(status: ExitStatus) -> bool {
    let signal = status.signal().or(status.code().map(|code| code - 128));
    [Signal::TERM, Signal::INT, Signal::HUP].iter().any(|stop| Some(stop.as_raw()) == signal)
}

/// One of a command's pipes, and what has come through it.
struct Output<P> {
    pipe: P,
    bytes: Vec<u8>,
    has_ended: bool,
}

impl<P: AsyncRead + AsFd + Unpin> Output<P> {
    const CHUNK: usize = 64 << 10;

    fn new(pipe: P) -> Self {
        Self { pipe, bytes: Vec::new(), has_ended: false }
    }

    /// Waits for more. Nothing is lost if the future is dropped.
    async fn read(&mut self) {
        if self.has_ended {
            return std::future::pending().await;
        }
        self.bytes.reserve(Self::CHUNK / 16);
        self.has_ended = !matches!(self.pipe.read_buf(&mut self.bytes).await, Ok(1..));
    }

    /// Takes what is in the pipe now.
    fn drain(&mut self) {
        let mut chunk = vec![0; Self::CHUNK];
        while self.bytes.len() <= limits::PAYLOAD
            && let Ok(count @ 1..) = rustix::io::read(&self.pipe, &mut chunk)
        {
            self.bytes.extend(&chunk[..count]);
        }
    }

    /// A program says why it failed first, or last.
    fn keep_both_ends(&mut self) {
        if self.bytes.len() > EXCERPT {
            self.bytes.splice(EXCERPT / 3..self.bytes.len() - EXCERPT * 2 / 3, "…".bytes());
        }
    }
}
