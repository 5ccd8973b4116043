//! What the checker found.

use std::fmt;

use crate::{
    rules::{left_inbox, left_outbox},
    trace::Trace,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Breach {
    Lost,
    Doubled,
    Invented,
    Altered,
    Differing,
    Unsettled,
    ResultUnhandled,
    ResultDoubled,
    OutOfOrder,
    Together,
    Early,
    Expiry,
    Cancel,
    PrunedMark,
    Money,
    DeadLetter,
    Issue,
}

pub const BREACHES: [(Breach, &str); 17] = [
    (Breach::Lost, "lost"),
    (Breach::Doubled, "doubled"),
    (Breach::Invented, "never sent"),
    (Breach::Altered, "altered or misdelivered"),
    (Breach::Differing, "differing verdicts"),
    (Breach::Unsettled, "unsettled"),
    (Breach::ResultUnhandled, "results not handled"),
    (Breach::ResultDoubled, "results handled twice"),
    (Breach::OutOfOrder, "out of order"),
    (Breach::Together, "of one key handled at once"),
    (Breach::Early, "handled early"),
    (Breach::Expiry, "deadlines broken"),
    (Breach::Cancel, "cancels untrue"),
    (Breach::PrunedMark, "answers wrongly marked pruned"),
    (Breach::Money, "books out of balance"),
    (Breach::DeadLetter, "dead letters"),
    (Breach::Issue, "consistency issues"),
];

#[derive(Default)]
pub struct Report {
    pub posted: u64,
    pub ok: u64,
    pub rejected: u64,
    pub replays: i64,
    pub paid: i64,
    pub received: i64,
    /// How many postings met each of [`CASES`].
    pub cases: [u64; CASES.len()],
    /// Results that came after their posting was pruned.
    pub strays: u64,
    /// Calls to a URL beyond the first for a posting.
    pub repeated_calls: i64,
    /// Postings whose verdict a consumer lost in a failover. The next four are what that excuses.
    pub forgotten: u64,
    pub rejudged: u64,
    /// What was paid and not received for those that were rejudged.
    pub disputed: i64,
    pub conflicts: u64,
    pub out_of_turn: usize,
    /// Each with its evidence.
    pub breaches: Vec<(Breach, String)>,
}

/// What a run should meet with, and how to tell that a posting did, given its producer.
type Case = (&'static str, fn(&str, &Trace) -> bool);

pub const CASES: [Case; 10] = [
    ("keyed", |_, trace| trace.transfers.iter().any(|entry| entry.key.is_some())),
    ("scheduled", |_, trace| trace.terms.as_ref().is_some_and(|terms| terms.not_before.is_some())),
    ("expired", |_, trace| trace.refused_as("expired")),
    ("handled in time", |_, trace| {
        !trace.effects.is_empty() && trace.terms.as_ref().is_some_and(|terms| terms.expires_at.is_some())
    }),
    ("cancelled", |_, trace| trace.cancelled == Some(true)),
    ("too late to cancel", |_, trace| trace.cancelled == Some(false)),
    ("redriven", |_, trace| trace.redriven),
    ("pruned from an outbox", left_outbox),
    ("pruned from an inbox", |_, trace| left_inbox(trace)),
    (FROM_TOMBSTONE, |_, trace| trace.answers.iter().any(|entry| entry.result_pruned)),
];

/// It takes a result that the broker loses, so a short run may have none.
pub const FROM_TOMBSTONE: &str = "answered from a tombstone";

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { posted, ok, rejected, replays, paid, received, cases, strays, breaches, .. } = self;
        writeln!(out, "{posted} postings: {ok} OK, {rejected} REJECTED, {replays} replays")?;
        writeln!(out, "{paid} paid, {received} received")?;
        for ((name, _), count) in CASES.iter().zip(cases) {
            writeln!(out, "{count:>8}  {name}")?;
        }
        writeln!(out, "{strays:>8}  results after pruning")?;
        writeln!(out, "{:>8}  calls to a URL repeated", self.repeated_calls)?;
        writeln!(out, "{} postings forgotten by their consumer, which excuses:", self.forgotten)?;
        writeln!(out, "{:>8}  judged differently the second time, with {} in dispute", self.rejudged, self.disputed)?;
        writeln!(out, "{:>8}  verdict_conflict issues", self.conflicts)?;
        writeln!(out, "{:>8}  handled again out of their key's turn", self.out_of_turn)?;
        writeln!(out, "{} breaches:", breaches.len())?;
        for (breach, name) in BREACHES {
            let found = || breaches.iter().filter(|(found, _)| *found == breach);
            writeln!(out, "{:>8}  {name}", found().count())?;
            for (_, evidence) in found().take(3) {
                writeln!(out, "            {evidence}")?;
            }
        }
        Ok(())
    }
}
