//! What to make of two sums, and of two entries.

use serde::Serialize;

use super::{Entry, Slice, Sum};
use crate::{MessageId, Participant, Reason, Timestamp, status::words};

words! {
    /// How the two sides differ on a posting.
    #[non_exhaustive]
    DifferenceKind {
        /// The producer holds a verdict that the consumer no longer has. The handler's writes went with it.
        ConsumerForgot = "consumer_forgot",
        /// The consumer has settled a posting that the producer no longer has, and did not prune.
        ProducerForgot = "producer_forgot",
        /// They hold other content under one id.
        ContentDiffers = "content_differs",
        /// They hold another verdict, or another answer.
        VerdictDiffers = "verdict_differs",
    }
}

/// A posting on which a producer and its consumer differ.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// The consumer.
    pub peer: Participant,
    /// The posting's id.
    pub id: MessageId,
    /// How they differ.
    pub kind: DifferenceKind,
    /// When it was first posted.
    pub inception_datum: Timestamp,
    /// What the producer holds: `OK`, `REJECTED`, or that with its reason, as in `REJECTED/expired`.
    pub at_producer: Option<String>,
    /// What the consumer holds. It can also be `PENDING` or `DEFERRED`.
    pub at_consumer: Option<String>,
    /// Whether a replay mends it.
    pub repairable: bool,
}

/// What to do with a slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Narrowing {
    /// Nothing: both sides hold the same in it.
    Agreed,
    /// Compare its parts.
    Split,
    /// Compare its postings.
    List,
}

/// Judges a slice by its sums. A side without one has nothing in it.
pub fn narrow(slice: &Slice, ours: Option<&Sum>, theirs: Option<&Sum>) -> Narrowing {
    const FEW: u64 = 8;
    const DEEPEST: usize = 8;
    let (Some(ours), Some(theirs)) = (ours, theirs) else {
        return if ours.or(theirs).is_none() { Narrowing::Agreed } else { Narrowing::List };
    };
    let answers_agree = ours.answers.zip(theirs.answers).is_none_or(|(ours, theirs)| ours == theirs);
    let fewer = ours.count.min(theirs.count);
    if (ours.count, ours.verdicts) == (theirs.count, theirs.verdicts) && answers_agree {
        Narrowing::Agreed
    } else if fewer > FEW && ours.count.abs_diff(theirs.count) <= fewer / FEW && slice.prefix.len() < DEEPEST {
        Narrowing::Split
    } else {
        Narrowing::List
    }
}

/// Judges one posting. Whichever entry is settled must have been read before the other, or a verdict that is on its way
/// could pass for a forgotten one. The producer may have pruned what was posted up to `pruned_until`.
pub fn judge(
    peer: &Participant,
    ours: Option<&Entry>,
    theirs: Option<&Entry>,
    pruned_until: Option<Timestamp>,
) -> Option<Difference> {
    let known = ours.or(theirs)?;
    let may_be_pruned = |theirs: &Entry| Some(theirs.inception_datum) <= pruned_until;
    let (kind, repairable) = match (ours, theirs) {
        (None, theirs) => theirs.filter(|it| !may_be_pruned(it)).map(|_| (DifferenceKind::ProducerForgot, false))?,
        (Some(ours), _) if !ours.is_settled() => return None,
        (Some(ours), None) => (DifferenceKind::ConsumerForgot, ours.can_be_replayed()),
        // The id was pruned and posted again, and that posting was cancelled or turned away.
        (Some(ours), Some(theirs))
            if ours.inception_datum != theirs.inception_datum
                && may_be_pruned(theirs)
                && matches!(ours.reason(), Some(Reason::IdConflict | Reason::Cancelled | Reason::Abandoned)) =>
        {
            return None;
        }
        (Some(ours), Some(theirs)) if ours.digest != theirs.digest => (DifferenceKind::ContentDiffers, false),
        // No handler runs again for a deferred posting. Whoever answered it must do so once more.
        (Some(ours), Some(theirs)) if !theirs.is_settled() => {
            (DifferenceKind::ConsumerForgot, ours.can_be_replayed() && theirs.state != "DEFERRED")
        }
        (Some(ours), Some(theirs))
            if ours.reason.is_none() && theirs.reason().is_some_and(|it| it.can_be_overruled()) =>
        {
            (DifferenceKind::ConsumerForgot, true)
        }
        (Some(ours), Some(theirs)) => {
            let answers_differ = ours.answer.zip(theirs.answer).is_some_and(|(ours, theirs)| ours != theirs);
            let differs = answers_differ || (&ours.state, &ours.reason) != (&theirs.state, &theirs.reason);
            differs.then_some((DifferenceKind::VerdictDiffers, false))?
        }
    };
    Some(Difference {
        peer: peer.clone(),
        id: known.id.clone(),
        kind,
        inception_datum: known.inception_datum,
        at_producer: ours.map(Entry::describe),
        at_consumer: theirs.map(Entry::describe),
        repairable,
    })
}

impl Entry {
    /// Whether the producer ended it by itself. Such a posting is in none of its slices.
    pub fn was_never_sent(&self) -> bool {
        self.reason() == Some(Reason::Cancelled)
    }

    fn is_settled(&self) -> bool {
        matches!(self.state.as_str(), "OK" | "REJECTED")
    }

    fn reason(&self) -> Option<Reason> {
        self.reason.as_deref().map(Reason::from)
    }

    /// A replay would have the handler run for a posting that an operator has ended, or that was turned away unseen.
    fn can_be_replayed(&self) -> bool {
        !matches!(self.reason(), Some(Reason::Abandoned | Reason::IdConflict))
    }

    fn describe(&self) -> String {
        let words = [Some(&self.state), self.reason.as_ref()].into_iter().flatten();
        words.map(|word| crate::text::one_line(word, crate::limits::LABEL)).collect::<Vec<_>>().join("/")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From `TIME DIGEST STATE[/REASON] [ANSWER]`, or `-` for none.
    fn entry(text: &str) -> Option<Entry> {
        let mut words = text.split(' ');
        let inception_datum = Timestamp::from_unix_micros(words.next()?.parse().ok()?);
        let (digest, mut state) = (words.next()?.into(), words.next()?.split('/').map(String::from));
        let answer = words.next().and_then(|answer| answer.parse().ok());
        Some(Entry {
            id: "a".parse().ok()?,
            inception_datum,
            digest,
            state: state.next()?,
            reason: state.next(),
            answer,
        })
    }

    #[test]
    fn each_pair_of_entries_is_judged_as_the_manual_says() {
        for (ours, theirs, expected) in [
            ("9 d OK 1", "9 d OK 1", ""),
            ("9 d OK 1", "9 d OK", ""),
            ("9 d PENDING", "9 d OK 1", ""),
            ("9 d OK 1", "3 d OK 1", ""),
            ("-", "5 d OK 1", ""),
            ("9 e REJECTED/id_conflict", "5 d OK 1", ""),
            ("9 d REJECTED/cancelled", "5 d OK 1", ""),
            ("-", "6 d OK 1", "producer_forgot"),
            ("9 e REJECTED/id_conflict", "6 d OK 1", "content_differs"),
            ("9 d OK 1", "-", "consumer_forgot, repairable"),
            ("9 d OK 1", "9 d PENDING", "consumer_forgot, repairable"),
            ("9 d OK 1", "9 d REJECTED/expired", "consumer_forgot, repairable"),
            ("9 d OK 1", "9 d DEFERRED", "consumer_forgot"),
            ("9 d REJECTED/abandoned", "-", "consumer_forgot"),
            ("9 d OK 1", "9 d OK 2", "verdict_differs"),
            ("9 d REJECTED/recalled", "9 d REJECTED 1", "verdict_differs"),
            ("3 d REJECTED/cancelled", "3 d OK 1", "verdict_differs"),
        ] {
            let pruned_until = Some(Timestamp::from_unix_micros(5));
            let found = judge(&"bank".parse().unwrap(), entry(ours).as_ref(), entry(theirs).as_ref(), pruned_until);
            let found = found.map(|it| format!("{}{}", it.kind, if it.repairable { ", repairable" } else { "" }));
            assert_eq!(found.unwrap_or_default(), expected, "{ours} against {theirs}");
        }
    }
}
