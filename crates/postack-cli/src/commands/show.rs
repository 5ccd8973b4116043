//! `postack show`.

use anyhow::{Context, Result};
use clap::Args;
use postack::{MessageId, Record};

use super::selection::Place;
use crate::{
    output::{self, preview, say},
    settings::Common,
};

#[derive(Args)]
#[command(after_help = "Examples:\n  postack show order-17\n  postack show order-17 --side inbox --peer shop --json")]
pub(crate) struct Show {
    /// The message's id
    id: MessageId,
    #[command(flatten)]
    place: Place,
}

impl Show {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let admin = common.admin().await?;
        let record = admin
            .show(&self.place.filter().id(self.id.clone()))
            .await
            .with_context(|| format!("cannot show \"{}\"", self.id))?;
        if common.json { output::json(&record) } else { print(&record) }
    }
}

pub(crate) fn print(record: &Record) -> Result<()> {
    fn text(value: Option<impl ToString>) -> Option<String> {
        value.map(|value| value.to_string())
    }
    let (about, count) = (&record.summary, |count: u32| text(Some(count).filter(|&count| count > 0)));
    let reason = about.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
    let metadata: Vec<_> = record.metadata.iter().map(|(name, value)| format!("{name}={value}")).collect();
    let answer = record
        .verdict
        .as_ref()
        .map(|verdict| if verdict.is_pruned() { "(pruned)".into() } else { preview(verdict.payload()) });
    let fields = [
        ("id", text(Some(&about.id))),
        ("route", Some(format!("{} -> {} ({})", about.header.producer, about.header.consumer, about.side))),
        ("status", Some(format!("{}{reason}, {}", about.status.processing, about.status.ack))),
        ("why", about.waiting.as_ref().map(|it| format!("{} ({})", it.sentence, it.code))),
        ("what to do", about.waiting.as_ref().map(|it| it.remedy.clone())),
        ("delivery", text(Some(about.delivery))),
        ("deferred at", text(about.deferred_at)),
        ("recall asked", text(about.recall_asked_at)),
        ("last error", about.last_error.clone()),
        ("next retry", text(about.next_retry_at)),
        ("attempts", count(about.attempts)),
        ("retries", count(about.retry_count)),
        ("replays", count(about.replays)),
        ("type", about.message_type.clone()),
        ("key", about.key.clone()),
        ("not before", text(record.not_before)),
        ("expires at", text(record.expires_at)),
        ("metadata", Some(metadata.join(", "))),
        ("payload", Some(preview(&record.payload))),
        ("result", answer),
    ];
    output::table(
        fields
            .into_iter()
            .filter_map(|(name, value)| Some([name.to_owned(), value.filter(|value| !value.is_empty())?])),
    )?;
    say!("")?;
    Ok(output::table(record.audit.iter().map(|entry| {
        let detail = entry.detail.clone().or(entry.count.map(|count| format!("{count} entries")));
        [entry.at.to_string(), entry.by.clone(), entry.action.clone(), detail.unwrap_or_default()]
    }))?)
}
