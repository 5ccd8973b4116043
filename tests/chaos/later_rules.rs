//! What must hold of a posting that was deferred or asked for back.

use serde_json::Value;

use crate::{
    report::Breach,
    rules::rejudged,
    trace::{Entry, Recall, Trace, Try},
};

/// Whether a failover explains a `verdict_conflict` about `result`: the consumer forgot a handler's verdict, and then
/// granted a recall, which the repair has since overruled.
pub fn may_conflict(trace: &Trace, result: &Value) -> bool {
    result["reason"] == "recalled" && may_be_recalled(trace) && trace.forgotten.iter().any(|lost| lost.reason.is_none())
}

/// The rules for every posting see to the rest: one effect, and the same verdict in the callback's write as elsewhere.
pub fn of_posting(trace: &Trace) -> impl Iterator<Item = Breach> {
    let Trace { effects, callbacks, tries, .. } = trace;
    let deferred = trace.deferred_by.is_some();
    // A consumer that has forgotten its refusal may go on to handle the posting. Then only its own word counts.
    let binding = || trace.inbox.iter().chain(trace.at_producer().filter(|_| !rejudged(trace)));
    let is_recalled = |entry: &Entry| entry.reason.as_deref() == Some("recalled");
    [
        (Breach::AnswerWrites, !effects.is_empty() && callbacks.len() != usize::from(deferred)),
        (Breach::AnswerOutcome, !tries.iter().all(is_as_documented)),
        (Breach::DeferredRefused, deferred && binding().any(|entry| entry.reason.is_some())),
        (Breach::DeadLetter, callbacks.iter().any(|entry| entry.dead)),
        (Breach::RecallUnasked, trace.refused_as("recalled") && !may_be_recalled(trace)),
        (Breach::RecallWithEffect, binding().any(is_recalled) && trace.was_acted_on()),
    ]
    .into_iter()
    .filter_map(|(breach, found)| found.then_some(breach))
}

/// Whether a recall may have gone to the consumer.
fn may_be_recalled(trace: &Trace) -> bool {
    matches!(trace.recall, Some(Recall::Asked | Recall::ByCommand))
}

fn is_as_documented(Try { kind, outcome }: &Try) -> bool {
    match kind.as_str() {
        "repeat" => outcome == "accepted",
        "rival" => outcome == "23505",
        // The handler may have committed meanwhile, with a deferral or with a verdict.
        "early" => outcome != "P0002",
        // A URL's own commit comes before postack has stored its deferral.
        _ => ["accepted", "rolled back", "55006"].contains(&outcome.as_str()),
    }
}
