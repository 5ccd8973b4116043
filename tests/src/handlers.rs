//! Handlers that leave a row in `effects` each time they run.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use postack::{Handler, HandlerError, Message, Transaction, Verdict, tokio_postgres::types::Type};
use tokio::sync::watch;

use crate::eventually;

/// It has no unique key, so that a second run shows as a second row. `kind` is `posting` or `result`.
pub(crate) const EFFECTS: &str = "
    CREATE TABLE IF NOT EXISTS effects (
        n BIGINT GENERATED ALWAYS AS IDENTITY, kind TEXT NOT NULL DEFAULT 'posting',
        producer TEXT, consumer TEXT, id TEXT, payload BYTEA, attempt BIGINT
    )";

/// Adds a row to `effects`. For a result, its payload is the consumer's answer.
pub async fn write_effect(tx: &Transaction<'_>, message: &Message) -> Result<(), HandlerError> {
    let (kind, payload) = message.verdict().map_or(("posting", message.payload()), |it| ("result", it.payload()));
    tx.query_typed(
        "INSERT INTO effects (kind, producer, consumer, id, payload, attempt) VALUES ($1, $2, $3, $4, $5, $6)",
        &[
            (&kind, Type::TEXT),
            (&message.producer().as_str(), Type::TEXT),
            (&message.consumer().as_str(), Type::TEXT),
            (&message.id().as_str(), Type::TEXT),
            (&payload, Type::BYTEA),
            (&i64::from(message.attempt()), Type::INT8),
        ],
    )
    .await?;
    Ok(())
}

/// Writes an effect, and then does as the payload says:
///
/// | Payload | Outcome |
/// |---|---|
/// | `reject` | REJECTED, with the payload as the answer |
/// | `fail`, `panic`, `hang` | That, on every attempt |
/// | `fail N`, `panic N`, `hang N` | That on the first N attempts, then OK |
/// | anything else | OK, with the payload as the answer |
pub async fn apply(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    write_effect(tx, posting).await?;
    let text = str::from_utf8(posting.payload()).unwrap_or_default();
    let (order, attempts) = text.split_once(' ').map_or((text, u32::MAX), |(order, n)| (order, n.parse().unwrap_or(0)));
    match order {
        _ if posting.attempt() > attempts => Ok(Verdict::ok(posting.payload())),
        "reject" => Ok(Verdict::rejected(posting.payload())),
        "fail" => Err(HandlerError::new("told to fail")),
        "panic" => panic!("told to panic"),
        "hang" => std::future::pending().await,
        _ => Ok(Verdict::ok(posting.payload())),
    }
}

/// [`apply`] as a batch handler.
pub async fn apply_batch(tx: &Transaction<'_>, postings: &[Message]) -> Result<Vec<Verdict>, HandlerError> {
    let mut verdicts = Vec::new();
    for posting in postings {
        verdicts.push(apply(tx, posting).await?);
    }
    Ok(verdicts)
}

/// A result handler that writes an effect.
pub async fn apply_result(tx: &Transaction<'_>, result: &Message) -> Result<(), HandlerError> {
    write_effect(tx, result).await
}

/// [`apply`], held up before it returns until the test opens the gate. Clones share the gate.
#[derive(Clone, Default)]
pub struct Gate {
    open: watch::Sender<bool>,
    calls: Arc<AtomicUsize>,
}

impl Gate {
    /// Lets all calls through, from now on.
    pub fn open(&self) {
        self.open.send_replace(true);
    }

    /// How many calls have begun, whether or not they committed.
    pub fn calls(&self) -> usize {
        self.calls.load(Ordering::SeqCst)
    }

    /// Waits until this many calls have begun.
    pub async fn until_calls(&self, calls: usize) {
        eventually(&format!("{calls} calls of the handler"), async || self.calls() >= calls).await;
    }
}

impl Handler for Gate {
    async fn handle(&self, tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        self.calls.fetch_add(1, Ordering::SeqCst);
        let outcome = apply(tx, posting).await;
        self.open.subscribe().wait_for(|open| *open).await?;
        outcome
    }
}
