//! Whether an error that is usually the server's fault is, this time, the message's.
//!
//! The server's trouble must cost no attempt, but a message that provokes such an error every time must still end as a
//! dead letter. Only failures after which the server took a write on a new connection are brought here.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use postack_store::{MessageKey, Trouble};

pub(super) struct Blame {
    failed: HashMap<MessageKey, Failed>,
    shortage: Option<Shortage>,
    first_wait: Duration,
}

struct Failed {
    /// When the server was started, as of its last failure.
    server_started: String,
    at: Instant,
    is_blamed: bool,
}

/// A time in which messages keep failing for lack of resources, and are not blamed.
struct Shortage {
    /// Those messages, and how many others have been handled meanwhile.
    failing: HashSet<MessageKey>,
    handled: usize,
    last_failure: Instant,
    /// When the next message is blamed without proof, and how long that will have taken.
    next_trial: (Instant, Duration),
}

impl Blame {
    const MOST_KEPT: usize = 10_000;
    const LONGEST_WAIT: Duration = Duration::from_secs(300);
    /// Longer than any back-off between two attempts.
    const MEMORY: Duration = Duration::from_secs(900);
    /// A shortage without a failure for this long is over: other instances have taken its messages.
    const CALM: Duration = Duration::from_secs(10);

    pub(super) fn new(first_wait: Duration) -> Self {
        Self { failed: HashMap::new(), shortage: None, first_wait }
    }

    pub(super) fn note_commit<'a>(&mut self, keys: impl Iterator<Item = &'a MessageKey>) {
        let Some(shortage) = &mut self.shortage else { return };
        for key in keys {
            shortage.failing.remove(key);
            shortage.handled += 1;
        }
    }

    /// Whether messages are failing that may not be at fault.
    pub(super) fn is_in_doubt(&mut self, now: Instant) -> bool {
        self.shortage.take_if(|it| it.failing.is_empty() || now - it.last_failure > Self::CALM);
        self.shortage.is_some()
    }

    /// Whether this failure counts as an attempt. A message's first never does, nor its first since a restart.
    ///
    /// A lack of resources may spare small writes, and handlers that write nothing. So there the proof is that most
    /// messages get through. Without it, one message at a time is blamed, ever more rarely. A full disk then harms few
    /// messages, and messages that are all at fault still come to an end.
    pub(super) fn is_to_blame(
        &mut self,
        key: &MessageKey,
        trouble: Trouble,
        server_started: String,
        now: Instant,
    ) -> bool {
        let earlier =
            self.failed.remove(key).filter(|it| it.server_started == server_started && now - it.at < Self::MEMORY);
        let is_blamed = match (earlier, trouble) {
            (Some(Failed { is_blamed: true, .. }), _) => true,
            (earlier, Trouble::Session) => earlier.is_some(),
            (earlier, Trouble::Resources) => self.judge_in_shortage(key, earlier.is_some(), now),
        };
        if self.failed.len() >= Self::MOST_KEPT {
            self.failed.retain(|_, it| now - it.at < Self::MEMORY);
        }
        if self.failed.len() < Self::MOST_KEPT {
            self.failed.insert(key.clone(), Failed { server_started, at: now, is_blamed });
        }
        is_blamed
    }

    fn judge_in_shortage(&mut self, key: &MessageKey, has_failed_before: bool, now: Instant) -> bool {
        self.is_in_doubt(now);
        let next_trial = (now + self.first_wait, self.first_wait);
        let shortage = self.shortage.get_or_insert_with(|| Shortage {
            failing: HashSet::new(),
            handled: 0,
            last_failure: now,
            next_trial,
        });
        shortage.last_failure = now;
        if shortage.failing.len() < Self::MOST_KEPT {
            shortage.failing.insert(key.clone());
        }
        let (is_proved, (trial_at, wait)) = (shortage.handled > shortage.failing.len(), shortage.next_trial);
        if !has_failed_before || !(is_proved || now >= trial_at) {
            return false;
        }
        if !is_proved {
            let wait = Self::LONGEST_WAIT.min(wait * 2);
            shortage.next_trial = (now + wait, wait);
        }
        shortage.failing.remove(key);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn key(id: usize) -> MessageKey {
        MessageKey { id: id.to_string().parse().unwrap(), peer: "shop".parse().unwrap() }
    }

    #[test]
    fn only_a_second_failure_on_the_same_server_is_blamed() {
        let (mut blame, now) = (Blame::new(10 * SECOND), Instant::now());
        let verdicts =
            ["monday", "tuesday", "tuesday"].map(|it| blame.is_to_blame(&key(1), Trouble::Session, it.into(), now));
        assert_eq!(verdicts, [false, false, true]);
    }

    #[test]
    fn a_lack_of_resources_is_blamed_on_a_message_only_if_most_others_get_through() {
        let (mut blame, now) = (Blame::new(10 * SECOND), Instant::now());
        let fail_all =
            |blame: &mut Blame| (1..=5).any(|id| blame.is_to_blame(&key(id), Trouble::Resources, String::new(), now));
        assert!(!fail_all(&mut blame));
        blame.note_commit([6, 7].map(key).iter());
        assert!(!fail_all(&mut blame) && blame.is_in_doubt(now));
        blame.note_commit([8, 9, 10, 11].map(key).iter());
        assert!(blame.is_to_blame(&key(1), Trouble::Resources, String::new(), now));
    }

    #[test]
    fn an_hour_of_a_full_disk_harms_few_of_many_messages() {
        let (mut blame, began) = (Blame::new(10 * SECOND), Instant::now());
        let mut blamed = HashSet::new();
        for (second, id) in (0..3600).flat_map(|second| (0..100).map(move |id| (second, id))) {
            if blame.is_to_blame(&key(id), Trouble::Resources, String::new(), began + second * SECOND) {
                blamed.insert(id);
            }
        }
        assert_eq!(blamed.len(), 15);
    }
}
