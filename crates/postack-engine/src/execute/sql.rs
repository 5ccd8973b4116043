//! A handler that is an SQL function. A whole batch is one statement.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures_util::TryStreamExt;
use parking_lot::Mutex;
use postack_model::{BadPayload, Message, Timestamp, Verdict};
use postack_store::{Returns, Signature, SqlType, Tx, queue::Queue, sql_state};
use serde_json::{Value, json};
use tokio_postgres::types::{FromSql, Type};

use super::{
    HandlerError,
    job::LONGEST_WAIT,
    pace::ANSWER_BYTES,
    work::{Overflow, Work},
};
use crate::patiently;

pub(super) struct SqlHandler {
    queue: Queue,
    name: String,
    function: Mutex<Arc<Function>>,
}

/// The function, as it was defined when it was last looked up.
struct Function {
    signature: Signature,
}

#[derive(Debug)]
struct NoVerdict(String);

impl std::fmt::Display for NoVerdict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} left ok NULL", self.0)
    }
}

impl std::error::Error for NoVerdict {}

impl SqlHandler {
    pub(super) async fn find(queue: &Queue, name: String, patience: Duration) -> postack_model::Result<Self> {
        let signature = patiently(patience, || queue.signature(&name)).await?;
        Ok(Self { queue: queue.clone(), name, function: Mutex::new(Arc::new(Function { signature })) })
    }

    pub(super) async fn handle(&self, tx: &Tx<'_>, work: Work<'_>) -> Result<Vec<Verdict>, HandlerError> {
        let function = self.function.lock().clone();
        let outcome = function.call(tx, work).await;
        // No such function, no such column, or no verdict: a migration may have given it other arguments.
        if let Err(error) = &outcome
            && (sql_state(error.cause()).is_some_and(|state| matches!(state.code(), "42883" | "42703"))
                || error.cause().is::<NoVerdict>())
            && let Ok(signature) = self.queue.signature(&self.name).await
        {
            *self.function.lock() = Arc::new(Function { signature });
        }
        outcome
    }
}

impl Function {
    fn statement(&self, tx: &Tx<'_>, is_batch: bool) -> String {
        let Signature { name, payload, takes_message, returns, .. } = &self.signature;
        let peer = match is_batch.then(|| tx.reset_call("u.peer")).flatten() {
            Some(reset) => format!("CASE WHEN u.place > 1 THEN {reset} ELSE u.peer END"),
            None => "u.peer".into(),
        };
        let payload = match payload {
            SqlType::Bytes => "u.payload",
            SqlType::Text => "convert_from(u.payload, 'UTF8')",
            SqlType::Json => "convert_from(u.payload, 'UTF8')::JSONB",
        };
        let call = format!("{name}({peer}, u.id, {payload}{})", if *takes_message { ", u.message::JSONB" } else { "" });
        let batch = "unnest($1, $2, $3, $4, $5) WITH ORDINALITY AS u (peer, id, payload, message, deadline, place)";
        // The server tests this on each row just before it calls the function for that row.
        let in_time = match is_batch {
            true => format!(
                "WHERE u.place = 1 OR clock_timestamp() < least(u.deadline, statement_timestamp() + INTERVAL '{} milliseconds')",
                LONGEST_WAIT.as_millis()
            ),
            false => String::new(),
        };
        let lateral = format!("{batch}, LATERAL {call} AS f {in_time} ORDER BY u.place");
        match returns {
            Returns::Verdict => format!("SELECT u.place, f.ok, f.result FROM {lateral}"),
            // The largest time stands for no limit.
            Returns::VerdictOrDeferral => format!(
                "SELECT u.place, f.ok, f.result, CASE WHEN f.ok IS NULL AND f.defer_until IS NOT NULL
                     THEN least(greatest(f.defer_until::TIMESTAMPTZ, now()), '{}') END FROM {lateral}",
                Timestamp::MAX
            ),
            Returns::OkField => format!("SELECT u.place, f.ok, ''::BYTEA FROM {lateral}"),
            Returns::Boolean => format!("SELECT u.place, {call}::BOOLEAN, ''::BYTEA FROM {batch} {in_time}"),
            Returns::Other => format!("SELECT u.place, true, ''::BYTEA, {call}::TEXT FROM {batch} {in_time}"),
        }
    }

    /// Only the server knows all that `jsonb` refuses, so it is asked, apart from the call.
    async fn check(&self, tx: &Tx<'_>, payloads: &[Option<&[u8]>]) -> Result<(), HandlerError> {
        if self.signature.payload == SqlType::Bytes {
            return Ok(());
        }
        let is_text = |payload: &&[u8]| str::from_utf8(payload).is_ok() && !payload.contains(&0);
        if !payloads.iter().flatten().all(is_text) {
            return Err(BadPayload::new("it is not UTF-8 text without NUL").into());
        }
        if self.signature.payload == SqlType::Text {
            return Ok(());
        }
        let cast = "SELECT count(convert_from(u.payload, 'UTF8')::JSONB) FROM unnest($1) AS u (payload)";
        let Err(error) = tx.query_cached(cast, &[(&payloads, Type::BYTEA_ARRAY)]).await else { return Ok(()) };
        match error
            .as_db_error()
            .filter(|refusal| ["22", "54"].iter().any(|class| refusal.code().code().starts_with(class)))
        {
            Some(refusal) => Err(BadPayload::new(refusal.message()).into()),
            None => Err(error.into()),
        }
    }

    async fn call(&self, tx: &Tx<'_>, work: Work<'_>) -> Result<Vec<Verdict>, HandlerError> {
        let messages = work.messages;
        let (mut peers, mut ids, mut payloads, mut rest) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for message in messages {
            peers.push(message.peer().as_str());
            ids.push(message.id().as_str());
            payloads.push(match message.verdict().map(Verdict::payload) {
                // An expired or cancelled posting has no answer, and nothing is not JSON.
                Some([]) if self.signature.payload == SqlType::Json => None,
                answer => Some(answer.unwrap_or(message.payload())),
            });
            rest.push(self.signature.takes_message.then(|| describe(message).to_string()));
        }
        self.check(tx, &payloads).await?;
        let deadlines: Vec<_> = work.deadlines().map(|deadline| deadline.map(SystemTime::from)).collect();
        let params = [
            (&peers as _, Type::TEXT_ARRAY),
            (&ids as _, Type::TEXT_ARRAY),
            (&payloads as _, Type::BYTEA_ARRAY),
            (&rest as _, Type::TEXT_ARRAY),
            (&deadlines as _, Type::TIMESTAMPTZ_ARRAY),
        ];
        let mut rows = pin!(tx.stream_cached(&self.statement(tx, messages.len() > 1), &params).await?);
        let (mut verdicts, mut bytes, mut overflows) = (Vec::new(), 0, false);
        // The statement cannot be told to stop, so answers beyond the limit are read and dropped.
        while let Some(row) = rows.try_next().await? {
            overflows |= bytes > 2 * ANSWER_BYTES;
            if !overflows {
                let place = usize::try_from(row.try_get::<_, i64>(0)? - 1).ok().filter(|&it| it == verdicts.len());
                let message = place.and_then(|place| messages.get(place)).ok_or_else(|| self.miscounted())?;
                verdicts.push(self.verdict(&row, message)?);
                bytes += verdicts.last().map_or(0, |verdict| verdict.payload().len());
            }
        }
        match verdicts.len() {
            0 => Err(self.miscounted()),
            count if overflows => Err(Overflow { fitting: count / 2 }.into()),
            _ => Ok(verdicts),
        }
    }

    fn verdict(&self, row: &tokio_postgres::Row, message: &Message) -> Result<Verdict, HandlerError> {
        if self.signature.returns == Returns::VerdictOrDeferral
            && let Some(until) = row.try_get::<_, Option<SystemTime>>(3)?
        {
            return Ok(Verdict::defer_until(until));
        }
        let answer = row.try_get::<_, Option<Bytes>>(2)?.map(|bytes| bytes.0).unwrap_or_default();
        match (row.try_get(1)?, message.verdict().is_some()) {
            (Some(true), _) | (None, true) => Ok(Verdict::ok(answer)),
            (Some(false), false) => Ok(Verdict::rejected(answer)),
            (Some(false), true) => Err(HandlerError::new(format!("{} returned ok = false", self.signature.name))),
            (None, false) => Err(NoVerdict(self.signature.name.clone()).into()),
        }
    }

    fn miscounted(&self) -> HandlerError {
        HandlerError::new(format!("{} did not return exactly one row for each message", self.signature.name))
    }
}

/// All of a message but its payload, as a handler in another language is told it.
pub fn describe(message: &Message) -> Value {
    json!({
        "kind": if message.verdict().is_some() { "result" } else { "posting" },
        "producer": message.producer(),
        "consumer": message.consumer(),
        "peer": message.peer(),
        "id": message.id(),
        "idempotency_key": message.idempotency_key(),
        "type": message.message_type(),
        "key": message.key(),
        "metadata": message.metadata(),
        "attempt": message.attempt(),
        "replays": message.replays(),
        "inception_datum": message.inception_datum(),
        "expires_at": message.expires_at(),
        "recall_asked": message.is_recall_asked().then_some(true),
        "verdict": message.verdict().map(Verdict::processing),
        "result_pruned": message.verdict().map(Verdict::is_pruned),
        "reason": message.verdict().and_then(Verdict::reason),
    })
}

/// A `bytea`, `text` or `jsonb` value as its bytes.
struct Bytes(Vec<u8>);

impl FromSql<'_> for Bytes {
    fn from_sql(sql_type: &Type, raw: &[u8]) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        // The binary form of jsonb is a version byte, then the text.
        Ok(Self(raw.get(usize::from(*sql_type == Type::JSONB)..).unwrap_or_default().to_vec()))
    }

    fn accepts(sql_type: &Type) -> bool {
        [Type::BYTEA, Type::TEXT, Type::VARCHAR, Type::JSON, Type::JSONB].contains(sql_type)
    }
}
