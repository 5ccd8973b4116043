//! Statements that an application runs in its own transaction, with whichever driver it has. They call the public SQL
//! functions, so its role needs only the grants of a poster or a worker.

use std::{fmt, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use postack_model::{Envelope, Error, ErrorKind, Side, Timestamp, Verdict};

use crate::{Lease, MessageKey, Store, rows::metadata_text, store::Statement as Template};

/// One SQL statement and its values, for any PostgreSQL driver. Bind the values in order, each as text, and execute it.
/// It fails with an error unless it has done its work, so its rows need no look.
#[derive(Clone)]
#[must_use = "a statement does nothing until it is executed"]
pub struct Statement {
    sql: Arc<str>,
    values: Vec<String>,
}

/// No field can be empty, so an empty value stands for one that is absent.
static POST: Template = Template {
    to: "post",
    sql: "SELECT {schema}.post(
              $1::TEXT, decode($2::TEXT, 'base64'), $3::TEXT, nullif($4::TEXT, ''), nullif($5::TEXT, '')::JSONB,
              nullif($6::TEXT, ''), nullif($7::TEXT, '')::TIMESTAMPTZ, nullif($8::TEXT, '')::TIMESTAMPTZ
          ) WHERE {schema}.checked_participant('{me}')",
};

static SETTLE: Template =
    Template { to: "settle", sql: "SELECT {schema}.settle($1::TEXT, $2::TEXT = 'OK', decode($3::TEXT, 'base64'))" };

static DEFER: Template =
    Template { to: "defer", sql: "SELECT {schema}.defer($1::TEXT, nullif($2::TEXT, '')::TIMESTAMPTZ)" };

static FINISH_RESULT: Template = Template { to: "finish", sql: "SELECT {schema}.finish_result($1::TEXT)" };

impl Statement {
    /// Its text, with the placeholders `$1`, `$2` and so on. There are only a few different texts, so they may be prepared.
    pub fn sql(&self) -> &str {
        &self.sql
    }

    /// One for each placeholder.
    pub fn values(&self) -> &[String] {
        &self.values
    }
}

/// Leaves out the values, which hold a payload.
impl fmt::Debug for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Statement").field("sql", &self.sql).finish_non_exhaustive()
    }
}

impl Store {
    /// The statement that records `posting`.
    pub fn statement_to_post(&self, posting: &Envelope) -> Statement {
        let values = vec![
            posting.consumer.to_string(),
            BASE64_STANDARD.encode(&posting.payload),
            posting.id.to_string(),
            posting.message_type.clone().unwrap_or_default(),
            metadata_text(&posting.metadata).unwrap_or_default(),
            posting.key.clone().unwrap_or_default(),
            time_text(posting.not_before),
            time_text(posting.expires_at),
        ];
        Statement { sql: self.text(Side::Outbox, &POST), values }
    }

    pub(crate) fn statement_to_settle(
        &self,
        side: Side,
        key: &MessageKey,
        lease: Lease,
        verdict: &Verdict,
    ) -> Statement {
        let receipt = format!("{}:{}:{}", lease.0, key.peer, key.id);
        let (template, values) = match (side, verdict.deferred_until()) {
            (Side::Outbox, _) => (&FINISH_RESULT, vec![receipt]),
            (Side::Inbox, Some(until)) => {
                (&DEFER, vec![receipt, time_text(Some(until).filter(|&it| it < Timestamp::MAX))])
            }
            (Side::Inbox, None) => (
                &SETTLE,
                vec![receipt, verdict.processing().as_str().into(), BASE64_STANDARD.encode(verdict.payload())],
            ),
        };
        Statement { sql: self.text(side, template), values }
    }
}

fn time_text(time: Option<Timestamp>) -> String {
    time.map(|time| time.to_string()).unwrap_or_default()
}

/// The error for a statement that posts, from another driver's error and its SQLSTATE.
pub fn posting_error(state: Option<&str>, cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    let kind = match state {
        Some("23505") => ErrorKind::IdConflict,
        Some("54000") => ErrorKind::TooLarge,
        Some("22023") => ErrorKind::Invalid,
        Some("3D000" | "3F000" | "42883") => ErrorKind::Schema,
        Some(state) if crate::Trouble::of(state).is_some() => ErrorKind::Unavailable,
        _ => ErrorKind::Database,
    };
    Error::caused(kind, "cannot record the posting", cause)
}
