//! What an operator says to hold postings back.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Serialize, Serializer};

use crate::{Invalid, Participant, Side, names::check_label, text::one_line};

/// Which postings a pause or a limit is for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Scope {
    side: Option<Side>,
    peer: Option<Participant>,
    message_type: Option<String>,
}

/// How much a consumer's handlers may do, across all instances and workers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Limit {
    at_once: Option<u32>,
    rate: Option<Rate>,
}

/// So many a second, a minute or an hour. Its text is `10/s`, `10/m` or `10/h`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    count: u32,
    unit: (&'static str, u64),
}

impl Scope {
    /// All postings, on both sides.
    pub fn all() -> Self {
        Self::default()
    }

    /// Only those of this side. A limit is always for the inbox.
    pub fn side(self, side: Side) -> Self {
        Self { side: Some(side), ..self }
    }

    /// Only those to or from this participant.
    pub fn peer(self, peer: Participant) -> Self {
        Self { peer: Some(peer), ..self }
    }

    /// Only those of this `type`.
    pub fn message_type(self, message_type: impl Into<String>) -> Self {
        Self { message_type: Some(message_type.into()), ..self }
    }

    /// Its side, and its peer and type as they are stored: empty for any.
    #[doc(hidden)]
    pub fn checked(&self) -> Result<(Option<Side>, &str, &str), Invalid> {
        let message_type = self.message_type.as_deref();
        message_type.map(|name| check_label("type", name)).transpose()?;
        Ok((self.side, self.peer.as_ref().map_or("", Participant::as_str), message_type.unwrap_or_default()))
    }
}

impl Limit {
    /// The largest number in a limit.
    #[doc(hidden)]
    pub const MAX: u32 = 1_000_000;

    /// A limit with no bound yet. Give it one or both.
    pub fn new() -> Self {
        Self::default()
    }

    /// At most this many postings are being handled at any time.
    pub fn at_once(self, postings: u32) -> Self {
        Self { at_once: Some(postings), ..self }
    }

    /// Attempts begin at this rate at most, evenly spread.
    pub fn rate(self, rate: Rate) -> Self {
        Self { rate: Some(rate), ..self }
    }

    /// Its two bounds.
    #[doc(hidden)]
    pub fn checked(self) -> Result<(Option<u32>, Option<Rate>), Invalid> {
        if self == Self::new() {
            return Err(Invalid("a limit needs a number at once, a rate, or both".into()));
        }
        self.at_once.map(|count| check_count("the number at once", count.into())).transpose()?;
        self.rate.map(|rate| check_count("the rate", rate.count.into())).transpose()?;
        Ok((self.at_once, self.rate))
    }

    /// A number at once, from a text or a number that may be anything.
    #[doc(hidden)]
    pub fn parse_at_once(text: &str) -> Result<u32, Invalid> {
        let unreadable = || Invalid(format!("the number at once is \"{}\": use a whole number", one_line(text, 80)));
        check_count("the number at once", text.parse().map_err(|_| unreadable())?)
    }
}

impl Rate {
    const UNITS: [(&'static str, u64); 3] = [("s", 1), ("m", 60), ("h", 3600)];

    /// `count` a second.
    pub fn per_second(count: u32) -> Self {
        Self { count, unit: Self::UNITS[0] }
    }

    /// `count` a minute.
    pub fn per_minute(count: u32) -> Self {
        Self { count, unit: Self::UNITS[1] }
    }

    /// `count` an hour.
    pub fn per_hour(count: u32) -> Self {
        Self { count, unit: Self::UNITS[2] }
    }

    /// How many in each [`period`](Self::period).
    pub fn count(self) -> u32 {
        self.count
    }

    /// A second, a minute or an hour.
    pub fn period(self) -> Duration {
        Duration::from_secs(self.unit.1)
    }
}

impl FromStr for Rate {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parts = text.split_once('/').and_then(|(count, unit)| {
            Some((count.parse().ok()?, Self::UNITS.into_iter().find(|(name, _)| *name == unit)?))
        });
        let (count, unit) = parts.ok_or_else(|| {
            Invalid(format!(
                "\"{}\" is not a rate: use a whole number and /s, /m or /h, as in 10/s",
                one_line(text, 80)
            ))
        })?;
        Ok(Self { count: check_count("the rate", count)?, unit })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.count, self.unit.0)
    }
}

impl Serialize for Rate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

fn check_count(what: &str, count: i128) -> Result<u32, Invalid> {
    let hint = if count == 0 { ", or pause instead" } else { "" };
    let allowed = u32::try_from(count).ok().filter(|count| (1..=Limit::MAX).contains(count));
    allowed.ok_or_else(|| Invalid(format!("{what} is {count}: use 1 to {}{hint}", Limit::MAX)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_reads_back_as_it_was_written_and_a_bad_one_says_why() {
        assert_eq!("90/m".parse(), Ok(Rate::per_minute(90)));
        assert_eq!(Rate::per_hour(7).to_string(), "7/h");
        for (text, why) in [("0/s", "or pause"), ("-1/s", "is -1"), ("1.5/s", "whole"), ("10", "/s"), ("1/d", "/h")] {
            assert!(text.parse::<Rate>().unwrap_err().0.contains(why), "{text}");
        }
    }
}
