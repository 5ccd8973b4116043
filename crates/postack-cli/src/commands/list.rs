//! `postack list`.

use anyhow::Result;
use clap::Args;
use postack::{Admin, Cursor, Summary};

use super::selection::Selection;
use crate::{
    output::{self, remark},
    settings::Common,
};

#[derive(Args)]
#[command(after_help = "Examples:
  postack list --status dead-letter
  postack list --side outbox --peer bank --status pending --older-than 5m
  postack list --status rejected --limit 10000 --json")]
pub(crate) struct List {
    /// How many to list, up to 10000
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..=Admin::MAX_PAGE as i64))]
    limit: u16,
    /// Go on after the message that has this cursor
    #[arg(long, value_name = "CURSOR")]
    after: Option<Cursor>,
    #[command(flatten)]
    selection: Selection,
}

/// A message in a list, with the place to go on from.
#[derive(serde::Serialize)]
pub(crate) struct Listed<'a> {
    #[serde(flatten)]
    summary: &'a Summary,
    cursor: String,
}

pub(crate) fn listed(page: &[Summary]) -> Vec<Listed<'_>> {
    page.iter().map(|summary| Listed { summary, cursor: summary.cursor().to_string() }).collect()
}

impl List {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let filter = self.after.into_iter().fold(self.selection.filter(), postack::Filter::after);
        let page = common.admin().await?.list(&filter, self.limit.into()).await?;
        if common.json {
            return output::json(&listed(&page));
        }
        let head = ["TIME", "SIDE", "PEER", "ID", "TYPE", "STATUS", "DELIVERY", "WHY"].map(String::from);
        output::table(std::iter::once(head).chain(page.iter().map(row)))?;
        if let Some(last) = page.last().filter(|_| page.len() == usize::from(self.limit)) {
            remark(format_args!("For more, add: --after {}", last.cursor()));
        }
        Ok(())
    }
}

fn row(message: &Summary) -> [String; 8] {
    let sentence = message.waiting.iter().map(|it| it.sentence.clone());
    let why: Vec<_> = message.reason.iter().map(ToString::to_string).chain(sentence).collect();
    [
        output::second(message.settled_at.unwrap_or(message.inception_datum)),
        message.side.to_string(),
        message.peer().to_string(),
        message.id.to_string(),
        message.message_type.clone().unwrap_or_default(),
        message.status.processing.to_string(),
        message.delivery.to_string(),
        postack::internal::text::one_line(&why.join(": "), 120),
    ]
}
