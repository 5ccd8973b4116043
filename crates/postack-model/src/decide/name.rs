//! One name, one database: whether an instance may work under its name, given what others under that name say.
//!
//! An instance that speaks has just written the time into its database. Whoever cannot find that time in their own has
//! another database, even if it is a copy. A failover can look the same for a moment, so a stranger is asked once more.

use std::{collections::BTreeSet, fmt, str::FromStr, time::Duration};

use crate::{Invalid, Timestamp};

/// An instance's claim to the name. The lower one wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// Its database has worked under the name since then.
    Holder(Timestamp),
    /// It started then, and is listening for others.
    Newcomer(Timestamp),
    /// It waits for another database to go.
    Refused,
}

/// What an instance tells the others under its name. As text it is one token of a subject.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcement {
    /// Its id.
    pub instance: String,
    /// The time that it has just written.
    pub seen_at: Timestamp,
    /// Its claim.
    pub rank: Rank,
    /// Whether and why it speaks out of turn.
    pub occasion: Call,
}

/// Why an instance speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// It does so every few seconds.
    Routine,
    /// It wants all others to answer with this number.
    Asks(u32),
    /// It answers.
    Answers(u32),
}

/// One instance's view of who has the name.
#[derive(Debug)]
pub struct Standing {
    instance: String,
    rank: Rank,
    /// Those whose time was missing in the last round.
    suspects: BTreeSet<String>,
    /// How long it has listened without hearing the database that it waits for, and how long it must.
    quiet: Duration,
    patience: Duration,
}

impl Standing {
    /// For an instance that starts `now`. If it is refused, it takes the name after `patience` of silence.
    pub fn new(instance: &str, now: Timestamp, patience: Duration) -> Self {
        let (instance, suspects) = (instance.to_owned(), BTreeSet::new());
        Self { instance, rank: Rank::Newcomer(now), suspects, quiet: Duration::ZERO, patience }
    }

    /// Its claim.
    pub fn rank(&self) -> Rank {
        self.rank
    }

    /// Those that the next round must ask again.
    pub fn suspects(&self) -> &BTreeSet<String> {
        &self.suspects
    }

    /// It has been unable to speak for long, so another database may have taken the name since.
    pub fn note_absence(&mut self, now: Timestamp) {
        if let Rank::Holder(since) = &mut self.rank {
            *since = now;
        }
    }

    /// Ends a round in which it `listened` for so long, and heard `friends` on its own database and `strangers`. If it
    /// asked, `call` is what an answer carries. Returns the strangers that are now known to be on another database.
    pub fn end_round<'a>(
        &mut self,
        (friends, strangers): (&[Announcement], &'a [Announcement]),
        call: Call,
        listened: Duration,
        now: Timestamp,
    ) -> Vec<&'a Announcement> {
        let is_proved = |it: &&Announcement| {
            matches!(call, Call::Answers(_)) && it.occasion == call && self.suspects.contains(&it.instance)
        };
        let (rivals, doubtful): (Vec<_>, Vec<_>) = strangers.iter().partition(is_proved);
        self.suspects = doubtful.iter().map(|it| it.instance.clone()).collect();

        let has_claim = |it: &Announcement| it.rank != Rank::Refused;
        self.quiet = if strangers.iter().any(has_claim) { Duration::ZERO } else { self.quiet + listened };
        let is_clear = match self.rank {
            Rank::Holder(_) => true,
            Rank::Newcomer(_) => !doubtful.iter().any(|it| has_claim(it)),
            Rank::Refused => self.quiet >= self.patience,
        };
        let best = friends.iter().map(|it| it.rank).fold(self.rank, Rank::min);
        if rivals.iter().any(|it| has_claim(it) && (it.rank, &it.instance) < (best, &self.instance)) {
            self.rank = Rank::Refused;
        } else if is_clear {
            self.rank = best.min(Rank::Holder(now));
        }
        rivals
    }
}

impl fmt::Display for Announcement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rank, since) = match self.rank {
            Rank::Holder(since) => ("holder", since.unix_micros()),
            Rank::Newcomer(since) => ("newcomer", since.unix_micros()),
            Rank::Refused => ("refused", 0),
        };
        let (call, number) = match self.occasion {
            Call::Routine => ("routine", 0),
            Call::Asks(number) => ("asks", number),
            Call::Answers(number) => ("answers", number),
        };
        write!(f, "{}_{}_{rank}_{since}_{call}_{number}", self.instance, self.seen_at.unix_micros())
    }
}

/// A later version may add words at the end.
impl FromStr for Announcement {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let read = || {
            let [instance, seen_at, rank, since, call, number, ..] = text.split('_').collect::<Vec<_>>()[..] else {
                return None;
            };
            let time = |micros: &str| micros.parse().ok().map(Timestamp::from_unix_micros);
            let rank = match rank {
                "holder" => Rank::Holder(time(since)?),
                "newcomer" => Rank::Newcomer(time(since)?),
                _ => Rank::Refused,
            };
            let occasion = match call {
                "asks" => Call::Asks(number.parse().ok()?),
                "answers" => Call::Answers(number.parse().ok()?),
                _ => Call::Routine,
            };
            let is_id = instance.bytes().all(|byte| byte.is_ascii_alphanumeric());
            Some(Self { instance: is_id.then(|| instance.into())?, seen_at: time(seen_at)?, rank, occasion })
        };
        read().ok_or_else(|| Invalid("this is no announcement".into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const ANSWER: Call = Call::Answers(7);

    fn at(micros: i64) -> Timestamp {
        Timestamp::from_unix_micros(micros)
    }

    /// The instance `b` starts at 5, and has a round with each of these strangers, or none. Returns its rank after each.
    fn ranks<const N: usize>(strangers: [Option<Rank>; N]) -> [Rank; N] {
        let mut standing = Standing::new("b", at(5), 2 * SECOND);
        strangers.map(|rank| {
            let heard = rank.map(|rank| Announcement { instance: "a".into(), seen_at: at(0), rank, occasion: ANSWER });
            assert_eq!(heard.as_ref().map(|it| it.to_string().parse().unwrap()), heard);
            standing.end_round((&[], heard.as_slice()), ANSWER, SECOND, at(9));
            standing.rank()
        })
    }

    #[test]
    fn a_newcomer_waits_for_a_holder_on_another_database_until_that_is_gone() {
        let (holder, new, ours) = (Some(Rank::Holder(at(99))), Rank::Newcomer(at(5)), Rank::Holder(at(9)));
        let refused = Rank::Refused;
        assert_eq!(ranks([holder, holder, None, holder, None, None]), [new, refused, refused, refused, refused, ours]);
    }

    #[test]
    fn one_missing_time_proves_nothing_and_one_that_waits_keeps_nobody_out() {
        assert_eq!(ranks([Some(Rank::Holder(at(1))), None])[1], Rank::Holder(at(9)));
        assert_eq!(ranks([Some(Rank::Refused); 2]), [Rank::Holder(at(9)); 2]);
    }

    #[test]
    fn of_two_holders_or_two_newcomers_the_earlier_wins() {
        for (theirs, expected) in [(1, Rank::Refused), (99, Rank::Holder(at(9)))] {
            let (holder, newcomer) = (Some(Rank::Holder(at(theirs))), Some(Rank::Newcomer(at(theirs))));
            assert_eq!(ranks([None, holder, holder])[2], expected);
            assert_eq!(ranks([newcomer, newcomer])[1], expected);
        }
    }
}
