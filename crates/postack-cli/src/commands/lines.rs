//! `postack post --lines`: one posting per line, in constant memory, stopping at the first bad line.

use std::{
    collections::HashMap,
    fs::File,
    io::{BufRead, BufReader, BufWriter, Read, Seek, Write},
    path::Path,
    process::ExitCode,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Error, Result, anyhow, bail};
use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use postack::{Admin, ErrorKind, Filter, MessageId, Posting, Producer, Side};
use serde_json::{json, value::RawValue};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::exit_code;
use crate::{
    output::{self, say},
    signals,
    text_file::{self, Lines},
};

const BATCH: usize = 500;
/// What may be read ahead. It also bounds a batch.
const BYTES_AHEAD: usize = 8 << 20;

/// A line's number, its posting or what is wrong with it, and its share of [`BYTES_AHEAD`].
type Line = (u64, Result<Posting>, Option<OwnedSemaphorePermit>);

pub(super) async fn post(
    producer: &Producer,
    path: &Path,
    template: Posting,
    id_field: Option<String>,
    wait: Option<Duration>,
    json: bool,
) -> Result<ExitCode> {
    let input = text_file::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let size = std::fs::metadata(path).ok().filter(|file| file.is_file()).map(|file| file.len());
    let style = if size.is_some() { "{wide_bar} {percent}%  {msg}" } else { "{spinner} {msg}" };
    let bar = ProgressBar::new(size.unwrap_or(0)).with_style(ProgressStyle::with_template(style)?);
    let mut lines = read_ahead(bar.wrap_read(input), producer.max_payload(), template, id_field);

    let spool = wait.map(|_| tempfile::tempfile()).transpose().context("cannot make a temporary file for the ids")?;
    let mut run = Run { producer, posted: 0, through: 0, ids: spool.map(BufWriter::new) };
    let (mut batch, mut interrupted) = (Vec::new(), std::pin::pin!(signals::interrupted()?));
    let outcome = loop {
        let stored = tokio::select! {
            biased;
            () = &mut interrupted => Err(anyhow!("interrupted")),
            count = lines.recv_many(&mut batch, BATCH) => if count == 0 { break Ok(()) } else { run.store(std::mem::take(&mut batch)).await },
        };
        bar.set_message(format!("{} posted", run.posted));
        if stored.is_err() {
            break stored;
        }
    };
    bar.finish_and_clear();

    let Run { posted, through, ids, .. } = run;
    match (&outcome, json, wait) {
        (Ok(()), _, Some(_)) => {}
        (_, true, _) => {
            output::json(&json!({ "posted": posted, "through_line": through, "complete": outcome.is_ok() }))?
        }
        (Ok(()), false, None) => say!("Posted {posted}.")?,
        (Err(_), false, _) => {}
    }
    outcome.map_err(|error| match posted {
        0 => anyhow!("{error:#}. No line was posted"),
        _ => anyhow!("{error:#}. Lines 1 to {through} were posted ({posted} in all); none after them"),
    })?;
    match ids.zip(wait) {
        Some((ids, time)) => tokio::select! {
            code = print_verdicts(producer, ids.into_inner()?, time, json) => code,
            () = interrupted => Ok(exit_code::PENDING.into()),
        },
        None => Ok(ExitCode::SUCCESS),
    }
}

/// Reads on a thread of its own, so that a slow pipe holds back no line that has come.
fn read_ahead(
    input: impl Read + Send + 'static,
    limit: usize,
    template: Posting,
    id_field: Option<String>,
) -> mpsc::Receiver<Line> {
    let (sender, receiver) = mpsc::channel(2 * BATCH);
    let (runtime, room) = (tokio::runtime::Handle::current(), Arc::new(Semaphore::new(BYTES_AHEAD)));
    std::thread::spawn(move || {
        let mut number = 1;
        let read = || {
            let mut lines = Lines::new(BufReader::with_capacity(64 << 10, input), limit)?;
            while let Some(line) = lines.next_line()? {
                if !line.trim().is_empty() {
                    let share = runtime.block_on(room.clone().acquire_many_owned(line.len().try_into()?))?;
                    let id = id_field.as_deref().map(|field| id_in(&line, field)).transpose()?;
                    let posting = id.into_iter().fold(template.clone(), Posting::id).payload(line);
                    sender.blocking_send((number, Ok(posting), Some(share))).map_err(|_| anyhow!("stopped"))?;
                }
                number += 1;
            }
            Ok::<_, Error>(())
        };
        if let Err(error) = read() {
            let _ = sender.blocking_send((number, Err(error), None));
        }
    });
    receiver
}

/// A number is taken as it is written: it may be too long for any number type.
fn id_in(line: &str, field: &str) -> Result<MessageId> {
    let object: HashMap<String, &RawValue> = serde_json::from_str(line)
        .map_err(|error| anyhow!("it is not a JSON object: {}", error.to_string().replace(" line 1 ", " ")))?;
    let value = object.get(field).with_context(|| format!("it has no field \"{field}\""))?.get();
    match value.bytes().next() {
        Some(b'"') => Ok(serde_json::from_str::<String>(value)?.parse()?),
        Some(b'-' | b'0'..=b'9') => Ok(value.parse()?),
        _ => bail!("its field \"{field}\" is neither a string nor a number"),
    }
}

struct Run<'a> {
    producer: &'a Producer,
    posted: u64,
    /// The last line that is known to be posted.
    through: u64,
    ids: Option<BufWriter<File>>,
}

impl Run<'_> {
    async fn store(&mut self, batch: Vec<Line>) -> Result<()> {
        let (mut good, mut bad, mut shares) = (Vec::new(), Ok(()), Vec::new());
        for (number, posting, share) in batch {
            shares.push(share);
            match posting {
                Ok(posting) => good.push((number, posting)),
                Err(error) => bad = Err(error.context(format!("line {number}"))),
            }
        }
        match self.send(&good).await {
            // A batch is all or nothing. One by one, the line at fault shows itself.
            Err(error)
                if error
                    .downcast_ref::<postack::Error>()
                    .is_some_and(|error| matches!(error.kind(), ErrorKind::IdConflict | ErrorKind::Invalid)) =>
            {
                for line in good.chunks(1) {
                    self.send(line).await.with_context(|| format!("line {}", line[0].0))?;
                }
            }
            Err(error) => {
                let last = good.last().map_or(0, |(number, _)| *number);
                bail!(
                    "{error}; lines {} to {last} were posted together or not at all, which a rerun with --id-field settles",
                    self.through + 1
                );
            }
            Ok(()) => {}
        }
        bad
    }

    async fn send(&mut self, lines: &[(u64, Posting)]) -> Result<()> {
        let receipts = self.producer.send_many(lines.iter().map(|(_, posting)| posting.clone())).await?;
        self.posted += lines.len() as u64;
        self.through = lines.last().map_or(self.through, |(number, _)| *number);
        let Some(ids) = &mut self.ids else { return Ok(()) };
        Ok(receipts.iter().try_for_each(|receipt| writeln!(ids, "{}", receipt.id()))?)
    }
}

/// Prints one answer per posting, in their order, and returns the code of the worst.
async fn print_verdicts(producer: &Producer, mut ids: File, time: Duration, json: bool) -> Result<ExitCode> {
    ids.rewind()?;
    let (deadline, admin, mut worst) = (tokio::time::Instant::now() + time, &Admin::from(producer), 0);
    let waits = BufReader::new(ids).lines().map(async |id| {
        let id: MessageId = id?.parse()?;
        let waited = tokio::time::timeout_at(deadline, producer.verdict_of(&id)).await.ok().transpose()?;
        let record = match waited.is_none() || json {
            true => Some(admin.show(&Filter::all().side(Side::Outbox).id(id.clone())).await?),
            false => None,
        };
        Ok::<_, Error>((id, waited.or_else(|| record.as_ref()?.verdict.clone()), record))
    });
    let mut waits = stream::iter(waits).buffered(32);
    while let Some((id, verdict, record)) = waits.next().await.transpose()? {
        match record.filter(|_| json) {
            Some(record) => output::json(&record)?,
            None => output::bytes(&[verdict.as_ref().map_or(&[][..], |verdict| verdict.payload()), b"\n"].concat())?,
        }
        worst = exit_code::of(&id, verdict.as_ref()).max(worst);
    }
    Ok(worst.into())
}
