//! A handler that is an SQL function. A whole batch is one statement.

use postack_model::{BadPayload, Message, Verdict};
use postack_store::{Signature, SqlType};
use serde_json::{Value, json};
use tokio_postgres::types::{FromSql, Type};

use super::{BatchHandler, HandlerError, Transaction};

pub(super) struct SqlHandler {
    signature: Signature,
    call: String,
}

impl SqlHandler {
    pub(super) fn new(signature: Signature) -> Self {
        let payload = match signature.payload {
            SqlType::Bytes => "u.payload",
            SqlType::Text => "convert_from(u.payload, 'UTF8')",
            SqlType::Json => "convert_from(u.payload, 'UTF8')::JSONB",
        };
        let message = if signature.takes_message { ", u.message::JSONB" } else { "" };
        let function = format!("{}(u.peer, u.id, {payload}{message})", signature.name);
        let batch = "unnest($1, $2, $3, $4) WITH ORDINALITY AS u (peer, id, payload, message, place)";
        let call = match signature.answers {
            true => format!("SELECT f.ok, f.result FROM {batch}, LATERAL {function} AS f ORDER BY u.place"),
            false if signature.returns_boolean => format!("SELECT {function}, ''::BYTEA FROM {batch}"),
            false => format!("SELECT true, ''::BYTEA, {function}::TEXT FROM {batch}"),
        };
        Self { signature, call }
    }

    /// Only the server knows all that `jsonb` refuses, so it is asked, apart from the call.
    async fn check(&self, tx: &Transaction<'_>, payloads: &[Option<&[u8]>]) -> Result<(), HandlerError> {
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
}

impl BatchHandler for SqlHandler {
    async fn handle(&self, tx: &Transaction<'_>, messages: &[Message]) -> Result<Vec<Verdict>, HandlerError> {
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
        let (texts, bytes) = (Type::TEXT_ARRAY, Type::BYTEA_ARRAY);
        let rows = tx
            .query_cached(
                &self.call,
                &[(&peers, texts.clone()), (&ids, texts.clone()), (&payloads, bytes), (&rest, texts)],
            )
            .await?;
        let is_result = messages.iter().any(|message| message.verdict().is_some());
        let verdict = |row: &tokio_postgres::Row| {
            let answer = row.try_get::<_, Option<Bytes>>(1)?.map(|bytes| bytes.0).unwrap_or_default();
            match (row.try_get(0)?, is_result) {
                (Some(true), _) | (None, true) => Ok(Verdict::ok(answer)),
                (Some(false), false) => Ok(Verdict::rejected(answer)),
                (Some(false), true) => Err(HandlerError::new(format!("{} returned ok = false", self.signature.name))),
                (None, false) => Err(HandlerError::new(format!("{} left ok NULL", self.signature.name))),
            }
        };
        rows.iter().map(verdict).collect()
    }
}

/// All of a message but its payload, as a handler in another language is told it.
#[doc(hidden)]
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
