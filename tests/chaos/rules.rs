//! What must hold of each posting, and among the postings of a key.

use std::collections::BTreeMap;

use crate::{
    cast::retention,
    report::Breach,
    trace::{Entry, Recall, Trace},
};

/// Whether the producer prunes, has had its answer, and no longer holds the posting.
pub fn left_outbox(producer: &str, trace: &Trace) -> bool {
    retention(producer).is_some() && trace.outbox.is_empty() && !trace.answers.is_empty()
}

/// Whether the consumer prunes, has given a verdict, and no longer holds the posting.
pub fn left_inbox(trace: &Trace) -> bool {
    let refusals = trace.told().filter(|entry| matches!(entry.reason.as_deref(), Some("expired" | "recalled")));
    let mut judged = trace.effects.iter().chain(refusals);
    trace.inbox.is_empty() && judged.any(|entry| retention(&entry.consumer).is_some())
}

/// Whether the two sides differ in the one way that a failover excuses: the producer holds the very verdict that the
/// consumer forgot, the consumer has judged otherwise since, and an issue says so.
pub fn rejudged(trace: &Trace) -> bool {
    let (Some(held), Some(given)) = (trace.outbox.first(), trace.inbox.first()) else { return false };
    trace.conflict && !held.agrees_with(given) && trace.forgotten.iter().any(|lost| lost.agrees_with(held))
}

/// Whether a failover explains a `verdict_conflict`: the consumer forgot a verdict, and then gave another. That may
/// have been an `expired` which the repair has since overruled.
pub fn may_conflict(trace: &Trace) -> bool {
    let has_deadline = trace.terms.as_ref().is_some_and(|terms| terms.expires_at.is_some());
    trace.forgotten.iter().any(|lost| has_deadline || trace.inbox.iter().any(|given| !given.agrees_with(lost)))
}

pub fn of_posting(producer: &str, trace: &Trace) -> impl Iterator<Item = Breach> {
    let Trace { transfers, outbox, inbox, effects, answers, terms, runs, .. } = trace;
    let (sent, expired, cancelled) =
        (!transfers.is_empty(), trace.refused_as("expired"), trace.refused_as("cancelled"));
    let rejudged = rejudged(trace);
    // A verdict from a handler needs its effect, whatever the consumer has said since it forgot that.
    let effect_owed = !(expired || trace.refused_as("recalled"))
        || (rejudged && trace.at_producer().all(|entry| entry.reason.is_none()));
    let all = || transfers.iter().chain(trace.told()).chain(effects);
    let pending = |entry: &Entry| entry.verdict.as_deref() == Some("PENDING");
    let outcomes = || trace.told().chain(effects).chain(&trace.callbacks).filter(|entry| !pending(entry));

    let lost = (outbox.is_empty() && !left_outbox(producer, trace))
        || (inbox.is_empty() && !cancelled && !left_inbox(trace))
        || (effects.is_empty() && !cancelled && effect_owed);
    let altered = differ(all().filter_map(|entry| entry.payload.as_ref()))
        || differ(all().map(|entry| (&entry.consumer, &entry.key)));
    let differing = if rejudged {
        differ(trace.at_producer().map(|entry| (&entry.verdict, &entry.result, &entry.reason)))
            || differ(trace.at_consumer().map(|entry| (&entry.verdict, &entry.result, &entry.reason)))
    } else {
        differ(outcomes().map(|entry| &entry.verdict))
            || differ(outcomes().filter(|entry| !entry.result_pruned).map(|entry| &entry.result))
            || differ(trace.told().filter(|entry| !pending(entry)).map(|entry| &entry.reason))
    };
    let last_ack = if cancelled { "NACKED" } else { "ACKED_RESULT" };
    let unsettled = trace.views().any(|entry| pending(entry) || entry.ack.as_deref() != Some(last_ack));

    let not_before = terms.as_ref().and_then(|terms| terms.not_before);
    let early = not_before.is_some_and(|earliest| runs.iter().any(|run| run.began_at < earliest));
    let accepted_or_run = trace.was_acted_on() || outcomes().any(Entry::is_ok);
    // A handler may run after the deadline if its attempt began in time, so only a hopeless deadline forbids an effect.
    let bad_expiry = match terms.as_ref().and_then(|terms| Some(terms.expires_at? <= terms.posted_at)) {
        Some(hopeless) => ((expired && !rejudged) || hopeless) && accepted_or_run,
        None => expired,
    };
    let said_cancelled = trace.cancelled == Some(true) || trace.recall == Some(Recall::Cancelled);
    let bad_cancel = match cancelled {
        true => !(said_cancelled || trace.recall == Some(Recall::ByCommand)) || accepted_or_run || !inbox.is_empty(),
        false => said_cancelled,
    };
    // Whether it has its effect is for `lost` to say.
    let is_tombstone = inbox.is_empty() && all().any(|entry| retention(&entry.consumer).is_some());
    let bad_mark = trace.told().any(|entry| entry.result_pruned && (entry.result.is_some() || !is_tombstone));
    [
        (Breach::Lost, sent && lost),
        (Breach::Doubled, [transfers, outbox, inbox, effects].iter().any(|entries| entries.len() > 1)),
        (Breach::Invented, !sent),
        (Breach::Altered, altered),
        (Breach::Differing, differing),
        (Breach::Unsettled, unsettled),
        (Breach::ResultUnhandled, sent && answers.is_empty()),
        (Breach::ResultDoubled, answers.len() > 1),
        (Breach::Early, early),
        (Breach::Expiry, bad_expiry),
        (Breach::Cancel, bad_cancel),
        (Breach::PrunedMark, bad_mark),
        (Breach::DeadLetter, trace.views().any(|entry| entry.dead)),
    ]
    .into_iter()
    .filter_map(|(breach, found)| found.then_some(breach))
}

/// Keys and the order posted come from the producer's table. Only postings of one poster have an order, as the
/// transactions of two overlap. Returns each breach with its evidence.
pub fn of_keys<'a>(traces: impl Iterator<Item = (&'a (String, String), &'a Trace)>) -> Vec<(Breach, String)> {
    let mut keys = BTreeMap::<_, Vec<_>>::new();
    for ((producer, id), trace) in traces {
        if let (Some(Entry { key: Some(key), consumer, .. }), Some(terms)) = (trace.transfers.first(), &trace.terms) {
            keys.entry((producer, consumer, key))
                .or_default()
                .extend(trace.runs.iter().map(|run| ((terms.poster, terms.place), id, run)));
        }
    }
    let mut breaches = Vec::new();
    for ((producer, _, key), mut runs) in keys {
        let mut note = |breach, pair: &[_]| breaches.push((breach, format!("{key} of {producer}: {pair:?}")));
        runs.sort_by_key(|&(posted, _, run)| (posted, run.place));
        for pair in runs.windows(2).filter(|pair| pair[1].0.0 == pair[0].0.0 && pair[1].2.place < pair[0].2.place) {
            note(Breach::OutOfOrder, pair);
        }
        runs.sort_by_key(|&(.., run)| run.began_at);
        for pair in runs.windows(2).filter(|pair| pair[1].2.began_at < pair[0].2.ended_at) {
            note(Breach::Together, pair);
        }
    }
    breaches
}

fn differ<T: PartialEq>(mut values: impl Iterator<Item = T>) -> bool {
    values.next().is_some_and(|first| values.any(|value| value != first))
}
