//! `postack issues`.

use anyhow::Result;
use clap::{Args, Subcommand};
use postack::{Admin, Issue, IssueFilter};

use crate::{
    output::{self, preview, remark, say},
    settings::{Common, values},
};

#[derive(Args)]
#[command(after_help = "Examples:
  postack issues
  postack issues show 7 --body > message.bin
  postack issues resolve 7 --note 'a test client; now fixed'")]
pub(crate) struct Issues {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    page: Page,
}

#[derive(Subcommand)]
enum Command {
    /// List the open issues, newest first
    List(Page),
    /// Show one issue
    Show {
        /// Its number
        id: u64,
        /// Print only the offending bytes
        #[arg(long)]
        body: bool,
    },
    /// Mark issues as dealt with. They are kept until they are pruned
    Resolve {
        /// Their numbers
        #[arg(value_name = "ID", required_unless_present = "all")]
        ids: Vec<u64>,
        /// Every open issue
        #[arg(long, conflicts_with = "ids")]
        all: bool,
        /// What was done about it
        #[arg(long, value_name = "TEXT", default_value = "by command")]
        note: String,
    },
    /// Remove resolved issues
    Prune {
        /// Only those that were resolved longer ago than this
        #[arg(long, value_name = "TIME", value_parser = values::duration)]
        older_than: std::time::Duration,
    },
}

#[derive(Args)]
struct Page {
    /// Resolved issues too
    #[arg(long)]
    all: bool,
    /// How many to list, up to 10000
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..=Admin::MAX_PAGE as i64))]
    limit: u16,
    /// Only those with a lower number
    #[arg(long, value_name = "ID")]
    before: Option<u64>,
}

impl Issues {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let admin = common.admin().await?;
        match self.command.unwrap_or(Command::List(self.page)) {
            Command::List(page) => list(&admin, page, common.json).await,
            Command::Show { id, body: true } => Ok(output::bytes(&admin.issue(id).await?.body)?),
            Command::Show { id, .. } if common.json => output::json(&admin.issue(id).await?),
            Command::Show { id, .. } => show(admin.issue(id).await?),
            Command::Prune { older_than } => match (admin.prune_issues(older_than).await?, common.json) {
                (count, true) => output::json(&serde_json::json!({ "pruned": count })),
                (count, false) => Ok(say!("{count} pruned.")?),
            },
            Command::Resolve { ids, all, note } => {
                let count = if all { admin.resolve_all(&note).await? } else { ids.len() as u64 };
                for id in ids {
                    admin.resolve(id, &note).await?;
                }
                if common.json {
                    output::json(&serde_json::json!({ "count": count }))
                } else {
                    Ok(say!("{count} resolved.")?)
                }
            }
        }
    }
}

async fn list(admin: &Admin, page: Page, json: bool) -> Result<()> {
    let issues = admin.issues(&filter(page.all, page.before), page.limit.into()).await?;
    if json {
        return output::json(&issues);
    }
    let head = ["ID", "TIME", "STATE", "KIND", "SUBJECT", "DETAIL"].map(String::from);
    output::table(std::iter::once(head).chain(issues.iter().cloned().map(|issue| {
        let state = if issue.resolved_at.is_some() { "resolved" } else { "open" };
        [issue.id.to_string(), output::second(issue.at), state.into(), issue.kind, issue.subject, issue.detail]
    })))?;
    if let Some(last) = issues.last().filter(|_| issues.len() == usize::from(page.limit)) {
        remark(format_args!("For more, add: --before {}", last.id));
    }
    Ok(())
}

fn show(issue: Issue) -> Result<()> {
    let state = issue
        .resolved_at
        .map_or("open".into(), |at| format!("resolved at {at}: {}", issue.resolution.unwrap_or_default()));
    let fields = [
        ("issue", issue.id.to_string()),
        ("at", issue.at.to_string()),
        ("state", state),
        ("kind", issue.kind),
        ("subject", issue.subject),
        ("detail", issue.detail),
        ("body", preview(&issue.body)),
    ];
    Ok(output::table(fields.map(|(name, value)| [name.to_owned(), value]))?)
}

pub(crate) fn filter(resolved_too: bool, before: Option<u64>) -> IssueFilter {
    let filter = if resolved_too { IssueFilter::all() } else { IssueFilter::open() };
    before.into_iter().fold(filter, IssueFilter::before)
}
