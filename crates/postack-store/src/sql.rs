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

/// Errors that differ only in their numbers and ids have one cause.
const FAILURE_ID: (&str, &str) =
    ("{failure_id}", "md5(regexp_replace({error}, '[0-9a-f-]*[0-9][0-9a-f-]*', '#', 'g'))");

/// Words that differ by side: the word, then its meaning in the outbox and in the inbox.
const BY_SIDE: &[(&str, &str, &str)] = &[
    ("{box}", "{schema}.sent", "{schema}.received"),
    (
        "{error}",
        "coalesce(m.last_error, CASE WHEN m.processing = 'PENDING' THEN m.peer_error END)",
        "CASE WHEN m.processing = 'PENDING' OR m.reason IS NULL THEN m.last_error END",
    ),
    ("{deadline}", "NULL::TIMESTAMPTZ", "m.deadline"),
    ("{began_outside}", "false", "m.began_outside"),
    ("{turn}", "m.turn", "NULL::TEXT"),
    ("{side}", "'outbox'", "'inbox'"),
    ("{is_deferred}", "(m.deferred_at IS NOT NULL AND m.processing = 'PENDING')", "m.step = 'DEFERRED'"),
    (
        "{no_recall_waits}",
        "true",
        "(SELECT r.id FROM {schema}.recalls AS r WHERE r.side = 'inbox' AND r.id = m.id AND r.peer = m.peer) IS NULL",
    ),
    // A repair needs the postings that an open issue is about.
    (
        "{undisputed}",
        "NOT EXISTS (
            SELECT 1 FROM {schema}.consumers AS c WHERE c.peer > '' AND c.peer = m.peer
                AND m.inception_datum BETWEEN c.differs_since AND c.differs_until AND {has_open_issue}
        )",
        "true",
    ),
    // A posting that is a dead letter at its consumer counts as one at its producer too.
    (
        "{is_dead}",
        "(m.step IN ({dead}) OR coalesce(m.processing = 'PENDING' AND m.peer_cause IN ('dead_letter', 'unanswered'), false))",
        "m.step IN ({dead})",
    ),
    ("{peer_cause}", "m.peer_cause", "NULL::TEXT"),
    ("{streams}", "producer_streams", "consumer_streams"),
    // How the columns that hold its workers' terms begin, and where those workers listen.
    ("{terms}", "result_", ""),
    ("{channel}", "'postack_results'", "'postack_work'"),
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
    // The producer asks for a pending posting back, with a new copy. An earlier one may be on its way to the broker.
    (
        "{recall_asked}",
        "{replayed}, step = 'PUBLISH', may_be_out = m.may_be_out OR m.lease IS NOT NULL, last_error = NULL,
        recall_asked_at = now()",
    ),
    ("{recallable}", "{awaits_verdict} AND m.claimed_at IS NOT NULL AND m.recall_asked_at IS NULL"),
    ("{awaits_verdict}", "m.step IN ({outbound}) AND m.processing = 'PENDING'"),
    // The steps of a posting that its consumer has yet to answer.
    ("{outbound}", "'TURN', 'PUBLISH', 'AWAIT', 'DEAD_PUBLISH'"),
    // No handler has left a trace of this posting in the inbox, so a recall can still withdraw it.
    (
        "{untouched}",
        "(m.step IN ('HANDLE', 'DEAD_HANDLE') AND NOT (m.began_outside OR m.met_version_1 OR {version_1_runs}))",
    ),
    (
        "{version_1_runs}",
        "EXISTS (SELECT 1 FROM {schema}.instances AS i WHERE i.id > '' AND i.is_version_1 AND i.role = 'consumer')",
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
    // Why a posting in the inbox waits. Finding that costs several times as much as handling a posting in bulk, so it is
    // done once for each `{likeness}` in `found`, which the statement must define.
    (
        "{cause_code}",
        "(SELECT jsonb_object_agg(likeness, ({schema}.inbox_cause(id, peer))[1]) FROM (
            SELECT likeness, min(id) AS id, min(peer) AS peer FROM found WHERE likeness IS NOT NULL GROUP BY likeness
        ) AS alike) ->> likeness",
    ),
    ("{likeness}", "CASE WHEN m.processing = 'PENDING' THEN ROW({alike})::TEXT END AS likeness"),
    // Messages that agree in all of these, and in what their consumer has said, wait for the same reason.
    (
        "{alike}",
        "m.peer, m.message_type, m.step, m.lane, m.lease IS NULL, m.last_error IS NULL, m.processing = 'PENDING',
        m.not_before > now(), m.due_at > now(), m.due_at > now() - INTERVAL '5 seconds'",
    ),
    // The columns that `Columns::stored` reads.
    ("{message}", "{heading}, m.payload, {rest_of_message}"),
    (
        "{heading}",
        "m.id, m.peer, m.ack, m.processing, m.replays, m.inception_datum, m.last_datum, m.message_type, m.metadata,
        m.digest, m.order_key, m.not_before, m.expires_at",
    ),
    ("{rest_of_message}", "m.trail, m.recall_asked_at IS NOT NULL, m.answer, m.reason, m.pruned"),
    // The row's step, in a form that no index serves. A statement that names its rows by id must reach them by the
    // primary key. Given a plain `m.step = …` and a queue that was empty when it was planned, it would walk the queue.
    ("{step}", "m.step || ''"),
    // The index of lanes holds the rows whose `lane` column is empty. That is spelt in a way of its own, so that a
    // statement is served either by that index or by the index of queues, whatever the statistics say.
    ("{in_lanes}", "octet_length(m.lane) = 0"),
    ("{lane_of}", "(m.peer || ' ' || coalesce(m.message_type, ''))"),
    // The lane of a posting that awaits its result. It is one apart once the consumer says that it holds the posting.
    ("{held_lane}", "m.peer || CASE WHEN m.deferred_at IS NULL THEN '/held' ELSE '/deferred' END"),
    (
        "{is_held}",
        "u.processing IN ('PENDING', 'DEFERRED') AND m.processing = 'PENDING'
        AND u.replays >= coalesce(m.commanded_replay, 0) AND (m.recall_asked_at IS NULL OR u.recall)",
    ),
    // The rows that the two sides compare, as their index holds them. `$1` is the peer.
    ("{settled_with_peer}", "m.ack = 'ACKED_RESULT' AND m.peer = $1"),
    ("{has_open_issue}", "(SELECT r.resolved_at IS NULL FROM {schema}.raised AS r WHERE r.id = c.issue)"),
    // When a message that has an error last failed: here, or else at its consumer.
    (
        "{failed_at}",
        r#"substring(CASE WHEN m.last_error IS NULL THEN m.peer_trail ELSE m.trail END, E'"at":"([^"]*)"[^\\n]*\\n$')::TIMESTAMPTZ"#,
    ),
    // The steps of a message that is not finished, and those of a dead letter.
    ("{unfinished}", "'TURN', 'PUBLISH', 'AWAIT', 'HANDLE', 'DEFERRED', {dead}"),
    ("{dead}", "'DEAD_PUBLISH', 'DEAD_HANDLE', 'DEAD_DEFERRED'"),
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
        let mut sql = template.replace(FAILURE_ID.0, FAILURE_ID.1);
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
