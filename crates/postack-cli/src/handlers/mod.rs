//! The handlers that can be named on the command line.

use std::str::FromStr;

use anyhow::Result;
use postack::{HandlerError, Handling, Message, Transaction, Verdict};

#[derive(Clone)]
pub(crate) enum HandlerSpec {
    Echo,
    Sql(String),
}

impl FromStr for HandlerSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once(':') {
            None if text == "echo" => Ok(Self::Echo),
            Some(("sql", function)) => Ok(Self::Sql(function.to_owned())),
            _ => Err("write echo or sql:SCHEMA.FUNCTION".into()),
        }
    }
}

impl HandlerSpec {
    pub(crate) fn for_postings(self) -> Result<Handling> {
        Ok(match self {
            Self::Echo => echo.into(),
            Self::Sql(function) => Handling::sql(function),
        })
    }

    pub(crate) fn for_results(self) -> Result<Handling<()>> {
        Ok(match self {
            Self::Echo => ignore.into(),
            Self::Sql(function) => Handling::sql(function),
        })
    }
}

async fn echo(_: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    Ok(Verdict::ok(posting.payload()))
}

async fn ignore(_: &Transaction<'_>, _: &Message) -> Result<(), HandlerError> {
    Ok(())
}
