//! What a consumer tells a producer unasked, because it means that the verdict will be long in coming.

use postack_model::{Envelope, Result, Side};

use crate::{
    Store,
    rows::{read_all, read_first},
    sql::big,
    store::Statement,
};

static ANY: Statement = Statement {
    to: "look for news for the producers",
    sql: "SELECT (SELECT true FROM {box} WHERE step = 'DEFERRED' AND lane = 'new' ORDER BY due_at LIMIT 1),
              (SELECT true FROM {schema}.notices WHERE id > '' ORDER BY id LIMIT 1)",
};

static TAKE_DEFERRED: Statement = Statement {
    to: "look for news for the producers",
    sql: "WITH u AS MATERIALIZED (
              SELECT id, peer FROM {box} WHERE step = 'DEFERRED' AND lane = 'new' ORDER BY due_at LIMIT $1
              FOR UPDATE SKIP LOCKED
          )
          UPDATE {box} AS m SET lane = '' FROM u WHERE {same} RETURNING {heading}, ''::BYTEA, {rest_of_message}, true, 'deferred'",
};

static TAKE_OTHERS: Statement = Statement {
    to: "look for news for the producers",
    sql: "WITH u AS MATERIALIZED (
              SELECT id, peer FROM {schema}.notices WHERE id > '' ORDER BY id LIMIT $1 FOR UPDATE SKIP LOCKED
          ), taken AS (DELETE FROM {schema}.notices AS m USING u WHERE {same} RETURNING m.id, m.peer),
          found AS MATERIALIZED (SELECT m.id, m.peer, {likeness} FROM taken AS u JOIN {box} AS m ON {same})
          SELECT {heading}, ''::BYTEA, {rest_of_message}, m.deferred_at IS NOT NULL, {cause_code}
          FROM found AS u JOIN {box} AS m ON {same} WHERE m.processing = 'PENDING'",
};

impl Store {
    /// The `PENDING` results for up to `rows` postings that were deferred, and as many that became dead letters or were
    /// redriven. Each is returned once. Asking when there is none costs next to nothing.
    pub async fn take_notices(&self, rows: usize) -> Result<Vec<Envelope>> {
        let any =
            read_first(&self.run(Side::Inbox, &ANY, &[]).await?, |row| Ok([row.get()?, row.get::<Option<bool>>()?]))?;
        let mut notices = Vec::new();
        for (statement, _) in
            [&TAKE_DEFERRED, &TAKE_OTHERS].into_iter().zip(any.unwrap_or_default()).filter(|it| it.1.is_some())
        {
            notices.extend(read_all(&self.run(Side::Inbox, statement, &[&big(rows)]).await?, |row| {
                let (posting, _) = row.stored(self.me(), Side::Inbox)?;
                Ok(Envelope {
                    deferred: row.get()?,
                    waiting: row.get()?,
                    ..posting.answer(None, posting.audit.clone())
                })
            })?);
        }
        Ok(notices)
    }
}
