//! A session that hears when another commits work for us. The SQL function `wake` is its other half.

use std::time::Duration;

use postack_model::{Error, ErrorKind, Result};
use tokio_postgres::{Row, types::Type};

use super::{Pool, address::Connected};
use crate::{rows::read_first, sql::Dialect};

/// A transaction that has notified cannot be prepared, so a server that allows two-phase commit is only polled. A frozen
/// process must not keep every poster notifying, so the server ends a session that is silent.
const SET_UP: &str = "
    SELECT to_regclass($1)::OID::INT4, current_setting('max_prepared_transactions') = '0',
        (SELECT set_config(name, '30s', false) FROM pg_settings WHERE name = 'idle_session_timeout')";

/// If a shared lock is refused too, another instance sleeps already, and we hear what wakes it.
const ARM: &str = "
    SELECT CASE WHEN pg_try_advisory_lock(1886352244, $1) THEN true ELSE NOT pg_try_advisory_xact_lock_shared(1886352244, $1) END";

/// It has a connection of its own.
pub struct Listener {
    connected: Connected,
    pool: Pool,
    /// The table's number, which names both its lock and its notifications.
    table: i32,
}

impl Listener {
    /// How often it must be used, to keep its session.
    pub const KEEP_ALIVE: Duration = Duration::from_secs(5);

    /// None where there can be no notifications, or no connection can be spared for them.
    pub(crate) async fn open(pool: &Pool, table: &str) -> Result<Option<Self>> {
        if pool.server.dialect != Dialect::Postgres || !pool.server.direct || !pool.budget.can_spare_listener() {
            return Ok(None);
        }
        let mut listener = Self { connected: pool.connect().await?, pool: pool.clone(), table: 0 };
        let rows = listener.ask(SET_UP, (&table, Type::TEXT)).await?;
        let Some((Some(table), true)) = read_first(&rows, |row| Ok((row.get()?, row.get()?)))? else { return Ok(None) };
        listener.table = table;
        pool.within("listen", listener.connected.client.batch_execute("LISTEN postack")).await?;
        Ok(Some(listener))
    }

    /// Makes whoever commits work from now on notify. False while a transaction is open that would not.
    pub async fn arm(&self) -> Result<bool> {
        if !self.pool.budget.can_spare_listener() {
            return Err(Error::new(ErrorKind::Unavailable, "the database is short of connections"));
        }
        Ok(read_first(&self.ask(ARM, (&self.table, Type::INT4)).await?, |row| row.get())?.unwrap_or(false))
    }

    /// Lets them stop notifying.
    pub async fn disarm(&self) -> Result<()> {
        self.pool.within("listen", self.connected.client.batch_execute("SELECT pg_advisory_unlock_all()")).await
    }

    /// Waits for a notification about our table. Nothing is lost if the future is dropped.
    pub async fn notified(&mut self) -> Result<()> {
        let ours = self.table.cast_unsigned().to_string();
        while let Some(notification) = self.connected.notifications.recv().await {
            if notification.payload() == ours {
                while self.connected.notifications.try_recv().is_ok() {}
                return Ok(());
            }
        }
        Err(Error::new(ErrorKind::Unavailable, "the database closed the connection"))
    }

    async fn ask(&self, sql: &str, param: (&(dyn tokio_postgres::types::ToSql + Sync), Type)) -> Result<Vec<Row>> {
        self.pool.within("listen", self.connected.client.query_typed(sql, &[param])).await
    }
}

/// The driver would keep the socket open for as long as a statement is unanswered.
impl Drop for Listener {
    fn drop(&mut self) {
        super::connection::close_soon(self.connected.task.abort_handle());
    }
}
