//! Pools of connections in which no call waits for ever, and no spoiled connection is used again.

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::{Duration, Instant},
};

use postack_model::{Error, ErrorKind, Result};
use tokio::time::timeout;
use tokio_postgres::{Error as DriverError, Row, RowStream, error::SqlState};

use super::{
    Address, Budget, Purpose, Server, Settings, Startup,
    address::Connected,
    budget::{Found, Slot},
    connection::{Connection, Prepared, Typed},
    failed, handler_tx, is_ambiguous, is_contention, sql_state, step_aside,
};
use crate::sql::{Dialect, Params, typed};

/// The connections for one purpose.
#[derive(Clone)]
pub(crate) struct Pool {
    address: Arc<Address>,
    pub(super) budget: Arc<Budget>,
    purpose: Purpose,
    startup: Startup,
    pub(super) server: Server,
    /// Behind a transaction pooler, the commands with which every transaction brings its settings.
    pub(super) opening: String,
    patience: Duration,
}

/// A connection out of its pool. Unless it is [kept](Session::keep), dropping it ends its query and closes it: a
/// dropped future does neither, and the next user would inherit the query and its locks.
pub struct Session<'a> {
    held: Option<(Connection, Slot)>,
    pool: &'a Pool,
}

/// An open transaction on a [`Session`].
pub struct Tx<'a> {
    pub(super) inner: tokio_postgres::Transaction<'a>,
    pub(super) pool: &'a Pool,
    prepared: &'a Prepared,
    slot: &'a Slot,
    /// Whether a COMMIT of ours has been sent and has not succeeded.
    pub(super) is_committing: AtomicBool,
}

/// Raises `synchronous_commit` if it is off, for the session or for the transaction, and leaves any other level.
fn durably(is_local: bool) -> String {
    format!(
        "SELECT set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), {is_local});"
    )
}

impl Pool {
    /// How often a statement that lost a race is run again.
    pub(crate) const RACES: u32 = 12;
    /// How soon a session follows a change of the server's `synchronous_commit`.
    const RECHECK: Duration = Duration::from_secs(5);
    /// The time that the server needs to count a closed connection as gone.
    const VACATING: Duration = Duration::from_millis(30);

    /// Behind a transaction pooler it never cancels a query, so `settings` must have the server end one that takes too
    /// long: the driver hangs up right after a cancel request, which crashes PgBouncer 1.18.
    pub(crate) fn new(
        (address, server, budget): (&Arc<Address>, &Server, &Arc<Budget>),
        purpose: Purpose,
        settings: &Settings,
        patience: Duration,
    ) -> Self {
        let (options, opening) = match server.direct {
            true => (settings.for_startup(), String::new()),
            false => (String::new(), settings.for_transaction()),
        };
        let (address, budget, startup) =
            (address.clone(), budget.clone(), Startup { tag: server.tag.clone(), options });
        let mut pool = Self { address, budget, purpose, startup, server: server.clone(), opening, patience };
        if !server.direct && pool.must_be_durable() {
            pool.opening += &durably(true);
        }
        pool
    }

    /// Waits for a connection. A handler waits for its turn however long that takes, since others hold theirs for long.
    pub(crate) async fn session(&self) -> Result<Session<'_>> {
        let began = Instant::now();
        let held = loop {
            let taken = match self.purpose {
                Purpose::Handlers => Ok(self.budget.take(self.purpose).await),
                _ => timeout(self.patience.saturating_sub(began.elapsed()), self.budget.take(self.purpose)).await,
            };
            let (mut slot, found) = taken.map_err(|_| {
                let text = format!("no connection to {} became free in {:?}", self.address.describe(), self.patience);
                Error::new(ErrorKind::Unavailable, text)
            })?;
            match found {
                Found::Idle(connection) => break (*connection, slot),
                Found::Vacated => tokio::time::sleep(Self::VACATING).await,
                Found::Room => {}
            }
            match self.connect().await {
                Ok(connected) => {
                    slot.opened();
                    let prepares = self.server.direct && self.purpose != Purpose::Operator;
                    break (Connection::new(connected, prepares), slot);
                }
                Err(error) if sql_state(&error) == Some(&SqlState::TOO_MANY_CONNECTIONS) && slot.refused() => {}
                Err(error) => return Err(error),
            }
        };
        let mut session = Session { held: Some(held), pool: self };
        session.set_up().await?;
        Ok(session)
    }

    pub(super) async fn connect(&self) -> Result<Connected> {
        // Connecting is a large future, and this one is part of every statement.
        Box::pin(self.address.connect(&self.startup, self.patience)).await
    }

    /// Runs one statement as its own transaction, again if it loses a race.
    pub(crate) async fn query(&self, to: &str, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        let mut races = 0;
        loop {
            let mut session = self.session().await?;
            let connection = &session.held()?.0;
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

    /// Runs commands for however long they take. If `is_index_build`, the server's own time-outs are lifted too.
    pub(crate) async fn run_at_length(&self, to: &str, commands: &str, is_index_build: bool) -> Result<()> {
        let mut session = self.session().await?;
        let client = &session.held()?.0.client;
        let lifts = is_index_build && self.server.direct;
        if lifts {
            self.within(to, client.batch_execute("SET statement_timeout = 0; SET lock_timeout = 0")).await?;
        }
        self.within_limit(Duration::MAX, to, client.batch_execute(commands)).await?;
        if !lifts {
            session.keep();
        }
        Ok(())
    }

    /// Uses none of its present connections again: they lead to a silent or demoted server, or hold stale statements.
    pub(crate) fn write_off(&self) {
        self.budget.write_off(self.purpose);
    }

    /// Bounds one call to the server.
    pub(super) async fn within<T>(&self, to: &str, call: impl Future<Output = Result<T, DriverError>>) -> Result<T> {
        self.within_limit(self.patience, to, call).await
    }

    pub(super) async fn within_limit<T>(
        &self,
        limit: Duration,
        to: &str,
        call: impl Future<Output = Result<T, DriverError>>,
    ) -> Result<T> {
        let error = match timeout(limit, call).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => failed(&format!("cannot {to}"), error),
            Err(_) => {
                let text = format!("cannot {to}: no answer from {} in {limit:?}", self.address.describe());
                Error::new(ErrorKind::Unavailable, text)
            }
        };
        if error.kind() == ErrorKind::Unavailable && !is_ambiguous(&error) {
            self.write_off();
        }
        Err(error)
    }

    /// A handler can change the setting, so its transaction is seen to when it commits.
    fn must_be_durable(&self) -> bool {
        self.server.dialect == Dialect::Postgres && self.purpose != Purpose::Handlers
    }

    async fn run_alone(&self, connection: &Connection, sql: &str, params: &Typed<'_>) -> Result<Vec<Row>, DriverError> {
        let client = &connection.client;
        let statement = connection.prepared.run(client, sql, params);
        if self.server.direct {
            return statement.await;
        }
        // Each request is sent when it is first polled, so the three share a round trip. The transaction holds nothing
        // but the statement, and after an error COMMIT rolls back.
        let begin = format!("BEGIN; {}", self.opening);
        let (begun, rows, committed) =
            tokio::join!(biased; client.batch_execute(&begin), statement, client.batch_execute("COMMIT"));
        begun.and(rows).and_then(|rows| committed.map(|()| rows))
    }
}

impl<'a> Tx<'a> {
    /// The driver's transaction.
    pub fn driver(&self) -> &tokio_postgres::Transaction<'a> {
        &self.inner
    }

    /// Runs a statement, which stays prepared on the connection where that is possible.
    pub async fn query_cached(&self, sql: &str, params: &Typed<'_>) -> Result<Vec<Row>, DriverError> {
        self.prepared.run(self.inner.client(), sql, params).await
    }

    /// The same, with the rows as they come.
    pub async fn stream_cached(&self, sql: &str, params: &Typed<'_>) -> Result<RowStream, DriverError> {
        self.prepared.stream(self.inner.client(), sql, params).await
    }

    /// Whether another worker is waiting for this connection.
    pub fn is_wanted(&self) -> bool {
        self.slot.is_wanted()
    }

    pub(crate) async fn query(&self, to: &str, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        self.pool.within(to, self.query_cached(sql, &typed(params))).await
    }

    pub(crate) async fn commit(self, to: &str) -> Result<()> {
        self.pool.within(to, self.inner.commit()).await
    }
}

impl Session<'_> {
    /// Returns the connection to its pool. Nothing may be running on it.
    pub fn keep(mut self) {
        if let Some((connection, slot)) = self.held.take() {
            slot.give_back(connection);
        }
    }

    /// Closes a connection that is lost, and returns why the server had ended it, if it said so.
    pub async fn last_words(mut self) -> Option<Error> {
        Some(failed("the database closed the connection", self.held.as_mut()?.0.last_words().await?))
    }

    /// Begins a transaction.
    pub(crate) async fn begin(&mut self) -> Result<Tx<'_>> {
        let opening = self.pool.opening.clone();
        self.begin_with(&opening).await
    }

    pub(super) async fn begin_with(&mut self, commands: &str) -> Result<Tx<'_>> {
        let (pool, to) = (self.pool, "begin a transaction");
        let (Connection { client, prepared, .. }, slot) = self.held()?;
        let inner = pool.within(to, client.transaction()).await?;
        if !commands.is_empty() {
            pool.within(to, inner.batch_execute(commands)).await?;
        }
        Ok(Tx { inner, pool, prepared, slot, is_committing: false.into() })
    }

    pub(super) fn pool(&self) -> &Pool {
        self.pool
    }

    fn held(&mut self) -> Result<&mut (Connection, Slot)> {
        self.held.as_mut().ok_or_else(|| Error::new(ErrorKind::Unavailable, "the connection is closed"))
    }

    /// Gives a session what start-up options cannot. What we commit is acted on outside the database at once, so it must
    /// survive a crash.
    async fn set_up(&mut self) -> Result<()> {
        let pool = self.pool;
        let (connection, _) = self.held()?;
        let commands = match connection.set_up_at {
            _ if !pool.server.direct => return Ok(()),
            None if pool.purpose == Purpose::Handlers => handler_tx::BEFORE.into(),
            at if pool.must_be_durable() && at.is_none_or(|at| at.elapsed() > Pool::RECHECK) => {
                format!("RESET synchronous_commit; {}", durably(false))
            }
            _ => return Ok(()),
        };
        pool.within("reach the database", connection.client.batch_execute(&commands)).await?;
        connection.set_up_at = Some(Instant::now());
        Ok(())
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        let Some((connection, slot)) = self.held.take() else { return };
        if self.pool.server.direct
            && !connection.client.is_closed()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move {
                connection.cancel().await;
                drop(slot);
            });
        }
    }
}
