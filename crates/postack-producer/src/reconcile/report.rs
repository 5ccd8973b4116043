//! What to compare, and what came of it.

use postack_model::{
    Participant, Timestamp,
    agreement::{Difference, DifferenceKind},
};
use serde::Serialize;

/// What `Admin::reconcile` is to compare, and whether to repair.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Reconcile {
    pub(super) peer: Option<Participant>,
    pub(super) since: Option<Timestamp>,
    pub(super) repair: bool,
}

/// What a comparison with one consumer has found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Reconciliation {
    /// The consumer.
    pub peer: Participant,
    /// Whether the two sides agree. After a repair, whether they agree now.
    pub outcome: Outcome,
    /// Why it could not tell.
    pub error: Option<String>,
    /// It compared what was posted or settled from this time on. None stands for everything.
    pub since: Option<Timestamp>,
    /// It compared what was posted before this time.
    pub until: Timestamp,
    /// The producer may have pruned what was posted up to this time, so only its own postings were compared there.
    pub pruned_until: Option<Timestamp>,
    /// How many of the producer's settled postings it compared.
    pub compared: u64,
    /// How many postings the consumer had forgotten.
    pub consumer_forgot: u64,
    /// How many the producer had forgotten.
    pub producer_forgot: u64,
    /// How many have other content on the two sides.
    pub content_differs: u64,
    /// How many have another verdict or answer.
    pub verdict_differs: u64,
    /// How many it replayed.
    pub replayed: u64,
    /// The bytes of its questions and their replies.
    pub bytes: u64,
    /// The first 10,000 differences.
    pub differences: Vec<Difference>,
    /// After a repair, as many of those that it has left.
    pub left: Vec<Difference>,
    /// When the first and the last of all that differ were posted.
    #[serde(skip)]
    pub(super) differing: Option<(Timestamp, Timestamp)>,
}

/// Whether two sides hold the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// They do.
    Agree,
    /// They do not.
    Differ,
    /// It could not tell.
    Unknown,
}

/// How far a comparison has got.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// The consumer.
    pub peer: &'a Participant,
    /// How many postings have been compared so far.
    pub compared: u64,
    /// The differences that were found since the last time. In this way all are named, however many.
    pub found: &'a [Difference],
}

impl Reconcile {
    /// Everything, with every consumer, and no repair.
    pub fn all() -> Self {
        Self::default()
    }

    /// Only with this consumer.
    pub fn peer(self, peer: Participant) -> Self {
        Self { peer: Some(peer), ..self }
    }

    /// Only what was posted or settled from this time on.
    pub fn since(self, time: impl Into<Timestamp>) -> Self {
        Self { since: Some(time.into()), ..self }
    }

    /// Replays what the consumer has forgotten, waits for its answers, and compares again. What still differs then becomes
    /// an issue.
    pub fn repair(self, repair: bool) -> Self {
        Self { repair, ..self }
    }
}

impl Reconciliation {
    /// How many differences it holds at most.
    pub(super) const MOST_NAMED: usize = 10_000;

    pub(super) fn new(
        peer: &Participant,
        since: Option<Timestamp>,
        until: Timestamp,
        pruned_until: Option<Timestamp>,
    ) -> Self {
        Self {
            peer: peer.clone(),
            outcome: Outcome::Agree,
            error: None,
            since,
            until,
            pruned_until,
            compared: 0,
            consumer_forgot: 0,
            producer_forgot: 0,
            content_differs: 0,
            verdict_differs: 0,
            replayed: 0,
            bytes: 0,
            differences: Vec::new(),
            left: Vec::new(),
            differing: None,
        }
    }

    pub(super) fn add(&mut self, found: Vec<Difference>) {
        for difference in found {
            let at = difference.inception_datum;
            let (first, last) = self.differing.unwrap_or((at, at));
            (self.outcome, self.differing) = (Outcome::Differ, Some((first.min(at), last.max(at))));
            *match difference.kind {
                DifferenceKind::ConsumerForgot => &mut self.consumer_forgot,
                DifferenceKind::ProducerForgot => &mut self.producer_forgot,
                DifferenceKind::ContentDiffers => &mut self.content_differs,
                _ => &mut self.verdict_differs,
            } += 1;
            if self.differences.len() < Self::MOST_NAMED {
                self.differences.push(difference);
            }
        }
    }
}
