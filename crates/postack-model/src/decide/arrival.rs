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
    OnDuplicate::Answer(posting.answer(held.verdict.as_ref(), trail.clone()))
}

/// Whether this copy of a posting lifts its deadline: it is settled at the producer, and carries none. The producer
/// then holds a handler's verdict, whose writes the consumer has lost and must make again.
pub fn overrules_deadline(posting: &Envelope) -> bool {
    posting.status.processing != Processing::Pending && posting.expires_at.is_none()
}

/// Whether `result` says `expired` of an earlier copy than the one that an operator has asked for.
pub fn is_overruled(result: &Envelope, commanded_replay: Option<u32>) -> bool {
    let is_earlier = result.answered_copy().zip(commanded_replay).is_some_and(|(copy, commanded)| copy < commanded);
    is_earlier && result.reason == Some(Reason::Expired)
}
