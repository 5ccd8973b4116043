//! Statement templates and their parameters.

use std::time::{Duration, SystemTime};

use postack_model::{Participant, Side};
use tokio_postgres::types::{ToSql, Type};

/// A statement's parameter. It knows its SQL type, so a statement can run without being prepared first.
pub(crate) trait Param: ToSql + Sync {
    /// The type that the server is told.
    fn sql_type(&self) -> Type;
}

macro_rules! params {
    ($($rust:ty => $one:ident, $many:ident;)*) => {$(
        params!($rust => $one);
        params!(Option<$rust> => $one);
        params!(Vec<$rust> => $many);
        params!(Vec<Option<$rust>> => $many);
    )*};
    ($rust:ty => $sql:ident) => {
        impl Param for $rust {
            fn sql_type(&self) -> Type {
                Type::$sql
            }
        }
    };
}

params! {
    bool => BOOL, BOOL_ARRAY;
    i64 => INT8, INT8_ARRAY;
    &str => TEXT, TEXT_ARRAY;
    String => TEXT, TEXT_ARRAY;
    &[u8] => BYTEA, BYTEA_ARRAY;
    SystemTime => TIMESTAMPTZ, TIMESTAMPTZ_ARRAY;
}

/// An array parameter, which for a batch of one can stand in as its element.
pub(crate) trait Column: Param {
    fn first(&self) -> Option<&dyn Param>;
}

impl<T: Param> Column for Vec<T>
where
    Self: Param,
{
    fn first(&self) -> Option<&dyn Param> {
        self.as_slice().first().map(|element| element as _)
    }
}

pub(crate) type Params<'a> = &'a [&'a dyn Param];

/// Parameters as `query_typed` takes them.
pub(crate) fn typed<'a>(params: &[&'a dyn Param]) -> Vec<(&'a (dyn ToSql + Sync), Type)> {
    params.iter().map(|&param| (param as _, param.sql_type())).collect()
}

/// One array parameter, taken from each item of a batch.
pub(crate) fn column<'a, T, U>(batch: &'a [T], value: impl FnMut(&'a T) -> U) -> Vec<U> {
    batch.iter().map(value).collect()
}

/// A duration as a parameter, to be multiplied by `{micros}`. A century is as good as for ever, and cannot overflow.
pub(crate) fn micros(duration: Duration) -> i64 {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
    big(duration.min(CENTURY).as_micros())
}

/// A count as a `BIGINT`.
pub(crate) fn big(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    Postgres,
    Cockroach,
}

/// What a template's `{words}` stand for in one schema. Both names are validated, so they are safe to splice in.
#[derive(Debug)]
pub(crate) struct Vocabulary {
    pub(crate) schema: String,
    pub(crate) me: Participant,
    pub(crate) dialect: Dialect,
}

/// Words that differ by side: the word, then its meaning in the outbox and in the inbox.
const BY_SIDE: &[(&str, &str, &str)] = &[
    ("{box}", "{schema}.sent", "{schema}.received"),
    ("{deadline}", "NULL::TIMESTAMPTZ", "m.deadline"),
    ("{began_outside}", "false", "m.began_outside"),
    ("{turn}", "m.turn", "NULL::TEXT"),
];

/// A verdict is stored in the outbox: queue it for the result handler if there is one, and pass its key on.
const SETTLED: &str = "
    settled_at = now(), due_at = now(), lease = NULL, last_error = NULL,
    step = (SELECT CASE WHEN p.handles_results THEN 'HANDLE' ELSE 'DONE' END FROM {schema}.participant AS p WHERE p.one),
    handling = (SELECT CASE WHEN p.handles_results THEN 'PENDING' END FROM {schema}.participant AS p WHERE p.one),
    turn = CASE WHEN m.turn IS NOT NULL THEN 'PASSED' END";

/// A replay begins. Its step is the caller's to set.
const REPLAYED: &str =
    "lane = '', due_at = now(), lease = NULL, retry_count = 0, replays = m.replays + 1, last_datum = now()";

/// An instance renews its leases in its own row. Renewing them in the messages' rows would make a long handler's
/// verdict fail under SERIALIZABLE.
const NOT_RENEWED: &str = "(m.lease IS NULL OR NOT EXISTS (
    SELECT 1 FROM {schema}.instances AS i WHERE i.id > '' AND i.dead_at > now() AND m.lease = ANY (i.leases)
))";

/// The columns that `Columns::stored` reads.
const MESSAGE: &str = "
    m.id, m.peer, m.ack, m.processing, m.replays, m.inception_datum, m.last_datum, m.message_type, m.metadata,
    m.digest, m.order_key, m.not_before, m.expires_at, m.payload, m.trail, m.answer, m.reason, m.pruned";

impl Vocabulary {
    pub(crate) fn expand(&self, template: &str, side: Side) -> String {
        let mut sql = template.to_owned();
        for (word, outbox, inbox) in BY_SIDE {
            sql = sql.replace(word, if side == Side::Outbox { outbox } else { inbox });
        }
        let (bytewise, same_id) = match self.dialect {
            // PostgreSQL can neither hash nor merge on this form, which leaves it one index probe per row. Given a
            // plain `=` and a small table, it would plan to scan the table, and keep that plan as the table grew.
            Dialect::Postgres => (r#"COLLATE "C""#, "m.id = ANY (ARRAY[u.id])"),
            Dialect::Cockroach => ("", "m.id = u.id"),
        };
        // CockroachDB holds a function's body to its declared volatility, and counts RAISE as volatile.
        let raises = if self.dialect == Dialect::Postgres { "STABLE" } else { "VOLATILE" };
        sql.replace("{settled}", SETTLED)
            .replace("{replayed}", REPLAYED)
            .replace("{not_renewed}", NOT_RENEWED)
            .replace("{message}", MESSAGE)
            .replace("{same}", "{same_id} AND m.peer = u.peer")
            .replace("{same_id}", same_id)
            .replace("{bytewise}", bytewise)
            .replace("{raises}", raises)
            .replace("{micros}", "INTERVAL '1 microsecond'")
            .replace("{me}", self.me.as_str())
            .replace("{schema}", &format!("\"{}\"", self.schema))
    }
}
