//! The one error type.

use std::{fmt, sync::Arc};

use crate::{BadPayload, Invalid, limits, text};

/// The outcome of anything that postack is asked to do.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What failed, on which thing, and why, in one line.
///
/// When a server's client is the cause, its error is the `source`, so that you can retry on an SQLSTATE.
#[derive(Clone)]
pub struct Error {
    kind: ErrorKind,
    text: String,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

/// What a caller can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A name, a setting or a field is not allowed. Correct it.
    Invalid,
    /// The payload is over the limit.
    TooLarge,
    /// The id was posted before with other content.
    IdConflict,
    /// There is no such message or issue.
    NotFound,
    /// Several messages have this id. Narrow it by side or peer.
    Ambiguous,
    /// A server cannot be reached, or did not answer in time. Try again; a write may have happened.
    Unavailable,
    /// The schema is missing, newer than this version, or another participant's.
    Schema,
    /// The database refused.
    Database,
    /// The broker refused.
    Broker,
    /// A file could not be read or written.
    Io,
    /// The posting is not deferred, perhaps because its handler has yet to commit. Try again.
    TooEarly,
    /// The posting has another verdict than this answer.
    VerdictConflict,
}

impl Error {
    /// What a caller can do about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    #[doc(hidden)]
    pub fn new(kind: ErrorKind, text: impl AsRef<str>) -> Self {
        Self { kind, text: text::one_line(&text::in_reading_order(text.as_ref()), limits::ERROR), source: None }
    }

    #[doc(hidden)]
    pub fn caused(kind: ErrorKind, what: &str, cause: impl std::error::Error + Send + Sync + 'static) -> Self {
        let error = Self::new(kind, format!("{what}: {}", text::with_causes(&cause)));
        Self { source: Some(Arc::new(cause)), ..error }
    }

    #[doc(hidden)]
    #[must_use]
    pub fn advising(self, advice: &str) -> Self {
        Self { text: Self::new(self.kind, format!("{}: {advice}", self.text)).text, ..self }
    }
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::new(ErrorKind::Invalid, invalid.0)
    }
}

impl From<BadPayload> for Error {
    fn from(cause: BadPayload) -> Self {
        Self::caused(ErrorKind::Invalid, "cannot read the posting", cause)
    }
}

impl From<serde_json::Error> for Error {
    fn from(cause: serde_json::Error) -> Self {
        Self::caused(ErrorKind::Invalid, "cannot convert to or from JSON", cause)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// One line, because this is what `main` prints when it returns the error.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.text)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}
