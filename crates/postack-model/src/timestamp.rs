//! A point in time, as precise as the database keeps it.

use std::{
    fmt,
    ops::{Add, Sub},
    str::FromStr,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use crate::{Invalid, text::one_line};

/// A microsecond in the years 1 to 9999. It reads RFC 3339 with any offset, and writes it in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

impl Timestamp {
    /// The earliest.
    pub const MIN: Self = Self(-62_135_596_800_000_000);
    /// The latest.
    pub const MAX: Self = Self(253_402_300_799_999_999);

    /// The time this many microseconds after the Unix epoch, or the nearest in range.
    pub fn from_unix_micros(micros: i64) -> Self {
        Self(micros).clamp(Self::MIN, Self::MAX)
    }

    /// Microseconds since the Unix epoch.
    pub fn unix_micros(self) -> i64 {
        self.0
    }

    /// How long after `earlier` this is; zero if it is not after.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(u64::try_from(self.0 - earlier.0).unwrap_or(0))
    }
}

fn micros(duration: Duration) -> i64 {
    i64::try_from(duration.as_micros()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self::from_unix_micros(self.0.saturating_add(micros(duration)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self::from_unix_micros(self.0.saturating_sub(micros(duration)))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => Self(0) + after,
            Err(before) => Self(0) - before.duration(),
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        Self::UNIX_EPOCH + time.since(Timestamp(0)) - Timestamp(0).since(time)
    }
}

impl FromStr for Timestamp {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let time = OffsetDateTime::parse(text, &Rfc3339).map_err(|_| {
            Invalid(format!("\"{}\" is not an RFC 3339 time such as 2026-03-01T09:30:00Z", one_line(text, 80)))
        })?;
        Ok(Self::from_unix_micros(time.unix_timestamp() * 1_000_000 + i64::from(time.microsecond())))
    }
}

/// Always 27 characters, so that text order is time order.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = OffsetDateTime::from_unix_timestamp(self.0.div_euclid(1_000_000)).map_err(|_| fmt::Error)?;
        let ((year, month, day), (hour, minute, second)) = (time.to_calendar_date(), time.to_hms());
        // Every envelope has several, and the general formatter is many times slower.
        let mut text = *b"0000-00-00T00:00:00.000000Z";
        let fields =
            [year.unsigned_abs(), u8::from(month).into(), day.into(), hour.into(), minute.into(), second.into()];
        let micros = self.0.rem_euclid(1_000_000) as u32;
        for (mut number, mut end) in fields.into_iter().chain([micros]).zip([4, 7, 10, 13, 16, 19, 26]) {
            while number > 0 {
                end -= 1;
                text[end] += (number % 10) as u8;
                number /= 10;
            }
        }
        f.pad(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_offset_is_read_and_utc_is_written() {
        for (given, written) in [
            ("2026-03-01T11:30:00.1234567+02:00", "2026-03-01T09:30:00.123456Z"),
            ("1969-12-31T23:59:59.5Z", "1969-12-31T23:59:59.500000Z"),
            ("9999-12-31T23:59:59-23:00", "9999-12-31T23:59:59.999999Z"),
            ("0000-01-01T00:00:00+23:00", "0001-01-01T00:00:00.000000Z"),
        ] {
            let time: Timestamp = given.parse().unwrap();
            assert_eq!(time.to_string(), written);
            assert_eq!(Timestamp::from(SystemTime::from(time)), time);
        }
    }
}
