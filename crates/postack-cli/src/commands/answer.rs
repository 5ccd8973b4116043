//! `postack answer`.

use std::{ffi::OsString, path::PathBuf};

use anyhow::{Context, Result};
use clap::{ArgGroup, Args};
use postack::{MessageId, Participant, Verdict};
use serde_json::json;

use crate::{
    output::{self, say},
    settings::Common,
    text_file,
};

#[derive(Args)]
#[command(group = ArgGroup::new("verdict").required(true))]
#[command(after_help = "Examples:
  postack answer shop order-17 --ok '{\"transfer\": 4711}'
  postack answer shop order-18 --rejected 'the account is closed'

The same answer again does nothing. Another one is an error.")]
pub(crate) struct Answer {
    /// Who posted it
    producer: Participant,
    /// The posting's id
    id: MessageId,
    /// The answer
    #[arg(group = "source", allow_negative_numbers = true)]
    result: Option<OsString>,
    /// Take the answer from this file, byte for byte; - is standard input
    #[arg(long, group = "source", value_name = "FILE")]
    file: Option<PathBuf>,
    /// The verdict is OK
    #[arg(long, group = "verdict")]
    ok: bool,
    /// The verdict is REJECTED
    #[arg(long, group = "verdict")]
    rejected: bool,
}

impl Answer {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let admin = common.admin().await?;
        let result = match &self.file {
            Some(path) => text_file::bytes(path, admin.producer().max_payload())
                .with_context(|| format!("cannot answer with {}", path.display()))?,
            None => self.result.unwrap_or_default().into_encoded_bytes(),
        };
        let verdict = if self.ok { Verdict::ok(result) } else { Verdict::rejected(result) };
        admin.answer(&self.producer, &self.id, &verdict).await?;
        match common.json {
            true => output::json(&answered(&self.producer, &self.id, &verdict)),
            false => Ok(say!("{} is {}.", self.id, verdict.processing())?),
        }
    }
}

/// It is not read back: the posting may have been pruned.
pub(crate) fn answered(producer: &Participant, id: &MessageId, verdict: &Verdict) -> serde_json::Value {
    json!({ "producer": producer, "id": id, "processing": verdict.processing() })
}
