//! Which postings to replay, so that none is stranded and no backlog is fed.

use crate::Timestamp;

/// What the broker says of a stream, and of one subject in it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct StreamView {
    /// Differs between two lives of the stream, if postack created it.
    pub mark: Option<String>,
    /// Differs between two lives of the stream. On some servers it also changes with a restart.
    pub created: String,
    /// When its oldest message came, unless it is empty.
    pub oldest: Option<Timestamp>,
    /// Whether that was before `created`.
    pub holds_older: bool,
    /// The position of its oldest message.
    pub first: u64,
    /// The position of the last message that it took.
    pub last: u64,
    /// Whether it holds any message on the subject.
    pub holds_subject: bool,
    /// The durable that reads the subject, if we may ask.
    pub durable: Option<DurableView>,
}

/// What the broker says of a durable.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct DurableView {
    /// Differs between two lives of the durable. Empty while there is none, and so nothing is delivered.
    pub created: String,
    /// Every message of its own up to this position is acked.
    pub ack_floor: u64,
    /// How many deliveries it has made.
    pub deliveries: u64,
    /// How many messages it has yet to deliver for the first time.
    pub undelivered: u64,
}

/// What the broker has acknowledged to us between two looks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Published {
    /// The highest position in the stream.
    pub highest: u64,
    /// How many messages on the subject.
    pub messages: u64,
}

/// How the broker lost messages that it had acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Loss {
    /// The stream is a new one.
    Wiped,
    /// The stream ends before a position that it once gave out.
    RolledBack,
    /// Messages went without being delivered.
    Purged,
}

/// How far the postings to one consumer are known to have left the broker.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Watermark {
    /// By the broker's word: all up to this position.
    pub position: u64,
    /// By a probe's answer, which outranks the broker's word: all claimed before this time.
    pub passed_at: Option<Timestamp>,
}

/// The latest copy of a posting that the broker acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LastCopy {
    /// Its position in the stream.
    pub position: u64,
    /// When the relay claimed it, which is before the broker took it.
    pub claimed_at: Timestamp,
    /// Whether it is a replay, and not the original.
    pub is_replay: bool,
}

/// Why a replay is being considered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Occasion {
    /// An instance started at this time.
    StartUp(Timestamp),
    /// The broker was found at this time to have lost data.
    Loss(Timestamp),
    /// The result is overdue.
    Overdue,
    /// It is the oldest overdue posting to its consumer, and this period has had no probe yet.
    Probe,
}

/// A posting that waits in its consumer's inbox is replayed only as a probe, until it has been overdue for this many
/// periods.
pub const HELD_PERIODS: u32 = 120;

/// The same for a posting that is deferred, which may rightly stay so for weeks.
pub const DEFERRED_PERIODS: u32 = 24 * HELD_PERIODS;

impl Occasion {
    /// The reason, for the audit trail.
    pub fn why(self) -> &'static str {
        match self {
            Self::StartUp(_) => "an instance started",
            Self::Loss(_) => "the broker lost data",
            Self::Overdue => "the result is overdue",
            Self::Probe => "the result is overdue (a probe)",
        }
    }
}

impl StreamView {
    /// The position up to which the subject's messages have left the stream.
    pub fn left_up_to(&self) -> u64 {
        if !self.holds_subject {
            return self.last;
        }
        // A durable that is ahead of its stream knows nothing about what the stream holds now.
        let floor = self.durable.as_ref().map(|durable| durable.ack_floor).filter(|&floor| floor <= self.last);
        self.first.saturating_sub(1).max(floor.unwrap_or(0))
    }
}

/// Compares two looks at a stream, between which we `published`.
pub fn loss(before: &StreamView, published: Published, now: &StreamView) -> Option<Loss> {
    if is_new_stream(before, now) {
        return Some(Loss::Wiped);
    }
    if now.last < before.last.max(published.highest) {
        return Some(Loss::RolledBack);
    }
    // A message leaves a durable's count of undelivered ones by being delivered, or by being lost.
    let supply = |durable: &DurableView| durable.deliveries + durable.undelivered;
    let (old, new) = (before.durable.as_ref()?, now.durable.as_ref()?);
    let comparable = old.created == new.created || old.created.is_empty();
    (comparable && supply(new) < supply(old) + published.messages).then_some(Loss::Purged)
}

/// Without marks to go by, another `created` means a new stream unless something shows that the old one lives on.
fn is_new_stream(before: &StreamView, now: &StreamView) -> bool {
    match (&before.mark, &now.mark) {
        (Some(old), Some(new)) => old != new,
        _ if now.created == before.created => false,
        (None, None) => {
            let durable = |view: &StreamView| view.durable.clone().map(|it| it.created).filter(|it| !it.is_empty());
            let has_same_durable = durable(before).is_some() && durable(before) == durable(now);
            let has_same_messages = now.holds_older || now.oldest.is_none() || now.oldest == before.oldest;
            !(has_same_durable || (now.last >= before.last.max(1) && has_same_messages))
        }
        _ => true,
    }
}

/// Whether to publish again a pending posting whose latest copy is `copy`.
pub fn should_replay(occasion: Occasion, copy: LastCopy, left: Watermark) -> bool {
    let still_waiting = copy.position > left.position && left.passed_at.is_none_or(|passed| copy.claimed_at >= passed);
    match occasion {
        Occasion::StartUp(at) => copy.claimed_at < at && !(copy.is_replay && still_waiting),
        Occasion::Loss(at) => copy.claimed_at < at,
        Occasion::Overdue => !still_waiting,
        Occasion::Probe => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(micros: i64) -> Timestamp {
        Timestamp::from_unix_micros(micros)
    }

    fn view(last: u64, deliveries: u64, undelivered: u64) -> StreamView {
        let durable = DurableView { ack_floor: deliveries, deliveries, undelivered, ..DurableView::default() };
        StreamView { first: 1, last, holds_subject: undelivered > 0, durable: Some(durable), ..StreamView::default() }
    }

    #[test]
    fn a_copy_that_still_waits_is_replayed_only_as_a_probe_or_once_at_start_up() {
        let original = LastCopy { position: 7, claimed_at: at(10), is_replay: false };
        let replay = LastCopy { is_replay: true, ..original };
        let left = Watermark { position: 6, passed_at: Some(at(10)) };
        assert!(!should_replay(Occasion::Overdue, original, left));
        assert!(should_replay(Occasion::Probe, replay, left));
        assert!(should_replay(Occasion::StartUp(at(11)), original, left));
        assert!(!should_replay(Occasion::StartUp(at(11)), replay, left));
        assert!(should_replay(Occasion::Loss(at(11)), replay, left));
        assert!(should_replay(Occasion::Overdue, replay, Watermark { position: 7, ..left }));
        assert!(should_replay(Occasion::Overdue, replay, Watermark { passed_at: Some(at(11)), ..left }));
    }

    #[test]
    fn consuming_is_no_loss_but_wiping_purging_and_rolling_back_are() {
        let before = view(10, 4, 6);
        let two = Published { highest: 12, messages: 2 };
        assert_eq!(loss(&before, two, &view(12, 12, 0)), None);
        assert_eq!(loss(&before, two, &view(12, 10, 0)), Some(Loss::Purged));
        assert_eq!(loss(&before, two, &view(11, 4, 7)), Some(Loss::RolledBack));
        assert_eq!(loss(&before, two, &StreamView { created: "later".into(), ..view(0, 0, 0) }), Some(Loss::Wiped));
    }

    #[test]
    fn another_time_of_creation_is_no_loss_if_the_stream_shows_that_it_is_the_same() {
        let before = StreamView { created: "monday".into(), oldest: Some(at(1)), ..view(10, 4, 6) };
        let restarted = StreamView { created: "tuesday".into(), ..before.clone() };
        let refilled = StreamView { oldest: Some(at(2)), ..restarted.clone() };
        let marked = |mark: &str, view: &StreamView| StreamView { mark: Some(mark.into()), ..view.clone() };
        let lost = |before: &StreamView, now: &StreamView| loss(before, Published::default(), now);
        assert_eq!(lost(&before, &restarted), None);
        assert_eq!(lost(&before, &refilled), Some(Loss::Wiped));
        assert_eq!(lost(&before, &StreamView { holds_older: true, ..refilled.clone() }), None);
        assert_eq!(lost(&marked("a", &before), &marked("a", &refilled)), None);
        assert_eq!(lost(&marked("a", &before), &marked("b", &before)), Some(Loss::Wiped));
    }

    #[test]
    fn the_floor_of_a_durable_ahead_of_its_stream_is_not_believed() {
        assert_eq!(view(10, 4, 6).left_up_to(), 4);
        assert_eq!(view(10, 40, 6).left_up_to(), 0);
        assert_eq!(view(10, 4, 0).left_up_to(), 10);
    }
}
