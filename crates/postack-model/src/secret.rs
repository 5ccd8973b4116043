//! Text that must stay out of logs, and that may be rotated.

use std::{fmt, io, sync::Arc};

use crate::{Error, ErrorKind, Result};

/// A password, or a URL that may hold one. It is read again for each new connection.
#[derive(Clone)]
pub struct Secret(Arc<dyn Fn() -> io::Result<String> + Send + Sync>);

impl Secret {
    /// Whatever `read` returns at the time.
    pub fn from_fn(read: impl Fn() -> io::Result<String> + Send + Sync + 'static) -> Self {
        Self(Arc::new(read))
    }

    /// Its present value.
    pub fn read(&self) -> Result<String> {
        self.0().map_err(|error| Error::caused(ErrorKind::Io, "cannot read a secret", error))
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self::from_fn(move || Ok(text.clone()))
    }
}

impl Default for Secret {
    fn default() -> Self {
        String::new().into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secret").finish_non_exhaustive()
    }
}
