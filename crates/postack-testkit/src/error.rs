//! Errors that say what was being done.

use std::fmt::Display;
use std::io::{Error, Result};

pub(crate) trait Context<T> {
    /// Puts `failure` before the error's text and keeps its kind.
    fn context(self, failure: impl Display) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for std::result::Result<T, E> {
    fn context(self, failure: impl Display) -> Result<T> {
        self.map_err(|error| {
            let error = error.into();
            Error::new(error.kind(), format!("{failure}: {error}"))
        })
    }
}
