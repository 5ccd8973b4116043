//! `postack pause`, `resume` and `limit`.

use anyhow::{Result, ensure};
use clap::Args;
use postack::{Admin, Limit, Limited, Participant, Paused, Rate, Scope, Side};
use serde_json::{Value, json};

use super::selection;
use crate::{
    output::{self, say},
    settings::Common,
};

#[derive(Args)]
pub(crate) struct Narrowing {
    /// Only postings to or from this participant
    #[arg(long, value_name = "NAME")]
    pub(crate) peer: Option<Participant>,
    /// Only postings of this type
    #[arg(long = "type", value_name = "TYPE")]
    pub(crate) message_type: Option<String>,
}

#[derive(Args)]
pub(crate) struct PauseCommand {
    /// Only publishing (outbox) or handling (inbox)
    #[arg(long, value_parser = selection::side)]
    side: Option<Side>,
    #[command(flatten)]
    narrowing: Narrowing,
}

#[derive(Args)]
pub(crate) struct LimitCommand {
    #[command(flatten)]
    narrowing: Narrowing,
    /// How many postings may be handled at once
    #[arg(long, value_name = "N", value_parser = Limit::parse_at_once, allow_hyphen_values = true)]
    at_once: Option<u32>,
    /// How fast attempts may begin: N/s, N/m or N/h
    #[arg(long, allow_hyphen_values = true)]
    rate: Option<Rate>,
    /// Remove the limit of exactly this peer and type
    #[arg(long, conflicts_with_all = ["at_once", "rate"])]
    clear: bool,
}

impl Narrowing {
    pub(crate) fn scope(&self, side: Option<Side>) -> Scope {
        let scope = side.into_iter().fold(Scope::all(), Scope::side);
        self.message_type.iter().fold(self.peer.clone().into_iter().fold(scope, Scope::peer), Scope::message_type)
    }
}

impl PauseCommand {
    pub(crate) async fn pause(self, common: &Common) -> Result<()> {
        let (admin, scope) = (common.admin().await?, self.narrowing.scope(self.side));
        let count = admin.pause(&scope).await?;
        let pauses = admin.pauses(&scope).await?;
        if common.json {
            return output::json(&pauses_after(count, &pauses));
        }
        say!("{}\n", if count > 0 { "Paused." } else { "That was paused already." })?;
        print_pauses(&pauses)
    }

    pub(crate) async fn resume(self, common: &Common) -> Result<()> {
        let (admin, scope) = (common.admin().await?, self.narrowing.scope(self.side));
        let count = admin.resume(&scope).await?;
        let pauses = admin.pauses(&scope).await?;
        if common.json {
            return output::json(&pauses_after(count, &pauses));
        }
        say!("{}", if count > 0 { "Resumed." } else { "No pause lies within that." })?;
        if !pauses.is_empty() {
            say!("These wider pauses still hold. Resume each with the flags that it was given:\n")?;
            print_pauses(&pauses)?;
        }
        Ok(())
    }
}

impl LimitCommand {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let (admin, scope, limit) =
            (common.admin().await?, self.narrowing.scope(None), limit_of(self.at_once, self.rate));
        if self.clear {
            clear(&admin, &scope).await?;
        } else if limit != Limit::new() {
            admin.set_limit(&scope, limit).await?;
        }
        match admin.limits(&scope).await? {
            limits if common.json => output::json(&limits),
            limits if limits.is_empty() && self.clear => Ok(say!("The limit is cleared.")?),
            limits if limits.is_empty() => {
                Ok(say!("There is no limit{}.", if scope == Scope::all() { "" } else { " on that" })?)
            }
            limits => print_limits(&limits),
        }
    }
}

pub(crate) fn limit_of(at_once: Option<u32>, rate: Option<Rate>) -> Limit {
    rate.into_iter().fold(at_once.into_iter().fold(Limit::new(), Limit::at_once), Limit::rate)
}

/// How many pauses have begun or ended, and which now hold back any of what was named.
pub(crate) fn pauses_after(count: u64, pauses: &[Paused]) -> Value {
    json!({ "count": count, "pauses": pauses })
}

pub(super) fn print_pauses(pauses: &[Paused]) -> Result<()> {
    let head = ["PAUSED", "PEER", "TYPE", "SINCE"].map(String::from);
    let row = |it: &Paused| [it.side.to_string(), or_any(&it.peer), or_any(&it.message_type), output::second(it.since)];
    Ok(output::table(std::iter::once(head).chain(pauses.iter().map(row)))?)
}

pub(super) fn print_limits(limits: &[Limited]) -> Result<()> {
    let head = ["LIMITED PEER", "TYPE", "AT ONCE", "RATE", "SINCE"].map(String::from);
    let row = |it: &Limited| {
        [or_any(&it.peer), or_any(&it.message_type), or_any(&it.at_once), or_any(&it.rate), output::second(it.since)]
    };
    Ok(output::table(std::iter::once(head).chain(limits.iter().map(row)))?)
}

/// Clearing what is clear is no error, unless other limits suggest that the wrong one was named.
async fn clear(admin: &Admin, scope: &Scope) -> Result<()> {
    ensure!(
        admin.clear_limit(scope).await? || admin.limits(scope).await?.is_empty(),
        "no limit has exactly this peer and type: `postack limit` lists them"
    );
    Ok(())
}

fn or_any(value: &Option<impl ToString>) -> String {
    value.as_ref().map_or("(any)".into(), ToString::to_string)
}
