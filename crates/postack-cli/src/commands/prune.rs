//! `postack prune`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use postack::{MessageId, Side};
use serde_json::json;

use super::selection::{Selection, one_each};
use crate::{
    output::{self, say},
    settings::Common,
};

#[derive(Args)]
#[command(after_help = "Examples:
  postack prune --older-than 30d --dry-run
  postack prune --older-than 30d --archive 2026-03.jsonl
  postack prune --all --side outbox --type heartbeat

Pending messages, dead letters and issues are never removed. The inbox keeps a tombstone of each posting.")]
pub(crate) struct Prune {
    /// Remove these messages, if they are finished
    #[arg(value_name = "ID", required_unless_present_any = ["all", "older_than"])]
    ids: Vec<MessageId>,
    /// Remove every finished message that the filter takes, however new
    #[arg(long, conflicts_with_all = ["ids", "older_than"])]
    all: bool,
    /// First append them to this file, as JSON lines
    #[arg(long, value_name = "FILE")]
    archive: Option<PathBuf>,
    /// Only count them
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    selection: Selection,
}

impl Prune {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let (admin, mut filter) = (common.admin().await?, self.selection.filter());
        if !self.ids.is_empty() {
            one_each(&admin, &filter, &self.ids).await?;
            filter = filter.ids(self.ids);
        }
        let prune = async |side| match (filter.clone().side(side), &self.archive) {
            _ if self.selection.place.side.is_some_and(|only| only != side) => Ok(0),
            (filter, _) if self.dry_run => admin.count_prunable(&filter).await,
            (filter, Some(archive)) => admin.prune_into(&filter, archive).await,
            (filter, None) => admin.prune(&filter).await,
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
