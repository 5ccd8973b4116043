//! Where a message stands.

use serde::Serialize;

/// Declares an enum whose variants have one fixed spelling in SQL, JSON and on the command line.
macro_rules! words {
    ($(#[$meta:meta])* $name:ident { $($(#[$variant_meta:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name { $($(#[$variant_meta])* $variant,)* }

        impl $name {
            /// The protocol's word for it.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::Invalid;

            fn from_str(word: &str) -> Result<Self, Self::Err> {
                match word {
                    $($word => Ok(Self::$variant),)*
                    _ => Err($crate::Invalid(format!(
                        "\"{}\" is not one of {}", $crate::text::one_line(word, 80), [$($word),*].join(", ")
                    ))),
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }
    };
}
pub(crate) use words;

words! {
    /// How far a message has been acknowledged. It never moves backwards.
    #[derive(Default, PartialOrd, Ord)]
    Ack {
        /// Neither the posting nor its result.
        #[default]
        Nacked = "NACKED",
        /// The posting.
        AckedPosting = "ACKED_POSTING",
        /// The result too.
        AckedResult = "ACKED_RESULT",
    }
}

words! {
    /// Whether a posting has its verdict, and which. A verdict is final.
    #[derive(Default)]
    Processing {
        /// No verdict yet.
        #[default]
        Pending = "PENDING",
        /// The consumer accepted it.
        Ok = "OK",
        /// The consumer, or postack itself, refused it.
        Rejected = "REJECTED",
    }
}

words! {
    /// What this participant is doing about a message.
    #[non_exhaustive]
    Delivery {
        /// It waits for an instance.
        Pending = "PENDING",
        /// An instance or a worker holds its lease.
        Claimed = "CLAIMED",
        /// It waits for a retry.
        Failed = "FAILED",
        /// Nothing is left to publish.
        Sent = "SENT",
        /// It waits for a person.
        DeadLetter = "DEAD_LETTER",
        /// Its handler has left it open, and it waits for an answer.
        Deferred = "DEFERRED",
    }
}

words! {
    /// One of a participant's two roles, named for where it keeps its messages.
    #[derive(PartialOrd, Ord)]
    Side {
        /// Postings that it made.
        Outbox = "outbox",
        /// Postings that it received.
        Inbox = "inbox",
    }
}

/// The pair of statuses, as known to whoever last updated it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// How far it has been acknowledged.
    pub ack: Ack,
    /// Its verdict, if any.
    pub processing: Processing,
}

impl Status {
    /// The pair.
    pub fn new(ack: Ack, processing: Processing) -> Self {
        Self { ack, processing }
    }
}
