//! `postack prune`.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use clap::Args;
use postack::Side;
use serde_json::json;

use super::selection;
use crate::{
    output::{self, say},
    settings::{Common, values},
};

#[derive(Args)]
#[command(after_help = "Examples:
  postack prune --older-than 30d --dry-run
  postack prune --older-than 30d --archive 2026-03.jsonl

Pending messages, dead letters and issues are never removed. The inbox keeps a tombstone of each posting.")]
pub(crate) struct Prune {
    /// Remove finished messages whose verdict is older than this
    #[arg(long, value_name = "TIME", value_parser = values::duration, required_unless_present = "all")]
    older_than: Option<Duration>,
    /// Remove every finished message, however new
    #[arg(long, conflicts_with = "older_than")]
    all: bool,
    /// Only from the outbox, or only from the inbox
    #[arg(long, value_parser = selection::side)]
    side: Option<Side>,
    /// First append them to this file, as JSON lines
    #[arg(long, value_name = "FILE")]
    archive: Option<PathBuf>,
    /// Only count them
    #[arg(long)]
    dry_run: bool,
}

impl Prune {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let (admin, age) = (common.admin().await?, self.older_than.unwrap_or_default());
        let prune = async |side| match self.dry_run {
            _ if self.side.is_some_and(|only| only != side) => Ok(0),
            true => admin.count_prunable(side, age).await,
            false => admin.prune(side, age, self.archive.as_deref()).await,
        };
        let outbox = prune(Side::Outbox).await.context("cannot finish pruning the outbox")?;
        let inbox = prune(Side::Inbox).await.context("cannot finish pruning the inbox")?;
        if common.json {
            return output::json(
                &json!({ "count": outbox + inbox, "outbox": outbox, "inbox": inbox, "dry_run": self.dry_run }),
            );
        }
        Ok(say!(
            "{} {outbox} from the outbox and {inbox} from the inbox.",
            if self.dry_run { "Would prune" } else { "Pruned" }
        )?)
    }
}
