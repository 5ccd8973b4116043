//! Postings go into the outbox.

use std::{
    collections::HashMap,
    time::{Duration, SystemTime},
};

use postack_model::{Envelope, Error, ErrorKind, MessageId, Result, Side, Timestamp};
use tokio_postgres::Row;

use crate::{
    Lease, Store,
    link::{Pool, is_ambiguous, is_contention, step_aside},
    rows::{metadata_text, read_all, read_first},
    sql::{Dialect, Params, column, micros, typed},
    store::Statement,
};

/// The SQL function `store_posting` does the same for one posting. A caller's transaction may be in another
/// participant's database, where this records nothing.
static RECORD: Statement = Statement {
    to: "record the posting",
    sql: "INSERT INTO {box} (
              id, peer, payload, digest, message_type, metadata, order_key, not_before, expires_at,
              inception_datum, last_datum, due_at, step, turn, turn_number, trail, lease, claimed_at, stream_position
          )
          SELECT u.*, statement_timestamp(), statement_timestamp(),
              CASE WHEN u.not_before > statement_timestamp() THEN u.not_before
                  ELSE (SELECT statement_timestamp() + $11 * {micros}) END,
              CASE WHEN u.order_key IS NULL THEN 'PUBLISH' ELSE 'TURN' END,
              CASE WHEN u.order_key IS NOT NULL THEN 'ASKED' END,
              CASE WHEN u.order_key IS NOT NULL THEN {next_turn} END,
              (SELECT {schema}.entry(statement_timestamp(), '{me}', 'recorded', NULL)),
              $10, CASE WHEN $10 IS NOT NULL THEN statement_timestamp() END, $12
          FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9)
              AS u (id, peer, payload, digest, message_type, metadata, order_key, not_before, expires_at)
          WHERE {schema}.participant_name() = '{me}' AND CASE WHEN $10 IS NULL THEN {wake_relay} ELSE true END
          ON CONFLICT (id) DO NOTHING RETURNING id, inception_datum",
};

/// Nothing may stay prepared on a caller's connection, so a statement is planned on every call. A function keeps its plans.
static RECORD_ONE: Statement = Statement {
    to: "record the posting",
    sql: "SELECT {schema}.store_posting($1, $2, $3, $4, $5, $6, $7, $8, $9) WHERE {schema}.participant_name() = '{me}'",
};

static DIGESTS: Statement =
    Statement { to: "record the posting", sql: "SELECT id, digest FROM {box} WHERE id = ANY ($1)" };

static OWNER: Statement = Statement { to: "record the posting", sql: "SELECT {schema}.participant_name()" };

/// Follows the recording of a batch in a caller's transaction. If any id has other content, it removes the rows that were
/// just recorded. Those carry the mark `$3`, a negative number, where their position in the stream will later stand.
static UNDO_ON_CONFLICT: Statement = Statement {
    to: "record the posting",
    sql: "WITH conflict AS MATERIALIZED (
              SELECT m.id FROM unnest($1, $2) AS u (id, digest) JOIN {box} AS m ON {same_id} WHERE m.digest <> u.digest LIMIT 1
          ), undone AS (
              DELETE FROM {box} WHERE EXISTS (SELECT 1 FROM conflict) AND id = ANY ($1) AND stream_position = $3 RETURNING id
          )
          SELECT id FROM conflict",
};

/// A transaction that is not ours to commit.
#[derive(Clone, Copy)]
pub enum CallersTx<'a> {
    /// The application's own.
    Application(&'a tokio_postgres::Transaction<'a>),
    /// One that is lent to a handler.
    Handler(&'a crate::Tx<'a>),
}

/// A lease and its term.
type Claim = Option<(Lease, Duration)>;

impl Store {
    /// Records postings in the caller's transaction: all of them, or on an id conflict none.
    pub async fn record(&self, tx: CallersTx<'_>, postings: &[Envelope]) -> Result<()> {
        let (via, [posting], Dialect::Postgres) = (Via::Caller(tx), postings, self.0.words.dialect) else {
            return self.record_by(Via::Caller(tx), postings, None).await.map(drop);
        };
        let params: Params = &[
            &posting.id.as_str(),
            &posting.consumer.as_str(),
            &posting.payload.as_slice(),
            &posting.digest.as_deref(),
            &posting.message_type.as_deref(),
            &metadata_text(&posting.metadata),
            &posting.key.as_deref(),
            &posting.not_before.map(SystemTime::from),
            &posting.expires_at.map(SystemTime::from),
        ];
        match read_first(&via.run(self, &RECORD_ONE, params).await?, |row| row.get::<String>())? {
            None => self.check_owner(via, "post").await,
            stored if stored == posting.digest => Ok(()),
            Some(_) => Err(id_conflict(posting.id.as_str())),
        }
    }

    /// Records postings in a transaction of their own. Recording twice is harmless, so a commit whose outcome is
    /// unknown is resolved by doing just that.
    ///
    /// With `claim` they are born under that lease. If all of them are new, this returns the time of their posting.
    pub async fn record_alone(&self, postings: &[Envelope], claim: Claim) -> Result<Option<Timestamp>> {
        let (mut races, mut outages) = (0, 0);
        loop {
            match self.record_alone_once(postings, claim).await {
                Err(error) if (is_contention(&error) || is_ambiguous(&error)) && races < Pool::RACES => races += 1,
                Err(error) if error.kind() == ErrorKind::Unavailable && outages < 2 => outages += 1,
                // A posting that was there already may be another's, committed asynchronously.
                Ok(None) => return self.make_durable().await.map(|()| None),
                outcome => return outcome,
            }
            step_aside(races + outages).await;
        }
    }

    async fn record_alone_once(&self, postings: &[Envelope], claim: Claim) -> Result<Option<Timestamp>> {
        if postings.len() == 1 {
            return self.record_by(Via::Pool, postings, claim).await;
        }
        let mut session = self.0.own.session().await?;
        let tx = session.begin().await?;
        let posted_at = self.record_by(Via::Own(&tx), postings, claim).await?;
        tx.commit(RECORD.to).await?;
        session.keep();
        Ok(posted_at)
    }

    async fn record_by(&self, via: Via<'_>, postings: &[Envelope], claim: Claim) -> Result<Option<Timestamp>> {
        let digests = |rows: &[Row]| read_all(rows, |row| Ok((row.get::<String>()?, row.get::<String>()?)));
        let (mut rest, is_callers_batch): (Vec<_>, _) =
            (postings.iter().collect(), matches!(via, Via::Caller(_)) && postings.len() > 1);
        let mark = is_callers_batch.then(|| fastrand::i64(..0));
        // A further round is for a first posting that was pruned between two statements.
        while !rest.is_empty() {
            // Both requests leave at once, so a caller that drops this future cannot keep a part of the batch.
            let (rows, conflict) =
                tokio::join!(biased; self.insert(via, &rest, claim, mark), self.undo_on_conflict(via, postings, mark));
            let rows = rows?;
            if rows.is_empty() && matches!(via, Via::Caller(CallersTx::Application(_))) {
                self.check_owner(via, "post").await?;
            }
            conflict?;
            if rows.len() == postings.len() {
                return read_first(&rows, |row| row.get::<&str>().map(drop).and_then(|()| row.time()));
            }
            let ids = column(&rest, |posting| posting.id.as_str());
            let stored: HashMap<_, _> = digests(&via.run(self, &DIGESTS, &[&ids]).await?)?.into_iter().collect();
            let differs = |posting: &Envelope| {
                stored.get(posting.id.as_str()).is_some_and(|d| Some(d) != posting.digest.as_ref())
            };
            if let Some(posting) = rest.iter().find(|posting| differs(posting)) {
                return Err(id_conflict(posting.id.as_str()));
            }
            rest.retain(|posting| !stored.contains_key(posting.id.as_str()));
        }
        Ok(None)
    }

    async fn undo_on_conflict(&self, via: Via<'_>, postings: &[Envelope], mark: Option<i64>) -> Result<()> {
        let Some(mark) = mark else { return Ok(()) };
        let (ids, digests) = (column(postings, |it| it.id.as_str()), column(postings, |it| it.digest.as_deref()));
        let conflict =
            read_first(&via.run(self, &UNDO_ON_CONFLICT, &[&ids, &digests, &mark]).await?, |row| row.get::<String>())?;
        conflict.map_or(Ok(()), |id| Err(id_conflict(&id)))
    }

    pub(crate) async fn check_owner(&self, via: Via<'_>, to: &str) -> Result<()> {
        match read_first(&via.run(self, &OWNER, &[]).await?, |row| row.get::<String>())? {
            Some(owner) if owner == self.me().as_str() => Ok(()),
            owner => {
                let (me, owner) = (self.me(), owner.unwrap_or_default());
                let text = format!("{me} cannot {to} in a transaction on {owner}'s database: use one on its own");
                Err(Error::new(ErrorKind::Schema, text))
            }
        }
    }

    async fn insert(&self, via: Via<'_>, batch: &[&Envelope], claim: Claim, mark: Option<i64>) -> Result<Vec<Row>> {
        let params: Params = &[
            &column(batch, |posting| posting.id.as_str()),
            &column(batch, |posting| posting.consumer.as_str()),
            &column(batch, |posting| posting.payload.as_slice()),
            &column(batch, |posting| posting.digest.as_deref()),
            &column(batch, |posting| posting.message_type.as_deref()),
            &column(batch, |posting| metadata_text(&posting.metadata)),
            &column(batch, |posting| posting.key.as_deref()),
            &column(batch, |posting| posting.not_before.map(SystemTime::from)),
            &column(batch, |posting| posting.expires_at.map(SystemTime::from)),
            &claim.map(|(lease, _)| lease.0),
            &claim.map_or(0, |(_, term)| micros(term)),
            &mark,
        ];
        via.run(self, &RECORD, params).await
    }

    /// Whether the outbox holds a posting with this id.
    pub async fn has_sent(&self, id: &MessageId) -> Result<bool> {
        Ok(!self.run(Side::Outbox, &DIGESTS, &[&vec![id.as_str()]]).await?.is_empty())
    }
}

fn id_conflict(id: &str) -> Error {
    Error::new(ErrorKind::IdConflict, format!("id conflict: \"{id}\" was posted before with other content"))
}

/// Where a statement runs that an application has asked for.
#[derive(Clone, Copy)]
pub(crate) enum Via<'a> {
    Caller(CallersTx<'a>),
    Own(&'a crate::Tx<'a>),
    Pool,
}

impl Via<'_> {
    pub(crate) async fn run(
        self,
        store: &Store,
        statement: &'static Statement,
        params: Params<'_>,
    ) -> Result<Vec<Row>> {
        match self {
            // The caller's connection is theirs: nothing is left prepared on it, and its time-outs are theirs to set.
            Self::Caller(tx) => {
                let (sql, params) = (store.text(Side::Outbox, statement), typed(params));
                let rows = match tx {
                    CallersTx::Application(tx) => tx.query_typed(&sql, &params).await,
                    CallersTx::Handler(tx) => tx.query_as_owner(&sql, &params).await,
                };
                rows.map_err(|error| crate::link::failed(&format!("cannot {}", statement.to), error))
            }
            Self::Own(tx) => store.run_in(tx, Side::Outbox, statement, params).await,
            Self::Pool => store.run(Side::Outbox, statement, params).await,
        }
    }
}
