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
    ("{streams}", "producer_streams", "consumer_streams"),
];

/// Phrases that several statements share. One may use those after it.
const PHRASES: &[(&str, &str)] = &[
    // The producer ends a posting that no consumer has seen. The reason is the caller's to set.
    (
        "{withdrawn}",
        "{settled}, processing = 'REJECTED', answer = ''::BYTEA,
        lane = CASE WHEN {handles_results} THEN '' ELSE 'REJECTED' END",
    ),
    // A verdict is stored in the outbox: queue it for the result handler if there is one, and pass its key on.
    (
        "{settled}",
        "settled_at = now(), due_at = now(), lease = NULL, last_error = NULL, turn = {turn_passed},
        step = CASE WHEN {handles_results} THEN 'HANDLE' ELSE 'DONE' END,
        handling = CASE WHEN {handles_results} THEN 'PENDING' END",
    ),
    // A settled posting's replay is over, and it goes back to where it was.
    (
        "{settled_again}",
        "step = CASE WHEN m.handling = 'PENDING' THEN 'HANDLE' ELSE 'DONE' END,
        lane = CASE WHEN m.handling = 'PENDING' THEN '' ELSE m.processing END,
        due_at = CASE WHEN m.handling = 'PENDING' THEN now() ELSE m.settled_at END, lease = NULL, turn = {turn_passed}",
    ),
    ("{turn_passed}", "CASE WHEN m.turn IS NOT NULL THEN 'PASSED' END"),
    ("{handles_results}", "(SELECT p.handles_results FROM {schema}.participant AS p WHERE p.one)"),
    ("{cancellable}", "m.claimed_at IS NULL AND m.processing = 'PENDING'"),
    // The result `u` answers the copy that an operator asked for, if one did. A result that does not say which copy it
    // is for counts once that copy has been claimed.
    (
        "{answers_command}",
        "(m.commanded_replay IS NULL
            OR coalesce(u.replays >= m.commanded_replay, {step} = 'AWAIT' OR m.lease IS NOT NULL))",
    ),
    // A settled posting is replayed on command. It has passed its key on, and takes its old place in line again.
    (
        "{commanded_again}",
        "{commanded}, step = CASE WHEN m.order_key IS NULL THEN 'PUBLISH' ELSE 'TURN' END,
        turn = CASE WHEN m.order_key IS NOT NULL THEN 'ASKED' END",
    ),
    ("{commanded}", "{replayed}, commanded_replay = m.replays + 1"),
    (
        "{confirmed}",
        "commanded_replay = NULL, confirmed_at = CASE WHEN m.commanded_replay IS NULL THEN m.confirmed_at ELSE now() END",
    ),
    // A replay begins. The step is the caller's to set.
    (
        "{replayed}",
        "lane = '', due_at = now(), lease = NULL, retry_count = 0, replays = m.replays + 1, last_datum = now()",
    ),
    // Instances and workers renew leases in rows apart. A renewal in the message's row would make a long handler's
    // verdict fail above READ COMMITTED.
    (
        "{not_renewed}",
        "(m.lease IS NULL OR NOT EXISTS (
            SELECT 1 FROM {schema}.instances AS i WHERE i.id > '' AND i.dead_at > now() AND m.lease = ANY (i.leases)
        ) AND (SELECT r.lease FROM {schema}.renewals AS r WHERE r.lease = m.lease AND r.ends_at > now()) IS NULL)",
    ),
    // The row still waits for this handler. `$1` says whether the handler had a transaction: then the statement must
    // be part of it, and would otherwise commit a verdict by itself.
    (
        "{fence}",
        "m.lease = u.lease AND {step} = 'HANDLE'
        AND (NOT $1 OR current_setting('postack.transaction', true) = 'returned')",
    ),
    // The columns that `Columns::stored` reads.
    (
        "{message}",
        "m.id, m.peer, m.ack, m.processing, m.replays, m.inception_datum, m.last_datum, m.message_type, m.metadata,
        m.digest, m.order_key, m.not_before, m.expires_at, m.payload, m.trail, m.answer, m.reason, m.pruned",
    ),
    // The row's step, in a form that no index serves. A statement that names its rows by id must reach them by the
    // primary key. Given a plain `m.step = …` and a queue that was empty when it was planned, it would walk the queue.
    ("{step}", "m.step || ''"),
    // The index of lanes holds the rows whose `lane` column is empty. That is spelt in a way of its own, so that a
    // statement is served either by that index or by the index of queues, whatever the statistics say.
    ("{in_lanes}", "octet_length(m.lane) = 0"),
    ("{lane_of}", "(m.peer || ' ' || coalesce(m.message_type, ''))"),
    // The lane of a posting that awaits its result. It is one apart once the consumer says that it holds the posting.
    ("{held_lane}", "m.peer || '/held'"),
    (
        "{is_held}",
        "u.processing = 'PENDING' AND m.processing = 'PENDING' AND u.replays >= coalesce(m.commanded_replay, 0)",
    ),
    ("{same}", "{same_id} AND m.peer = u.peer"),
    ("{micros}", "INTERVAL '1 microsecond'"),
];

/// Words that differ by dialect: the word, then its meaning in PostgreSQL and in CockroachDB.
const BY_DIALECT: &[(&str, &str, &str)] = &[
    // PostgreSQL can neither hash nor merge on this form, which leaves it one index probe per row. Given a plain `=`
    // and a small table, it would plan to scan the table, and keep that plan as the table grew.
    ("{same_id}", "m.id = ANY (ARRAY[u.id])", "m.id = u.id"),
    ("{server_started}", "pg_postmaster_start_time()::TEXT", "''::TEXT"),
    ("{next_turn}", "{schema}.next_turn(u.peer, u.order_key)", "nextval('{schema}.counter')"),
    ("{wake_relay}", "(SELECT {schema}.wake('{schema}.sent'))", "true"),
];

impl Vocabulary {
    pub(crate) fn expand(&self, template: &str, side: Side) -> String {
        let mut sql = template.to_owned();
        for (word, outbox, inbox) in BY_SIDE {
            sql = sql.replace(word, if side == Side::Outbox { outbox } else { inbox });
        }
        for (word, phrase) in PHRASES {
            sql = sql.replace(word, phrase);
        }
        for (word, postgres, cockroach) in BY_DIALECT {
            sql = sql.replace(word, if self.dialect == Dialect::Postgres { postgres } else { cockroach });
        }
        self.name(&sql)
    }

    /// Fills in the two names, which is all that a migration needs.
    pub(crate) fn name(&self, sql: &str) -> String {
        sql.replace("{me}", self.me.as_str()).replace("{schema}", &format!("\"{}\"", self.schema))
    }
}
