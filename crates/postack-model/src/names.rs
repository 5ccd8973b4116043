//! Names that are valid by construction.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use crate::{limits, text::one_line};

/// A value that the protocol does not allow. The text says which, and why.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub(crate) String);

/// The name of a producer or a consumer: 1 to 63 of `a-z 0-9 _ -`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Participant(Arc<str>);

/// A posting's id, unique per producer: 1 to 200 bytes with no control characters.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageId(Arc<str>);

impl FromStr for Participant {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-');
        if (1..=limits::NAME).contains(&name.len()) && name.bytes().all(allowed) {
            return Ok(Self(name.into()));
        }
        Err(Invalid(format!("\"{}\" is not a participant's name: use 1 to 63 of a-z 0-9 _ -", one_line(name, 80))))
    }
}

impl MessageId {
    /// A new UUIDv7.
    pub fn generate() -> Self {
        Self(Arc::from(&*uuid::Uuid::now_v7().hyphenated().encode_lower(&mut uuid::Uuid::encode_buffer())))
    }
}

impl FromStr for MessageId {
    type Err = Invalid;

    fn from_str(id: &str) -> Result<Self, Invalid> {
        check_label("id", id).map(|()| Self(id.into()))
    }
}

/// Holds an id, a type, a key, a digest or a reason to the rule that they share.
pub(crate) fn check_label(field: &str, value: &str) -> Result<(), Invalid> {
    if !(1..=limits::LABEL).contains(&value.len()) {
        return Err(Invalid(format!("the {field} has {} bytes: use 1 to {}", value.len(), limits::LABEL)));
    }
    if value.contains(char::is_control) {
        return Err(Invalid(format!("the {field} \"{}\" holds a control character", one_line(value, 80))));
    }
    Ok(())
}

macro_rules! reads_as_text {
    ($($name:ty),*) => {$(
        impl $name {
            /// The text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl AsRef<str> for $name {
            fn as_ref(&self) -> &str {
                &self.0
            }
        }

        impl From<$name> for String {
            fn from(name: $name) -> Self {
                name.as_str().into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(&self.0)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(Error::custom)
            }
        }
    )*};
}

reads_as_text!(Participant, MessageId);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_reach_into_a_subject() {
        for name in ["", "a.b", "*", ">", "a b", "Shop", &"x".repeat(64)] {
            assert!(name.parse::<Participant>().is_err(), "{name}");
        }
        assert!("x".repeat(63).parse::<Participant>().is_ok());
    }

    #[test]
    fn a_name_that_is_deserialized_is_checked() {
        assert_eq!(serde_json::from_str::<Participant>(r#""shop""#).unwrap().as_str(), "shop");
        assert!(serde_json::from_str::<Participant>(r#""a.b""#).is_err());
    }

    #[test]
    fn an_id_is_measured_in_bytes_and_has_no_control_characters() {
        assert!("é".repeat(100).parse::<MessageId>().is_ok());
        for id in ["", "a\0", "a\n", "a\u{85}", &"é".repeat(101)] {
            assert!(id.parse::<MessageId>().is_err(), "{id}");
        }
    }
}
