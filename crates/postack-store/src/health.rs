//! Whether the database can be written to, and whether what it shows is safe on its disk.

use postack_model::{Error, ErrorKind, Result, Side};

use crate::{Store, rows::read_first, sql::Dialect, store::Statement};

static PING: Statement = Statement { to: "reach the database", sql: "SELECT current_setting('transaction_read_only')" };

/// A write that changes nothing. Its commit waits for the log, and so for every commit before it.
static WRITE: Statement = Statement {
    to: "write to the database",
    sql: "UPDATE {schema}.participant SET one = true WHERE one RETURNING {server_started}",
};

impl Store {
    /// Whether the database answers, and is one that can be written to.
    pub async fn ping(&self) -> Result<()> {
        let rows = self.run(Side::Outbox, &PING, &[]).await?;
        if read_first(&rows, |row| row.get::<String>())?.as_deref() == Some("off") {
            return Ok(());
        }
        self.0.own.write_off();
        Err(Error::new(ErrorKind::Unavailable, "the database is read-only"))
    }

    /// Returns once all that has been read is durable. Another's asynchronous commit is visible before it is, so
    /// whoever acts outside the database on a read alone must call this first.
    pub async fn make_durable(&self) -> Result<()> {
        if self.0.words.dialect == Dialect::Cockroach {
            return Ok(());
        }
        self.run(Side::Outbox, &WRITE, &[]).await.map(drop)
    }

    /// Gives handlers new connections, and tries a write on one. Returns when the server was started.
    pub(crate) async fn try_new_handler_session(&self) -> Result<String> {
        self.0.handlers.write_off();
        let rows = self.0.handlers.query(WRITE.to, &self.text(Side::Outbox, &WRITE), &[]).await?;
        Ok(read_first(&rows, |row| row.get())?.unwrap_or_default())
    }
}
