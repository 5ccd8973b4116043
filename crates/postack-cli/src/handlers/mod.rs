//! The handlers that can be named on the command line.

mod command;
mod url;

use std::{str::FromStr, sync::Arc};

use anyhow::{Result, bail};
use postack::{HandlerError, Handling, Message, Transaction, Verdict, internal::text::one_line};
use serde_json::Value;

use self::url::Endpoint;
use crate::settings::values::time_ahead;

pub(crate) enum HandlerSpec {
    Echo,
    Sql(String),
    Outside(Outside),
    Pull,
}

pub(crate) enum Outside {
    Url(Endpoint),
    Command(String),
}

/// The errors leave the text out: a URL or a command may hold a secret.
impl FromStr for HandlerSpec {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text.split_once(':') {
            None if text == "echo" => Self::Echo,
            None if text == "pull" => Self::Pull,
            Some(("sql", function)) => Self::Sql(function.to_owned()),
            Some(("http" | "https", _)) => Self::Outside(Outside::Url(Endpoint::new(text)?)),
            Some(("exec", command)) if !command.trim().is_empty() => {
                Self::Outside(Outside::Command(command.to_owned()))
            }
            _ => {
                bail!("the handler is not valid: write echo, sql:SCHEMA.FUNCTION, http(s)://URL, exec:COMMAND or pull")
            }
        })
    }
}

impl HandlerSpec {
    /// None for `pull`.
    pub(crate) fn for_postings(self) -> Option<Handling> {
        match self {
            Self::Echo => Some(echo.into()),
            Self::Sql(function) => Some(Handling::sql(function)),
            Self::Pull => None,
            Self::Outside(outside) => Some(outside.external(Ok)),
        }
    }

    /// None for `pull`.
    pub(crate) fn for_results(self) -> Option<Handling<()>> {
        Some(match self {
            Self::Echo => ignore.into(),
            Self::Sql(function) => Handling::sql(function),
            Self::Pull => return None,
            Self::Outside(outside) => outside.external(|verdict| match verdict.is_ok() {
                true => Ok(()),
                false => {
                    Err(HandlerError::new(format!("a result handler cannot reject: {}", excerpt(verdict.payload()))))
                }
            }),
        })
    }
}

impl Outside {
    fn external<T: postack::Answer>(self, outcome: fn(Verdict) -> Result<T, HandlerError>) -> Handling<T> {
        let spec = Arc::new(self);
        Handling::external(move |message| {
            let spec = spec.clone();
            async move {
                outcome(match &*spec {
                    Self::Url(endpoint) => endpoint.call(&message).await?,
                    Self::Command(command) => command::run(command, &message).await?,
                })
            }
        })
    }
}

async fn echo(_: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    Ok(Verdict::ok(posting.payload()))
}

async fn ignore(_: &Transaction<'_>, _: &Message) -> Result<(), HandlerError> {
    Ok(())
}

/// What a handler is given to work on: the request, or for a result the answer.
fn input(message: &Message) -> &[u8] {
    message.verdict().map_or(message.payload(), Verdict::payload)
}

/// The rest of the message as names and text, the metadata as JSON. What is absent is left out.
fn facts(message: &Message) -> Vec<(String, String)> {
    let Value::Object(facts) = postack::internal::describe(message) else { return Vec::new() };
    let text = |(name, value)| match value {
        Value::Null => None,
        Value::String(text) => Some((name, text)),
        other => Some((name, other.to_string())),
    };
    facts.into_iter().filter_map(text).collect()
}

/// A deferral, until a time or for a duration. `true`, `infinity` and nothing at all mean no limit.
///
/// A handler that gives a bad limit has acted all the same, and must not be called again. Its answer is overdue at once.
fn deferral(until: &str) -> Verdict {
    let until = until.trim();
    if ["", "true", "infinity"].iter().any(|word| until.eq_ignore_ascii_case(word)) {
        return Verdict::defer();
    }
    time_ahead(until).map(Verdict::defer_until).unwrap_or_else(|why| {
        tracing::warn!("a handler defers until \"{}\", which makes a dead letter: {why}", one_line(until, 80));
        Verdict::defer_until(std::time::SystemTime::now())
    })
}

/// How much of a handler's error output is kept.
const EXCERPT: usize = 1000;

fn excerpt(output: &[u8]) -> String {
    one_line(String::from_utf8_lossy(output).trim(), 2 * EXCERPT)
}

fn too_large() -> HandlerError {
    HandlerError::new(format!(
        "the answer is too large to publish: it has over {} bytes",
        postack::internal::limits::PAYLOAD
    ))
}
