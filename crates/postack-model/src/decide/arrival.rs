//! What to do with an envelope that has arrived.

use crate::{Envelope, IssueKind, Participant, Processing, Reason, Trail, Verdict};

/// What a side has stored about a posting.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Held {
    /// The other party.
    pub peer: Participant,
    /// The digest of its content.
    pub content_digest: String,
    /// Its verdict, once it has one.
    pub verdict: Option<Verdict>,
    /// Whether its handler has deferred it, now or before its verdict.
    pub was_deferred: bool,
}

/// What the producer does with a result.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OnResult {
    /// Store its verdict.
    Settle(Verdict),
    /// The verdict is stored already. Keep its audit entries, and expect no further answer.
    Confirm,
    /// It is `PENDING`. Keep its audit entries, and change nothing else.
    Note,
    /// Keep it as an issue, and change nothing.
    Raise(IssueKind),
}

/// What the consumer does with a posting whose identity it holds already. Never: run the handler.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OnDuplicate {
    /// Publish this result: the stored verdict, or `PENDING` with the audit so far.
    Answer(Envelope),
    /// It is other content. Raise an issue, and publish this rejection.
    Conflict(Envelope),
    /// It is the broker's or the relay's doing, and the result is still to come.
    Ignore,
}

/// Judges `result` against the posting that the outbox holds under its id.
pub fn on_result(held: Option<&Held>, result: &Envelope) -> OnResult {
    let Some(held) = held else { return OnResult::Raise(IssueKind::UnknownPosting) };
    if held.peer != result.consumer {
        return OnResult::Raise(IssueKind::WrongConsumer);
    }
    if result.digest.as_ref().is_some_and(|digest| *digest != held.content_digest) {
        return OnResult::Raise(IssueKind::DigestMismatch);
    }
    match (&held.verdict, result.verdict()) {
        (_, None) => OnResult::Note,
        (None, Some(verdict)) => OnResult::Settle(verdict),
        (Some(stored), Some(verdict)) if stored.agrees_with(&verdict) => OnResult::Confirm,
        (Some(_), Some(_)) => OnResult::Raise(IssueKind::VerdictConflict),
    }
}

/// Judges `posting` against the one that the inbox holds under its identity, whose audit entries are `trail`.
pub fn on_duplicate(held: &Held, trail: &Trail, posting: &Envelope) -> OnDuplicate {
    let content_digest = posting.content_digest();
    if content_digest != held.content_digest {
        let mut rejection = posting.answer(Some(&Verdict::refusal(Reason::IdConflict)), Trail::default());
        // Without a digest, the rejection could settle the first posting, which it is not about.
        rejection.digest.get_or_insert(content_digest);
        return OnDuplicate::Conflict(rejection);
    }
    if held.verdict.is_none() && posting.replays == 0 {
        return OnDuplicate::Ignore;
    }
    let deferred = held.was_deferred && held.verdict.is_none();
    OnDuplicate::Answer(Envelope { deferred, ..posting.answer(held.verdict.as_ref(), trail.clone()) })
}

/// Why a posting waits at its consumer, and the consumer's last error, after a `PENDING` result.
///
/// `trail` is all that the consumer has told so far. Results can overtake each other, and the first release gives no
/// code, so its last entry outranks the result's code. The code is one that the SQL function `wording` knows.
pub fn cause_at_consumer(result: &Envelope, trail: &Trail) -> (Option<&'static str>, Option<String>) {
    const UNRECORDED: [&str; 6] = ["paused", "limited", "no_worker", "waiting_for_worker", "handling", "snoozed"];
    let told = UNRECORDED.into_iter().find(|&code| result.waiting.as_deref() == Some(code));
    let was_deferred = trail.entries().any(|entry| entry.action == "deferred");
    let Some(last) = trail.entries().filter(|entry| entry.action != "recall_too_late").last() else {
        return (told.or(result.deferred.then_some("deferred")), None);
    };
    match last.action.as_str() {
        "dead_letter" if was_deferred => (Some("unanswered"), last.detail),
        "dead_letter" => (Some("dead_letter"), last.detail),
        "failed" if matches!(told, None | Some("handling")) => (Some("failing"), last.detail),
        _ => (told.or(result.deferred.then_some("deferred")), None),
    }
}

/// Whether this copy of a posting lifts its deadline and its recall: it is settled at the producer, and carries neither.
/// The producer then holds a handler's verdict, whose writes the consumer has lost and must make again.
pub fn overrules(posting: &Envelope) -> bool {
    posting.status.processing != Processing::Pending && posting.expires_at.is_none() && !posting.recall
}

/// The copy that a producer publishes of `posting`, for which it holds `verdict`. A posting that a handler has judged was
/// in time once, and was not withdrawn. One that was expired or recalled must say so, or it would overrule that: its row
/// lacks the deadline or the request if it was pruned and posted again.
pub fn copy_of(posting: Envelope, verdict: Option<&Verdict>) -> Envelope {
    match verdict.map(Verdict::reason) {
        Some(None) => Envelope { expires_at: None, recall: false, ..posting },
        Some(Some(Reason::Recalled)) => Envelope { recall: true, ..posting },
        Some(Some(Reason::Expired)) => {
            Envelope { expires_at: posting.expires_at.or(posting.inception_datum), ..posting }
        }
        _ => posting,
    }
}

/// Whether `result` says `expired` or `recalled` of an earlier copy than the one that an operator has asked for.
pub fn is_overruled(result: &Envelope, commanded_replay: Option<u32>) -> bool {
    let is_earlier = result.answered_copy().zip(commanded_replay).is_some_and(|(copy, commanded)| copy < commanded);
    is_earlier && result.reason.as_ref().is_some_and(Reason::can_be_overruled)
}
