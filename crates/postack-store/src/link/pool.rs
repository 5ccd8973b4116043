//! Pools of connections in which no call waits for ever, and no spoiled connection is used again.

use std::{sync::Arc, time::Duration};

use deadpool_postgres::{Connect, Manager, ManagerConfig, Object, PoolError, StatementCache};
use futures_util::future::BoxFuture;
use postack_model::{Error, ErrorKind, Result};
use tokio::{task::JoinHandle, time::timeout};
use tokio_postgres::{
    Client, Config, Error as DriverError, Row,
    types::{ToSql, Type},
};

use super::{Address, Settings, failed, is_contention, step_aside};
use crate::sql::{Params, typed};

#[derive(Clone)]
pub(crate) struct Pool {
    inner: deadpool_postgres::Pool,
    address: Arc<Address>,
    patience: Duration,
    route: Route,
}

/// How connections reach the server.
#[derive(Clone)]
enum Route {
    /// Each is a session, which keeps its settings and, if asked to, its prepared statements.
    Direct { prepares: bool },
    /// Through a transaction pooler, so every transaction opens with commands that bring its settings.
    Pooled { opening: Arc<str> },
}

/// A connection out of its pool. Unless it is [kept](Session::keep), dropping it ends its query and closes it: a
/// dropped future does neither, and the next user would inherit the query and its locks.
pub struct Session {
    connection: Option<Object>,
    pool: Pool,
}

/// An open transaction on a [`Session`].
pub struct Tx<'a> {
    inner: tokio_postgres::Transaction<'a>,
    cache: Option<Arc<StatementCache>>,
    pool: &'a Pool,
}

type Typed<'a> = [(&'a (dyn ToSql + Sync), Type)];

struct Connector(Arc<Address>);

impl Connect for Connector {
    fn connect(&self, _: &Config) -> BoxFuture<'_, Result<(Client, JoinHandle<()>), DriverError>> {
        Box::pin(self.0.connect())
    }
}

impl Pool {
    /// How often a statement that lost a race is run again.
    pub(crate) const RACES: u32 = 12;

    /// A pool whose connections are the server's sessions.
    pub(crate) fn direct(
        address: Address,
        size: usize,
        patience: Duration,
        settings: &Settings,
        prepares: bool,
    ) -> Result<Self> {
        Self::new(address.starting_with(settings), size, patience, Route::Direct { prepares })
    }

    /// A pool behind a transaction pooler. It never cancels a query, so `settings` must have the server end one that
    /// takes too long: the driver hangs up right after a cancel request, which crashes PgBouncer 1.18.
    pub(crate) fn pooled(address: Address, size: usize, patience: Duration, settings: &Settings) -> Result<Self> {
        Self::new(address, size, patience, Route::Pooled { opening: settings.for_transaction().into() })
    }

    fn new(address: Address, size: usize, patience: Duration, route: Route) -> Result<Self> {
        let address = Arc::new(address);
        let manager = Manager::from_connect(Config::new(), Connector(address.clone()), ManagerConfig::default());
        let inner = deadpool_postgres::Pool::builder(manager).max_size(size).build();
        let inner = inner.map_err(|error| Error::caused(ErrorKind::Invalid, "cannot make a pool", error))?;
        Ok(Self { inner, address, patience, route })
    }

    pub(crate) async fn session(&self) -> Result<Session> {
        let what = || format!("cannot connect to {}", self.address.describe());
        match timeout(self.patience, self.inner.get()).await {
            Ok(Ok(connection)) => Ok(Session { connection: Some(connection), pool: self.clone() }),
            Ok(Err(PoolError::Backend(error))) => Err(failed(&what(), error)),
            Ok(Err(error)) => Err(Error::caused(ErrorKind::Unavailable, &what(), error)),
            Err(_) => Err(Error::new(ErrorKind::Unavailable, format!("{}: no answer in {:?}", what(), self.patience))),
        }
    }

    /// Runs one statement as its own transaction, again if it loses a race.
    pub(crate) async fn query(&self, to: &str, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        let mut races = 0;
        loop {
            let session = self.session().await?;
            let connection = session.connection.as_ref().ok_or_else(closed)?;
            match self.within(to, self.run_alone(connection, sql, &typed(params))).await {
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                Err(error) if is_contention(&error) && races < Self::RACES => session.keep(),
                outcome => {
                    session.keep();
                    return outcome;
                }
            }
            races += 1;
            step_aside(races).await;
        }
    }

    async fn run_alone(&self, connection: &Object, sql: &str, params: &Typed<'_>) -> Result<Vec<Row>, DriverError> {
        let statement = run(connection, self.cache(connection).map(Arc::as_ref), sql, params);
        let Route::Pooled { opening } = &self.route else { return statement.await };
        // Each request is sent when it is first polled, so the three share a round trip. After an error, COMMIT rolls back.
        let begin = format!("BEGIN; {opening}");
        let (begun, rows, committed) =
            tokio::join!(biased; connection.batch_execute(&begin), statement, connection.batch_execute("COMMIT"));
        begun.and(rows).and_then(|rows| committed.map(|()| rows))
    }

    fn cache<'a>(&self, connection: &'a Object) -> Option<&'a Arc<StatementCache>> {
        matches!(self.route, Route::Direct { prepares: true }).then_some(&connection.statement_cache)
    }

    /// Bounds one call to the server.
    async fn within<T>(&self, to: &str, call: impl Future<Output = Result<T, DriverError>>) -> Result<T> {
        let error = match timeout(self.patience, call).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => failed(&format!("cannot {to}"), error),
            Err(_) => {
                let text = format!("cannot {to}: no answer from {} in {:?}", self.address.describe(), self.patience);
                Error::new(ErrorKind::Unavailable, text)
            }
        };
        if error.kind() == ErrorKind::Unavailable {
            // The idle connections lead to the same silent or demoted server.
            self.inner.retain(|_, _| false);
        }
        Err(error)
    }
}

/// Runs a statement: prepared once per connection, or behind a pooler unnamed and planned each time.
async fn run(
    client: &Client,
    cache: Option<&StatementCache>,
    sql: &str,
    params: &Typed<'_>,
) -> Result<Vec<Row>, DriverError> {
    let Some(cache) = cache else { return client.query_typed(sql, params).await };
    let (values, types): (Vec<_>, Vec<_>) = params.iter().cloned().unzip();
    client.query(&cache.prepare_typed(client, sql, &types).await?, &values).await
}

impl<'a> Tx<'a> {
    /// The driver's transaction.
    pub fn driver(&self) -> &tokio_postgres::Transaction<'a> {
        &self.inner
    }

    /// Runs a statement, which stays prepared on the connection where that is possible.
    pub async fn query_cached(&self, sql: &str, params: &Typed<'_>) -> Result<Vec<Row>, DriverError> {
        run(self.inner.client(), self.cache.as_deref(), sql, params).await
    }

    /// Prepares a statement, so that running it sends its request at once.
    pub(crate) async fn prepare(&self, to: &str, sql: &str, params: Params<'_>) -> Result<()> {
        let Some(cache) = &self.cache else { return Ok(()) };
        let types: Vec<_> = params.iter().map(|param| param.sql_type()).collect();
        self.pool.within(to, cache.prepare_typed(self.inner.client(), sql, &types)).await.map(drop)
    }

    pub(crate) async fn query(&self, to: &str, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        self.pool.within(to, self.query_cached(sql, &typed(params))).await
    }

    pub(crate) async fn command(&self, to: &str, commands: &str) -> Result<()> {
        self.pool.within(to, self.inner.batch_execute(commands)).await
    }

    pub(crate) async fn commit(self, to: &str) -> Result<()> {
        self.pool.within(to, self.inner.commit()).await
    }

    /// Commits and, if `chain` says so, begins anew in the same round trip. If not, it has [ended](Self::ended).
    pub(crate) async fn commit_in_place(&self, to: &str, chain: bool) -> Result<()> {
        match (chain, &self.pool.route) {
            (false, _) => self.command(to, "COMMIT").await,
            (true, Route::Direct { .. }) => self.command(to, "COMMIT; BEGIN").await,
            (true, Route::Pooled { opening }) => self.command(to, &format!("COMMIT; BEGIN; {opening}")).await,
        }
    }

    /// Rolls back. An error means that the connection is gone.
    pub async fn roll_back(self) -> Result<()> {
        self.pool.within("roll back", self.inner.rollback()).await
    }

    /// Lets go of a transaction that a pipelined COMMIT has ended, without the ROLLBACK that dropping it would send.
    pub fn ended(self) {
        std::mem::forget(self.inner);
    }
}

impl Session {
    /// Begins a transaction.
    pub async fn begin(&mut self) -> Result<Tx<'_>> {
        let connection = self.connection.as_mut().ok_or_else(closed)?;
        let (to, cache) = ("begin a transaction", self.pool.cache(connection).cloned());
        let tx = Tx { inner: self.pool.within(to, Client::transaction(connection)).await?, cache, pool: &self.pool };
        if let Route::Pooled { opening } = &self.pool.route {
            tx.command(to, opening).await?;
        }
        Ok(tx)
    }

    /// Returns the connection to its pool. Nothing may be running on it.
    pub fn keep(mut self) {
        self.connection = None;
    }
}

fn closed() -> Error {
    Error::new(ErrorKind::Unavailable, "the connection is closed")
}

impl Drop for Session {
    fn drop(&mut self) {
        let Some(connection) = self.connection.take().map(Object::take) else { return };
        if let (Route::Direct { .. }, false, Ok(runtime)) =
            (&self.pool.route, connection.is_closed(), tokio::runtime::Handle::try_current())
        {
            let (token, tls, patience) = (connection.cancel_token(), self.pool.address.tls.clone(), self.pool.patience);
            runtime.spawn(async move {
                let _ = timeout(patience.min(Duration::from_secs(1)), token.cancel_query(tls)).await;
                drop(connection);
            });
        }
    }
}
