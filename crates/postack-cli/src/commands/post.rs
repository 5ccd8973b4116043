//! `postack post`.

use std::{ffi::OsString, path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context, Result};
use clap::Args;
use postack::{Admin, Filter, MessageId, Participant, Posting, Producer, Side, Timestamp};

use super::{exit_code, lines};
use crate::{
    output,
    settings::{Common, values},
    text_file,
};

#[derive(Args)]
#[command(after_help = "Examples:
  postack post bank '{\"amount\": 1200}' --id order-17 --wait
  postack post bank --file invoice.pdf --type invoice --expires-at 10m
  postack post bank --lines orders.jsonl --id-field order_id

With --wait, the exit code is 0 on OK, 3 on REJECTED, and 4 if there is no verdict yet.")]
pub(crate) struct Post {
    /// Who is to handle it
    consumer: Participant,
    /// The payload
    #[arg(group = "source", allow_negative_numbers = true)]
    payload: Option<OsString>,
    /// Take the payload from this file, byte for byte; - is standard input
    #[arg(long, group = "source", value_name = "FILE")]
    file: Option<PathBuf>,
    /// Post each line of this file; - is standard input
    #[arg(long, group = "source", value_name = "FILE")]
    lines: Option<PathBuf>,
    /// Its id. Posting the same id and content again does nothing [default: a UUIDv7]
    #[arg(long, conflicts_with = "lines")]
    id: Option<MessageId>,
    /// Take each line's id from this field of its JSON, so that a rerun doubles nothing
    #[arg(long, requires = "lines", conflicts_with_all = ["payload", "file"], value_name = "NAME")]
    id_field: Option<String>,
    /// A name for the consumer to route on
    #[arg(long = "type", value_name = "TYPE")]
    message_type: Option<String>,
    /// Postings with one key are handled one at a time, in order
    #[arg(long)]
    key: Option<String>,
    /// Text that goes along; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
    metadata: Vec<(String, String)>,
    /// Do not publish it before this time, or this long from now
    #[arg(long, value_name = "TIME", value_parser = values::time_ahead)]
    not_before: Option<Timestamp>,
    /// Have it rejected unless its handler begins by this time, or this long from now
    #[arg(long, value_name = "TIME", value_parser = values::time_ahead)]
    expires_at: Option<Timestamp>,
    /// Wait for the verdict, and print the answer [default: 30s]
    #[arg(long, value_name = "TIME", num_args = 0..=1, require_equals = true, default_missing_value = "30s")]
    #[arg(value_parser = values::duration)]
    wait: Option<Duration>,
}

impl Post {
    pub(crate) async fn run(self, common: &Common) -> Result<ExitCode> {
        let producer = Producer::connect(common.config()?).await?;
        let mut posting = self.template();
        if let Some(path) = &self.lines {
            return lines::post(&producer, path, posting, self.id_field, self.wait, common.json).await;
        }
        if let Some(id) = &self.id {
            posting = posting.id(id);
        }
        let payload = match &self.file {
            Some(path) => text_file::bytes(path, producer.max_payload())
                .with_context(|| format!("cannot post {}", path.display()))?,
            None => self.payload.unwrap_or_default().into_encoded_bytes(),
        };
        let receipt = producer.send(posting.payload(payload)).await?;
        let (id, admin) = (receipt.id(), Admin::from(&producer));
        let verdict = match self.wait {
            Some(time) => tokio::time::timeout(time, producer.verdict(&receipt)).await.ok().transpose()?,
            None => None,
        };
        if common.json {
            output::json(&admin.show(&Filter::all().side(Side::Outbox).id(id.clone())).await?)?;
        } else if let Some(verdict) = &verdict {
            output::bytes(verdict.payload())?;
        } else if self.wait.is_none() {
            output::bytes(format!("{id}\n").as_bytes())?;
        }
        Ok(if self.wait.is_some() { exit_code::of(id, verdict.as_ref()).into() } else { ExitCode::SUCCESS })
    }

    fn template(&self) -> Posting {
        let mut posting = self
            .metadata
            .iter()
            .fold(Posting::to(&self.consumer), |posting, (name, value)| posting.metadata(name, value));
        posting = self.message_type.iter().fold(posting, Posting::message_type);
        posting = self.key.iter().fold(posting, Posting::key);
        posting = self.not_before.into_iter().fold(posting, Posting::not_before);
        self.expires_at.into_iter().fold(posting, Posting::expires_at)
    }
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("write NAME=VALUE")
}
