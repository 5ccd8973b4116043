//! Whether an error that is usually the server's fault is, this time, the message's.
//!
//! The server's trouble must cost no attempt, but a message that provokes such an error every time must still end as a
//! dead letter. Only failures after which the server took a write on a new connection are brought here.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use postack_store::{MessageKey, Trouble};

pub(super) struct Blame {
    suspects: HashMap<MessageKey, Suspect>,
    /// How many handlers' transactions have committed.
    commits: u64,
    /// While nothing commits: when the next message is blamed without proof, and how long that will have taken.
    next_trial: Option<(Instant, Duration)>,
    first_wait: Duration,
}

struct Suspect {
    /// When the server was started, and the count of commits, as of its last failure.
    server_started: String,
    commits: u64,
    at: Instant,
    is_blamed: bool,
}

impl Blame {
    const MOST_SUSPECTS: usize = 10_000;
    const LONGEST_WAIT: Duration = Duration::from_secs(300);
    /// Longer than any back-off between two attempts.
    const MEMORY: Duration = Duration::from_secs(900);

    pub(super) fn new(first_wait: Duration) -> Self {
        Self { suspects: HashMap::new(), commits: 0, next_trial: None, first_wait }
    }

    pub(super) fn note_commit(&mut self) {
        (self.commits, self.next_trial) = (self.commits + 1, None);
    }

    /// Whether this failure counts as an attempt. A message's first never does, nor its first since a restart.
    ///
    /// A lack of resources may spare small writes, so there the proof is that another message has committed meanwhile.
    /// If none does, one message at a time is blamed, ever more rarely. A full disk then harms few messages, and
    /// messages that are all at fault still come to an end.
    pub(super) fn is_to_blame(
        &mut self,
        key: &MessageKey,
        trouble: Trouble,
        server_started: String,
        now: Instant,
    ) -> bool {
        let earlier = self.suspects.remove(key).filter(|it| it.server_started == server_started);
        let is_blamed = match (earlier.filter(|it| now - it.at < Self::MEMORY), trouble) {
            (None, _) => false,
            (Some(_), Trouble::Session) => true,
            (Some(earlier), Trouble::Resources) => {
                earlier.is_blamed || earlier.commits < self.commits || self.is_time_for_a_trial(now)
            }
        };
        if self.suspects.len() >= Self::MOST_SUSPECTS {
            self.suspects.retain(|_, it| now - it.at < Self::MEMORY);
        }
        if self.suspects.len() < Self::MOST_SUSPECTS {
            self.suspects.insert(key.clone(), Suspect { server_started, commits: self.commits, at: now, is_blamed });
        }
        is_blamed
    }

    fn is_time_for_a_trial(&mut self, now: Instant) -> bool {
        let (at, wait) = *self.next_trial.get_or_insert((now + self.first_wait, self.first_wait));
        if now >= at {
            let wait = (wait * 2).min(Self::LONGEST_WAIT);
            self.next_trial = Some((now + wait, wait));
        }
        now >= at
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
    fn a_lack_of_resources_is_blamed_on_a_message_once_another_has_committed() {
        let (mut blame, now) = (Blame::new(10 * SECOND), Instant::now());
        assert!((0..5).all(|_| !blame.is_to_blame(&key(1), Trouble::Resources, String::new(), now)));
        blame.note_commit();
        assert!(blame.is_to_blame(&key(1), Trouble::Resources, String::new(), now));
    }

    #[test]
    fn an_hour_of_a_full_disk_harms_few_of_many_messages() {
        let (mut blame, began) = (Blame::new(10 * SECOND), Instant::now());
        let mut blamed = std::collections::HashSet::new();
        for (second, id) in (0..3600).flat_map(|second| (0..100).map(move |id| (second, id))) {
            if blame.is_to_blame(&key(id), Trouble::Resources, String::new(), began + second * SECOND) {
                blamed.insert(id);
            }
        }
        assert_eq!(blamed.len(), 15);
    }
}
