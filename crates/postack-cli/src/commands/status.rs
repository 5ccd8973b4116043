//! `postack status`.

use std::time::Duration;

use anyhow::Result;
use postack::Timestamp;

use super::flow;
use crate::{
    output::{self, say},
    settings::Common,
};

pub(super) async fn run(common: &Common) -> Result<()> {
    let state = common.admin().await?.overview().await?;
    if common.json {
        return output::json(&state);
    }
    let age =
        |time: Timestamp| humantime::format_duration(Duration::from_secs(state.at.since(time).as_secs())).to_string();
    let dead_letters: u64 = state.peers.iter().map(|peer| peer.dead_letters).sum();
    say!(
        "{}: {dead_letters} dead letters, {} open issues, {} live instances\n",
        state.participant,
        state.open_issues,
        state.instances.len()
    )?;

    let head = ["SIDE", "PEER", "PENDING", "OLDEST", "SCHEDULED", "DEAD LETTERS", "ISSUES"].map(String::from);
    output::table(std::iter::once(head).chain(state.peers.iter().map(|peer| {
        [
            peer.side.to_string(),
            peer.peer.to_string(),
            peer.pending.to_string(),
            peer.oldest_pending.map_or("-".into(), age),
            peer.scheduled.to_string(),
            peer.dead_letters.to_string(),
            peer.open_issues.to_string(),
        ]
    })))?;
    for peer in state.peers.iter().filter(|peer| peer.replaying > 0) {
        say!("\n{} has yet to answer the replays of {} settled postings.", peer.peer, peer.replaying)?;
    }
    if !state.pauses.is_empty() {
        say!("")?;
        flow::print_pauses(&state.pauses)?;
    }
    if !state.limits.is_empty() {
        say!("")?;
        flow::print_limits(&state.limits)?;
    }
    if state.instances.is_empty() {
        return Ok(say!("\nNo instance is running, so nothing is sent or handled.")?);
    }
    say!("")?;
    let head = ["INSTANCE", "ROLE", "HOST", "VERSION", "UP"].map(String::from);
    let rows = state
        .instances
        .iter()
        .map(|it| [it.id.clone(), it.role.clone(), it.host.clone(), it.version.clone(), age(it.started_at)]);
    Ok(output::table(std::iter::once(head).chain(rows))?)
}
