//! What the checker found.

use std::fmt;

use crate::{
    rules::{left_inbox, left_outbox},
    trace::{Recall, Trace},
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
    AnswerWrites,
    AnswerOutcome,
    DeferredRefused,
    RecallUnasked,
    RecallWithEffect,
    PrunedMark,
    Money,
    DeadLetter,
    Issue,
}

pub const BREACHES: [(Breach, &str); 22] = [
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
    (Breach::AnswerWrites, "without exactly one answer write per deferral"),
    (Breach::AnswerOutcome, "answers wrongly accepted or refused"),
    (Breach::DeferredRefused, "deferred, and ended with a reason"),
    (Breach::RecallUnasked, "recalled unasked"),
    (Breach::RecallWithEffect, "recalled, and acted on"),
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
    /// Postings whose verdict a consumer lost in a failover. The next five are what that excuses.
    pub forgotten: u64,
    pub rejudged: u64,
    /// What was paid and not received for those that were rejudged.
    pub disputed: i64,
    pub conflicts: u64,
    pub alarms: u64,
    pub out_of_turn: usize,
    /// Each with its evidence.
    pub breaches: Vec<(Breach, String)>,
}

/// What a run should meet with, and how to tell that a posting did, given its producer.
type Case = (&'static str, fn(&str, &Trace) -> bool);

pub const CASES: [Case; 25] = [
    ("keyed", |_, trace| trace.transfers.iter().any(|entry| entry.key.is_some())),
    ("scheduled", |_, trace| trace.terms.as_ref().is_some_and(|terms| terms.not_before.is_some())),
    ("expired", |_, trace| trace.refused_as("expired")),
    ("handled in time", |_, trace| {
        !trace.effects.is_empty() && trace.terms.as_ref().is_some_and(|terms| terms.expires_at.is_some())
    }),
    ("cancelled", |_, trace| trace.cancelled == Some(true)),
    ("too late to cancel", |_, trace| trace.cancelled == Some(false)),
    ("redriven", |_, trace| trace.redriven),
    (DEFERRED, |_, trace| trace.deferred_by.is_some()),
    ("deferred by an SQL function", |_, trace| trace.deferred_by.as_deref() == Some("sql")),
    ("deferred by a Rust handler", |_, trace| trace.deferred_by.as_deref() == Some("rust")),
    ("deferred by a worker", |_, trace| trace.deferred_by.as_deref() == Some("worker")),
    ("deferred by a URL", |_, trace| trace.deferred_by.as_deref() == Some("url")),
    (ANSWERED_LATE, |_, trace| trace.answered_late),
    ("answered too early", |_, trace| trace.was_tried("early", "55006") || trace.was_tried("due", "55006")),
    ("answered and rolled back", |_, trace| trace.was_tried("due", "rolled back")),
    ("answered twice alike", |_, trace| trace.was_tried("repeat", "accepted")),
    ("refused a second answer", |_, trace| trace.was_tried("rival", "23505")),
    (ANSWER_FORGOTTEN, |_, trace| !trace.callbacks.is_empty() && !trace.forgotten.is_empty()),
    (RECALLED, |_, trace| trace.refused_as("recalled")),
    ("recalled by the command", |_, trace| trace.recall == Some(Recall::ByCommand) && trace.refused_as("recalled")),
    ("cancelled by a recall", |_, trace| trace.recall.is_some() && trace.refused_as("cancelled")),
    ("too late to recall", |_, trace| {
        matches!(trace.recall, Some(Recall::Asked | Recall::Settled)) && trace.was_acted_on()
    }),
    ("pruned from an outbox", left_outbox),
    ("pruned from an inbox", |_, trace| left_inbox(trace)),
    (FROM_TOMBSTONE, |_, trace| trace.answers.iter().any(|entry| entry.result_pruned)),
];

/// It takes a result that the broker loses, so a short run may have none.
pub const FROM_TOMBSTONE: &str = "answered from a tombstone";

/// It takes a deferred posting among the few that a failover loses, so a short run may have none.
pub const ANSWER_FORGOTTEN: &str = "answered after a failover forgot their verdict";

const DEFERRED: &str = "deferred";
const ANSWERED_LATE: &str = "answered as a dead letter";
const RECALLED: &str = "recalled";

impl Report {
    /// The cases that every run must meet with, and that this one did not.
    pub fn unmet(&self) -> Vec<&'static str> {
        let unmet = CASES.iter().zip(self.cases).filter(|&(_, count)| count == 0).map(|(&(name, _), _)| name);
        unmet.filter(|name| [DEFERRED, ANSWERED_LATE, RECALLED].contains(name)).collect()
    }
}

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
        writeln!(out, "{:>8}  disagreement issues", self.alarms)?;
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
