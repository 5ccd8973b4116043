//! `postack replay`, `redrive`, `reject` and `cancel`.

use anyhow::{Result, bail, ensure};
use clap::Args;
use postack::{Action, Admin, Delivery, Filter, MessageId, Processing, Reason, Side, Summary};
use serde_json::json;

use super::selection::{Selection, one_each};
use crate::{
    output::{self, say},
    settings::Common,
};

#[derive(Args)]
pub(crate) struct Act {
    /// The messages' ids
    #[arg(value_name = "ID")]
    ids: Vec<MessageId>,
    /// Every message that this can apply to
    #[arg(long, conflicts_with = "ids")]
    all: bool,
    /// Only count them
    #[arg(long)]
    dry_run: bool,
    /// Why, for the audit trail
    #[arg(long, value_name = "TEXT", default_value = "by command")]
    note: String,
    #[command(flatten)]
    selection: Selection,
}

impl Act {
    pub(crate) async fn run(self, action: Action, common: &Common) -> Result<()> {
        ensure!(
            self.all || !self.ids.is_empty() || self.selection.is_given(),
            "name the messages: give ids, a filter, or --all"
        );
        let (admin, mut filter) = (common.admin().await?, self.selection.filter());
        if matches!(action, Action::Replay | Action::Cancel) {
            ensure!(
                self.selection.place.side != Some(Side::Inbox),
                "only the outbox's postings can be {}",
                done(action)
            );
            filter = filter.side(Side::Outbox);
        }
        one_each(&admin, &filter, &self.ids).await?;
        let apply = async |filter: &Filter| match self.dry_run {
            true => admin.count(action, filter).await,
            false => admin.act(action, filter, &self.note).await,
        };
        // A replay takes its ids together, so that those of one key go in order.
        let together = action == Action::Replay;
        let (mut count, mut refusals) = (0, Vec::new());
        for one in self.ids.iter().map(|id| filter.clone().id(id.clone())) {
            let fit = if together { admin.count(action, &one).await? } else { apply(&one).await? };
            count += fit;
            if fit == 0 {
                refusals.extend(refusal(&admin, action, &one).await?);
            }
        }
        if self.ids.is_empty() {
            count = apply(&filter).await?;
        } else if together {
            count = apply(&filter.ids(self.ids.clone())).await?;
        }
        match (common.json, self.dry_run) {
            (true, dry_run) => output::json(&json!({ "count": count, "dry_run": dry_run }))?,
            (false, true) => say!("{count} would be {}.", done(action))?,
            (false, false) => say!("{count} {}.", done(action))?,
        }
        if !refusals.is_empty() {
            bail!(refusals.join("; "));
        }
        Ok(())
    }
}

fn done(action: Action) -> &'static str {
    match action {
        Action::Replay => "replayed",
        Action::Redrive => "redriven",
        Action::Reject => "rejected",
        _ => "cancelled",
    }
}

/// Why `action` did not apply to the one message that `filter` names. None if it is as the action would leave it.
pub(crate) async fn refusal(admin: &Admin, action: Action, filter: &Filter) -> postack::Result<Option<String>> {
    let Summary { id, status, delivery, reason, .. } = admin.show(filter).await?.summary;
    let pending = status.processing == Processing::Pending;
    Ok(Some(match action {
        Action::Cancel if reason == Some(Reason::Cancelled) => return Ok(None),
        Action::Cancel if pending => {
            format!("too late to cancel \"{id}\": it has been claimed, and may be with its consumer")
        }
        Action::Cancel => format!("too late to cancel \"{id}\": it is {} already", status.processing),
        Action::Replay if delivery == Delivery::DeadLetter => format!("\"{id}\" is a dead letter: redrive it"),
        Action::Replay if reason.is_some() && status.ack == postack::Ack::Nacked => {
            format!("\"{id}\" was withdrawn, and stays so")
        }
        Action::Replay => format!("\"{id}\" is still to be published, so it needs no replay"),
        Action::Redrive if delivery == Delivery::Failed => {
            format!("\"{id}\" is no dead letter: it waits for a retry, which --status failed makes now")
        }
        _ if delivery == Delivery::DeadLetter => {
            format!("\"{id}\" can only be redriven: its verdict is, or may be, decided already")
        }
        _ if pending && delivery == Delivery::Sent => {
            format!("\"{id}\" is no dead letter here; it may be one in its consumer's inbox")
        }
        _ => format!("\"{id}\" is no dead letter: it is {}, and its delivery {delivery}", status.processing),
    }))
}
