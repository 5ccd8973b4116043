//! One open connection, and the statements that are prepared on it.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::task::{AbortHandle, JoinHandle};
use tokio_postgres::{
    Client, Error as DriverError, Row, RowStream, Statement,
    types::{ToSql, Type},
};

use super::address::{Connected, Tls};

pub(super) type Typed<'a> = [(&'a (dyn ToSql + Sync), Type)];

pub(super) struct Connection {
    pub(super) client: Client,
    pub(super) prepared: Prepared,
    /// When its settings were last seen to.
    pub(super) set_up_at: Option<Instant>,
    task: Option<JoinHandle<Result<(), DriverError>>>,
    tls: Tls,
}

/// Statements by their text. None are kept where they would not last, or are not worth it.
pub(super) struct Prepared(Option<Mutex<HashMap<String, Statement>>>);

impl Connection {
    pub(super) fn new(Connected { client, task, tls, .. }: Connected, prepares: bool) -> Self {
        Self { client, prepared: Prepared(prepares.then(Mutex::default)), set_up_at: None, task: Some(task), tls }
    }

    /// The error with which the server closed it, if no statement was running to receive that.
    pub(super) async fn last_words(&mut self) -> Option<DriverError> {
        self.task.take().filter(|_| self.client.is_closed())?.await.ok()?.err()
    }

    /// Ends the statement that may be running on it, and closes it.
    pub(super) async fn cancel(self) {
        let token = self.client.cancel_token();
        let _ = tokio::time::timeout(Duration::from_secs(1), token.cancel_query(self.tls.clone()).map(drop)).await;
    }
}

/// The driver would keep the socket open for as long as a statement is unanswered.
impl Drop for Connection {
    fn drop(&mut self) {
        if let Some(task) = &self.task {
            close_soon(task.abort_handle());
        }
    }
}

/// Ends a connection's task. An idle connection says goodbye well within the time that this leaves it.
pub(super) fn close_soon(task: AbortHandle) {
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(tokio::time::sleep(Duration::from_millis(100)).map(move |()| task.abort()));
    }
}

impl Prepared {
    /// Runs a statement: prepared once per connection, or else unnamed and planned each time.
    pub(super) async fn run(&self, client: &Client, sql: &str, params: &Typed<'_>) -> Result<Vec<Row>, DriverError> {
        self.stream(client, sql, params).await?.try_collect().await
    }

    /// The same, with the rows as they come.
    pub(super) async fn stream(
        &self,
        client: &Client,
        sql: &str,
        params: &Typed<'_>,
    ) -> Result<RowStream, DriverError> {
        let Some(cache) = &self.0 else { return client.query_typed_raw(sql, params.to_vec()).await };
        let (values, types): (Vec<_>, Vec<_>) = params.iter().cloned().unzip();
        let known = cache.lock().get(sql).filter(|statement| statement.params().starts_with(&types)).cloned();
        let statement = match known {
            Some(statement) => statement,
            None => {
                let statement = client.prepare_typed(sql, &types).await?;
                cache.lock().insert(sql.to_owned(), statement.clone());
                statement
            }
        };
        client.query_raw(&statement, values).await
    }
}
