//! Pools of connections in which no call waits for ever, and no spoiled connection is used again.

use std::{sync::Arc, time::Duration};

use deadpool_postgres::{Connect, Manager, ManagerConfig, Object, PoolError, StatementCache};
use futures_util::future::BoxFuture;
use postack_model::{Error, ErrorKind, Result};
use tokio::{task::JoinHandle, time::timeout};
use tokio_postgres::{
    Client, Config, Row,
    types::{ToSql, Type},
};

use super::{Address, failed, is_contention};
use crate::{
    rows::read_first,
    sql::{Dialect, Params, typed},
};

/// What the server at an address turned out to be.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub(crate) dialect: Dialect,
    /// Whether a connection is one session: false behind a transaction pooler, where neither settings nor prepared
    /// statements last.
    pub(crate) direct: bool,
}

#[derive(Clone)]
pub(crate) struct Pool {
    inner: deadpool_postgres::Pool,
    address: Arc<Address>,
    patience: Duration,
    prepares: bool,
}

/// A connection out of its pool. Unless it is [kept](Session::keep), dropping it cancels its query and closes it: a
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

struct Connector(Arc<Address>);

impl Connect for Connector {
    fn connect(&self, _: &Config) -> BoxFuture<'_, Result<(Client, JoinHandle<()>), tokio_postgres::Error>> {
        Box::pin(self.0.connect())
    }
}

impl Address {
    /// The same address with more start-up settings, and `tag` at the end of its `application_name`.
    pub(crate) fn with(&self, settings: &[String], tag: &str) -> Self {
        let mut address = self.clone();
        let options = settings.iter().map(|setting| format!("-c {setting}"));
        let options: Vec<_> = self.config.get_options().map(str::to_owned).into_iter().chain(options).collect();
        if !options.is_empty() {
            address.config.options(options.join(" "));
        }
        let name = self.config.get_application_name().unwrap_or_default();
        // The server keeps 63 bytes, and the tag must be among them.
        let name: String = name.chars().filter(char::is_ascii).take(62 - tag.len()).collect();
        address.config.application_name(format!("{name} {tag}").trim_start());
        address
    }

    /// Finds out what is there. A pooler refuses or drops start-up settings, which is the very thing to know.
    pub(crate) async fn probe(&self, patience: Duration) -> Result<Tuning> {
        const ASK: &str = "SELECT version(), current_setting('server_encoding'), current_setting('lock_timeout') IN ('4321ms', '4321')";
        let ask = async |address: Self| {
            let rows = Pool::new(address, 1, patience, false)?.query("ask for its version", ASK, &[]).await?;
            let answer = read_first(&rows, |row| Ok((row.get::<String>()?, row.get::<String>()?, row.get::<bool>()?)))?;
            Ok::<_, Error>(answer.unwrap_or_default())
        };
        let (version, encoding, direct) = match ask(self.with(&["lock_timeout=4321".into()], "postack")).await {
            Err(error) if super::sql_state(&error).is_some_and(|state| state.code() == "08P01") => {
                ask(self.clone()).await?
            }
            answer => answer?,
        };
        if !matches!(encoding.as_str(), "UTF8" | "SQL_ASCII") {
            let text = format!("{} is encoded as {encoding}, which cannot hold every id: use UTF8", self.describe());
            return Err(Error::new(ErrorKind::Database, text));
        }
        let dialect = if version.contains("CockroachDB") { Dialect::Cockroach } else { Dialect::Postgres };
        Ok(Tuning { dialect, direct: direct && !self.pooled })
    }
}

impl Pool {
    /// How often a statement that lost a race is run again.
    pub(crate) const RACES: u32 = 12;

    pub(crate) fn new(address: Address, size: usize, patience: Duration, prepares: bool) -> Result<Self> {
        let address = Arc::new(address);
        let manager = Manager::from_connect(Config::new(), Connector(address.clone()), ManagerConfig::default());
        let inner = deadpool_postgres::Pool::builder(manager).max_size(size).build();
        let inner = inner.map_err(|error| Error::caused(ErrorKind::Invalid, "cannot make a pool", error))?;
        Ok(Self { inner, address, patience, prepares })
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
            let cache = self.prepares.then_some(&*connection.statement_cache);
            let outcome = self.within(to, run(connection, cache, sql, &typed(params))).await;
            match outcome {
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                Err(error) if is_contention(&error) && races < Self::RACES => session.keep(),
                outcome => {
                    session.keep();
                    return outcome;
                }
            }
            races += 1;
            Self::step_aside(races).await;
        }
    }

    /// Waits a random moment that grows with the number of races lost.
    pub(crate) async fn step_aside(races: u32) {
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..1 << races.min(8)))).await;
    }

    /// Bounds one call to the server.
    async fn within<T>(&self, to: &str, call: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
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
    params: &[(&(dyn ToSql + Sync), Type)],
) -> Result<Vec<Row>, tokio_postgres::Error> {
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
    pub async fn query_cached(
        &self,
        sql: &str,
        params: &[(&(dyn ToSql + Sync), Type)],
    ) -> Result<Vec<Row>, tokio_postgres::Error> {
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
        let cache = self.pool.prepares.then(|| connection.statement_cache.clone());
        let inner = self.pool.within("begin a transaction", Client::transaction(connection)).await?;
        Ok(Tx { inner, cache, pool: &self.pool })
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
        if let (false, Ok(runtime)) = (connection.is_closed(), tokio::runtime::Handle::try_current()) {
            let (token, tls, patience) = (connection.cancel_token(), self.pool.address.tls.clone(), self.pool.patience);
            runtime.spawn(async move {
                let _ = timeout(patience.min(Duration::from_secs(1)), token.cancel_query(tls)).await;
                // Only now, because a pooler forgets whose query it was once the client has gone.
                drop(connection);
            });
        }
    }
}
