//! libpq's texts: connection strings, service files and password files. Nothing here does I/O.
//!
//! An error names a keyword at most, never a value, because any part of a mistyped string may be a password.

mod hosts;
mod pairs;
mod parameters;
pub(crate) mod passfile;
pub(crate) mod service;
mod url;

pub(crate) use hosts::{Host, Place};
pub(crate) use parameters::Parameters;

/// A value, or why the text does not give it.
pub(crate) type Parsed<T> = Result<T, String>;

/// Reads a URL or a `key=value` string.
pub(crate) fn read(text: &str) -> Parsed<Parameters> {
    let text = text.trim();
    match text.strip_prefix("postgresql://").or_else(|| text.strip_prefix("postgres://")) {
        Some(rest) => url::read(rest),
        None => pairs::read(text),
    }
}

#[cfg(test)]
mod tests;
