//! `postack replay`, `redrive`, `reject`, `cancel` and `recall`.

use anyhow::{Result, bail, ensure};
use clap::Args;
use postack::{Action, Admin, Delivery, Filter, MessageId, Processing, Reason, Side, Summary};
use serde_json::json;

use super::selection::{Selection, one_each};
use crate::{
    output::{self, remark, say},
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

#[derive(Args)]
pub(crate) struct Reject {
    /// End pending postings in the outbox without their consumer, which may have handled them already, or may yet
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    act: Act,
}

impl Reject {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        self.act.run(if self.force { Action::ForceReject } else { Action::Reject }, common).await
    }
}

const RISK: &str = "The consumer does not learn of this. It may have handled them already, or may yet: its verdict then \
    raises an issue here. A producer instance removes their copies from the broker if its user may, and otherwise logs that.";

/// Whether the action is for postings that this participant has made.
pub(crate) fn is_for_outbox(action: Action) -> bool {
    matches!(action, Action::Replay | Action::Cancel | Action::Recall | Action::ForceReject)
}

impl Act {
    pub(crate) async fn run(self, action: Action, common: &Common) -> Result<()> {
        ensure!(
            self.all || !self.ids.is_empty() || self.selection.is_given(),
            "name the messages: give ids, a filter, or --all"
        );
        let (admin, mut filter) = (common.admin().await?, self.selection.filter());
        if is_for_outbox(action) {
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
            count = apply(&filter.clone().ids(self.ids.clone())).await?;
        }
        match (common.json, self.dry_run) {
            (true, dry_run) => output::json(&json!({ "count": count, "dry_run": dry_run }))?,
            (false, false) if action == Action::Recall => say!(
                "{count} asked for back: cancelled if still here, and otherwise withdrawn only if the consumer has not acted."
            )?,
            (false, true) => say!("{count} would be {}.", done(action))?,
            (false, false) => say!("{count} {}.", done(action))?,
        }
        if action == Action::ForceReject && count > 0 {
            remark(RISK);
        }
        if matches!(action, Action::Redrive | Action::Reject) && count == 0 && self.ids.is_empty() && !common.json {
            let elsewhere = filter.side(Side::Outbox).processing(Processing::Pending).delivery(Delivery::DeadLetter);
            admin.list(&elsewhere, 1).await?.into_iter().filter_map(|it| it.waiting).for_each(|why| {
                remark(format!("At least one dead letter is left. {} {}", why.sentence, why.remedy));
            });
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
        Action::ForceReject => "rejected by force",
        Action::Recall => "recalled",
        _ => "cancelled",
    }
}

/// Why `action` did not apply to the one message that `filter` names. None if it is as the action would leave it.
pub(crate) async fn refusal(admin: &Admin, action: Action, filter: &Filter) -> postack::Result<Option<String>> {
    let Summary { id, status, delivery, reason, side, deferred_at, waiting, .. } = admin.show(filter).await?.summary;
    let pending = status.processing == Processing::Pending;
    Ok(Some(match action {
        Action::Cancel if reason == Some(Reason::Cancelled) => return Ok(None),
        Action::ForceReject if reason == Some(Reason::Forced) => return Ok(None),
        Action::ForceReject => format!("too late to reject \"{id}\": it is {} already", status.processing),
        Action::Recall if pending || matches!(reason, Some(Reason::Cancelled | Reason::Recalled)) => return Ok(None),
        Action::Recall => format!("too late to recall \"{id}\": it is {} already", status.processing),
        Action::Cancel if pending => {
            format!("too late to cancel \"{id}\": it has been claimed, and may be with its consumer, so recall it")
        }
        Action::Cancel => format!("too late to cancel \"{id}\": it is {} already", status.processing),
        Action::Replay if delivery == Delivery::DeadLetter => format!("\"{id}\" is a dead letter: redrive it"),
        Action::Replay if reason.is_some() && status.ack == postack::Ack::Nacked || reason == Some(Reason::Forced) => {
            format!("\"{id}\" was withdrawn, and stays so")
        }
        Action::Replay => format!("\"{id}\" is still to be published, so it needs no replay"),
        _ if pending && side == Side::Inbox && deferred_at.is_some() => {
            format!("\"{id}\" is deferred, and its handler has written: give its verdict with `postack answer`")
        }
        Action::Redrive if delivery == Delivery::Failed => {
            format!("\"{id}\" is no dead letter: it waits for a retry, which --status failed makes now")
        }
        _ if delivery == Delivery::DeadLetter && pending && side == Side::Outbox => {
            format!("\"{id}\" may have reached its consumer, so it can only be redriven, or rejected with --force")
        }
        _ if delivery == Delivery::DeadLetter => {
            format!("\"{id}\" can only be redriven: its verdict is, or may be, decided already")
        }
        _ if let Some(why) = waiting => format!("\"{id}\" is no dead letter here. {} {}", why.sentence, why.remedy),
        _ => format!("\"{id}\" is no dead letter: it is {}, and its delivery {delivery}", status.processing),
    }))
}
