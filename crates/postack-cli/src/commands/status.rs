//! `postack status`.

use std::time::Duration;

use anyhow::Result;
use postack::{Problem, Side, Timestamp, internal::text::one_line};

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
    if state.problems.is_empty() {
        say!("Nothing is wrong at {}.\n", state.participant)?;
    }
    state.problems.iter().try_for_each(print_problem)?;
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
    for peer in state.peers.iter().filter(|peer| peer.deferred > 0) {
        say!("\nIn the {}, {} of the pending postings with {} are deferred.", peer.side, peer.deferred, peer.peer)?;
    }
    for peer in state.peers.iter().filter(|peer| peer.unhandled_results > 0) {
        say!("\nVerdicts from {} that wait for the result handler: {}.", peer.peer, peer.unhandled_results)?;
    }
    for peer in state.peers.iter().filter(|peer| peer.replaying > 0) {
        say!("\n{} has yet to answer the replays of {} settled postings.", peer.peer, peer.replaying)?;
    }
    if !state.agreements.is_empty() {
        say!("")?;
        let rows = state.agreements.iter().map(|it| [it.peer.to_string(), output::second(it.agreed_until)]);
        output::table(std::iter::once(["CONSUMER", "AGREES UP TO"].map(String::from)).chain(rows))?;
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

fn print_problem(Problem { why, count, side, peer, example, .. }: &Problem) -> Result<()> {
    let whose = match (side, peer, example) {
        (Some(side), Some(peer), Some(id)) => {
            let direction = if *side == Side::Outbox { "to" } else { "from" };
            format!(
                " holds up {count} {} {direction} {peer}, such as \"{id}\"",
                if *count == 1 { "posting" } else { "postings" }
            )
        }
        _ => String::new(),
    };
    Ok(say!("{}{whose}:\n  {}\n  {}\n", why.code, one_line(&why.sentence, 1000), why.remedy)?)
}
