//! Settings that hold for all of a participant's instances and SQL callers.

use std::{sync::atomic::Ordering, time::Duration};

use postack_model::{Error, ErrorKind, Result, Side, decide::Policy};

use crate::{
    SCHEMA_VERSION, Store,
    rows::read_first,
    sql::{big, micros},
    store::Statement,
};

/// The terms on which the SQL functions serve one side's workers.
#[derive(Clone, Copy, Debug)]
pub struct WorkerTerms {
    /// How long a worker has a message to itself.
    pub lease: Duration,
    /// Its retries.
    pub policy: Policy,
}

impl Store {
    /// The payload limit, as last read.
    pub fn max_payload(&self) -> usize {
        self.0.max_payload.load(Ordering::Relaxed)
    }

    /// Reads the payload limit, which any instance may have changed. It is an error if a newer postack has upgraded the
    /// schema in a way that this one cannot work with.
    pub async fn refresh(&self) -> Result<()> {
        static READ: Statement = Statement {
            to: "read the participant's settings",
            sql: "SELECT (SELECT max_payload FROM {schema}.participant WHERE one), compatible_from
                  FROM {schema}.migration WHERE one",
        };
        let rows = self.run(Side::Outbox, &READ, &[]).await?;
        let Some((limit, needed)) = read_first(&rows, |row| Ok((row.count()?, row.count::<usize>()?)))? else {
            return Ok(());
        };
        if needed > SCHEMA_VERSION {
            let schema = &self.0.words.schema;
            let text = format!(
                "the schema \"{schema}\" is newer, and needs a postack that knows version {needed}, not {SCHEMA_VERSION}: upgrade postack"
            );
            return Err(Error::new(ErrorKind::Schema, text));
        }
        self.0.max_payload.store(limit, Ordering::Relaxed);
        Ok(())
    }

    pub(crate) async fn set_max_payload(&self, limit: usize) -> Result<()> {
        static SET: Statement = Statement {
            to: "store the payload limit",
            sql: "UPDATE {schema}.participant SET max_payload = $1 WHERE one",
        };
        self.run(Side::Outbox, &SET, &[&big(limit)]).await?;
        self.0.max_payload.store(limit, Ordering::Relaxed);
        Ok(())
    }

    /// Stores the size of the largest answer that the broker can carry, which `settle` holds workers to.
    pub async fn set_max_answer(&self, limit: usize) -> Result<()> {
        static SET: Statement = Statement {
            to: "store the limit on answers",
            sql: "UPDATE {schema}.participant SET max_answer = $1 WHERE one AND max_answer <> $1",
        };
        self.run(Side::Inbox, &SET, &[&big(limit)]).await.map(drop)
    }

    /// Whether verdicts are queued for a result handler, after changing that if `set` says so.
    pub async fn handles_results(&self, set: Option<bool>) -> Result<bool> {
        static SET: Statement = Statement {
            to: "note the result handler",
            sql: "UPDATE {schema}.participant SET handles_results = coalesce($1, handles_results) WHERE one
                  RETURNING handles_results",
        };
        Ok(read_first(&self.run(Side::Outbox, &SET, &[&set]).await?, |row| row.get())?.unwrap_or_default())
    }

    /// Stores the terms for the workers that take `side`'s messages.
    pub async fn set_worker_terms(&self, side: Side, WorkerTerms { lease, policy }: WorkerTerms) -> Result<()> {
        static SET: Statement = Statement {
            to: "store the terms for workers",
            sql: "UPDATE {schema}.participant
                  SET {terms}lease = $1 * {micros}, {terms}retry_base = $2 * {micros}, {terms}max_attempts = $3 WHERE one",
        };
        self.run(side, &SET, &[&micros(lease), &micros(policy.retry_base), &big(policy.max_attempts)]).await.map(drop)
    }
}
