//! When to try again, and when to stop.

use std::time::Duration;

use crate::Timestamp;

/// The limits on trying.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Policy {
    /// The first delay. Each further one doubles, up to [`Policy::LONGEST_DELAY`].
    pub retry_base: Duration,
    /// Retries of a publish, before a dead letter.
    pub max_retries: u32,
    /// Attempts of a handler, before a dead letter.
    pub max_attempts: u32,
}

/// How a handler has fared with a message so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tries {
    /// Attempts that counted against it.
    pub attempts: u32,
    /// Leases on it that ran out, because their holder died or froze.
    pub lapses: u32,
    /// No attempt may begin from then on.
    pub deadline: Option<Timestamp>,
    /// Whether an attempt has begun that may have had an effect outside the database.
    pub began_outside: bool,
}

/// What to do with a message that has been claimed for its handler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BeforeAttempt {
    /// Run the handler.
    Run,
    /// It may be what kills its instances. Count the attempt first, and run no other suspect beside it.
    RunAlone,
    /// Reject it as `expired`.
    Expire,
    /// Make it a dead letter, for this cause.
    GiveUp(&'static str),
}

/// What follows a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AfterFailure {
    /// Try again after this long.
    Retry(Duration),
    /// The retry would begin too late: the deadline counts as reached.
    TooLate,
    /// Make it a dead letter.
    GiveUp,
}

/// Why the broker did not take a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Refusal {
    /// It is down, or its stream is missing.
    Down,
    /// It has no room on this subject, or does not let us publish there.
    Blocked,
    /// It can never take this message.
    Never,
    /// Anything else.
    Other,
}

impl Policy {
    /// Where doubling stops, unless the base is longer.
    pub const LONGEST_DELAY: Duration = Duration::from_secs(300);
    /// The longest wait before a broker that was down or full is tried again.
    pub const LONGEST_PAUSE: Duration = Duration::from_secs(1);
    /// The longest that a handler can put a message off at one time. The SQL function `snooze` has the same limit.
    pub const LONGEST_SNOOZE: Duration = Duration::from_secs(366 * 86_400);
    /// One lapse is bad luck, shared with everything else in hand. This many make a message a suspect.
    pub const SUSPECT_LAPSES: u32 = 2;

    /// Decides whether the handler may run now.
    pub fn before_attempt(&self, tries: Tries, now: Timestamp) -> BeforeAttempt {
        match tries.deadline {
            Some(deadline) if deadline <= now && tries.began_outside => {
                BeforeAttempt::GiveUp("it expired after an attempt outside the database, whose effect is unknown")
            }
            Some(deadline) if deadline <= now => BeforeAttempt::Expire,
            _ if tries.lapses < Self::SUSPECT_LAPSES => BeforeAttempt::Run,
            _ if tries.attempts < self.suspects_attempts() => BeforeAttempt::RunAlone,
            _ => BeforeAttempt::GiveUp("its instance died or froze during every attempt"),
        }
    }

    /// How many attempts a suspect gets if its instance dies in each. The first has company, so it is never the last.
    pub fn suspects_attempts(&self) -> u32 {
        self.max_attempts.max(2)
    }

    /// Decides what follows a failed attempt, which `tries` does not count yet. The delay is `least` or longer.
    /// `jitter` is from 0 to 1.
    pub fn after_attempt(&self, tries: Tries, now: Timestamp, least: Duration, jitter: f64) -> AfterFailure {
        let delay = self.delay(tries.attempts, jitter).max(least);
        if tries.attempts.saturating_add(1) >= self.max_attempts {
            AfterFailure::GiveUp
        } else if tries.deadline.is_some_and(|deadline| deadline <= now + delay) {
            AfterFailure::TooLate
        } else {
            AfterFailure::Retry(delay)
        }
    }

    /// Decides what follows a refused publish: the new retry count, and the delay unless it is a dead letter.
    pub fn after_refusal(&self, refusal: Refusal, retry_count: u32, jitter: f64) -> (u32, Option<Duration>) {
        match refusal {
            Refusal::Down | Refusal::Blocked => (retry_count, Some(self.delay(0, jitter).min(Self::LONGEST_PAUSE))),
            Refusal::Other if retry_count < self.max_retries => {
                (retry_count + 1, Some(self.delay(retry_count, jitter)))
            }
            Refusal::Other | Refusal::Never => (retry_count, None),
        }
    }

    /// Between half and all of the doubled base. The SQL function `fail` computes the same.
    fn delay(&self, earlier_failures: u32, jitter: f64) -> Duration {
        doubled(self.retry_base, earlier_failures, Self::LONGEST_DELAY).mul_f64(0.5 + jitter.clamp(0.0, 1.0) / 2.0)
    }
}

/// How long a posting that was replayed `replays` times waits for its result: `replay_after`, doubled up to 16 times
/// as long.
pub fn replay_delay(replay_after: Duration, replays: u32) -> Duration {
    doubled(replay_after, replays, replay_after.saturating_mul(16))
}

fn doubled(base: Duration, times: u32, cap: Duration) -> Duration {
    base.saturating_mul(1 << times.min(31)).min(cap.max(base))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const POLICY: Policy = Policy { retry_base: SECOND, max_retries: 2, max_attempts: 3 };

    #[test]
    fn delays_double_with_jitter_up_to_the_cap() {
        assert_eq!([0, 1, 2, 40].map(|n| POLICY.delay(n, 1.0).as_secs()), [1, 2, 4, 300]);
        assert_eq!(POLICY.delay(2, 0.0), 2 * SECOND);
        assert_eq!([0, 1, 4, 99].map(|n| replay_delay(30 * SECOND, n).as_secs()), [30, 60, 480, 480]);
    }

    #[test]
    fn a_broker_that_is_down_or_full_uses_up_no_retries() {
        assert_eq!(POLICY.after_refusal(Refusal::Down, 2, 1.0), (2, Some(SECOND)));
        assert_eq!(POLICY.after_refusal(Refusal::Blocked, 2, 1.0), (2, Some(SECOND)));
        assert_eq!(POLICY.after_refusal(Refusal::Other, 1, 1.0), (2, Some(2 * SECOND)));
        assert_eq!(POLICY.after_refusal(Refusal::Other, 2, 1.0), (2, None));
        assert_eq!(POLICY.after_refusal(Refusal::Never, 0, 1.0), (0, None));
    }

    #[test]
    fn a_retry_that_would_begin_after_the_deadline_is_too_late() {
        let now = Timestamp::from_unix_micros(0);
        let tries = |attempts| Tries { attempts, deadline: Some(now + SECOND * 3 / 2), ..Tries::default() };
        assert_eq!(POLICY.after_attempt(tries(0), now, Duration::ZERO, 1.0), AfterFailure::Retry(SECOND));
        assert_eq!(POLICY.after_attempt(tries(0), now, 2 * SECOND, 1.0), AfterFailure::TooLate);
        assert_eq!(POLICY.after_attempt(tries(1), now, Duration::ZERO, 1.0), AfterFailure::TooLate);
        assert_eq!(POLICY.after_attempt(tries(2), now, Duration::ZERO, 1.0), AfterFailure::GiveUp);
    }
}
