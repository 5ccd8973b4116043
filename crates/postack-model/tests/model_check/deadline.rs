//! The time, as far as a deadline can tell one moment from another.

use postack_model::Timestamp;

const MINUTE: i64 = 60_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Clock {
    Early,
    /// An attempt may begin, but its retry would come too late.
    LastMoment,
    /// The moment of `expires_at`.
    Late,
}

impl Clock {
    pub(crate) fn now(self) -> Timestamp {
        match self {
            Self::Early => Timestamp::from_unix_micros(0),
            Self::LastMoment => Timestamp::from_unix_micros(MINUTE - 1),
            Self::Late => Timestamp::from_unix_micros(MINUTE),
        }
    }

    pub(crate) fn next(self) -> Option<Self> {
        match self {
            Self::Early => Some(Self::LastMoment),
            Self::LastMoment => Some(Self::Late),
            Self::Late => None,
        }
    }
}
