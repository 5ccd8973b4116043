//! A transaction that is lent to a handler, and taken back.
//!
//! A handler may change its role and its settings, make temporary tables, or against the rules end the transaction.
//! All that is undone or found out before our own statement runs, and inside the transaction: a rollback then undoes
//! the same, and a pooler gets its session back clean.
//!
//! The variable `postack.transaction` tells whether the transaction is still the one that we began:
//!
//! | Value | Set | Seen when |
//! |---|---|---|
//! | `ended` | For the session, before the transaction | The transaction was rolled back |
//! | `committed` | For the session, in the transaction | The transaction was committed |
//! | `lent` | For the transaction | The handler still has it. After a `RESET ALL` of the handler's, the value is empty |
//! | `returned` | For the transaction | It was taken back, and verdicts may be stored in it |
//!
//! No query runs before the handler's first, so the handler can still choose its isolation level.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use postack_model::{Error, ErrorKind, Result};
use tokio_postgres::{Error as DriverError, Row, SimpleQueryMessage, error::SqlState};

use super::{Server, Session, Tx, connection::Typed, failed};
use crate::sql::Dialect;

/// The handler committed or rolled back by itself, so nobody knows which of its writes are stored.
#[derive(Clone, Copy, Debug)]
pub struct EndedByHandler;

/// What a rollback has found out.
#[derive(Clone, Copy, Debug)]
pub enum RolledBack {
    /// Nothing.
    Plainly,
    /// The session is read-only by itself. Behind a pooler, the next one need not be.
    OnReadOnlySession,
    /// The transaction was no longer the one that we began.
    Ended(EndedByHandler),
}

/// The level of `synchronous_commit` at which a handler's transaction must commit.
#[derive(Clone, Copy)]
pub(crate) struct Durability(&'static str);

/// CockroachDB takes no bare keyword after the dot.
const SHOW: &str = r#"SHOW postack."transaction";"#;
pub(super) const BEFORE: &str = "SET postack.transaction = 'ended';";

impl Session<'_> {
    /// Begins a transaction for a handler.
    pub async fn begin_for_handler(&mut self) -> Result<Tx<'_>> {
        // A session of our own has the variable from its start. Behind a pooler, each transaction may get another.
        let pool = self.pool();
        let lend = pool.server.lend_commands();
        let commands = match pool.server.direct {
            true => lend.into(),
            false => format!("{BEFORE} COMMIT; BEGIN; {lend} {}", pool.opening),
        };
        self.begin_with(&commands).await
    }
}

impl Tx<'_> {
    /// Gives the next message of a batch the session as the first one found it. The request is sent when this is first
    /// polled, so the handler's next call need not wait for the answer.
    pub async fn reset_session(&self) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let (server, opening) = (&self.pool.server, &self.pool.opening);
        let reset = match self.reset_call("NULL") {
            Some(call) => {
                format!("SET CONSTRAINTS ALL IMMEDIATE; RESET SESSION AUTHORIZATION; RESET ROLE; SELECT {call};")
            }
            None => server.reset_commands(),
        };
        let shown = self.show(&format!("{SHOW} {reset} {} {opening}", server.lend_commands())).await;
        Ok(still_lent(&shown).map(|()| shown)?.map(drop)?)
    }

    /// The same as an SQL expression, whose value is the text `passed`. None on CockroachDB.
    pub fn reset_call(&self, passed: &str) -> Option<String> {
        let Server { dialect, pooler_settings, schema, .. } = &self.pool.server;
        let settings = pooler_settings.as_deref().unwrap_or("NULL");
        (*dialect == Dialect::Postgres).then(|| format!("\"{schema}\".reset_session({passed}, {settings})"))
    }

    /// Rolls back. An error means that the connection is gone.
    pub async fn roll_back(self) -> Result<RolledBack> {
        // What outlasts a rollback is a session's advisory locks, and on CockroachDB its role and settings.
        let undo = match self.pool.server.dialect {
            Dialect::Postgres => "SELECT pg_advisory_unlock_all()".into(),
            Dialect::Cockroach => format!("{} {BEFORE}", self.pool.server.reset_commands()),
        };
        let commands = format!(
            "ROLLBACK; SHOW default_transaction_read_only; SELECT current_setting('postack.transaction', true); {undo}"
        );
        let both = async {
            let (before, after) = tokio::join!(biased; self.show(SHOW), self.show(&commands));
            after.map(|after| (before, after))
        };
        let (before, after) = self.pool.within("roll back", both).await?;
        let is_ended = still_lent(&before).is_err() || after.contains(&"committed".into());
        // A COMMIT of ours that fails ends the transaction too.
        let by_handler = is_ended && !self.is_committing.load(Relaxed);
        self.ended();
        Ok(match after.first().map(String::as_str) {
            _ if by_handler => RolledBack::Ended(EndedByHandler),
            Some("on") => RolledBack::OnReadOnlySession,
            _ => RolledBack::Plainly,
        })
    }

    /// Lets go of a transaction that our own command has ended, without the ROLLBACK that dropping it would send.
    pub fn ended(self) {
        std::mem::forget(self.inner);
    }

    /// Runs the handler's deferred checks, under its own role and settings, and then undoes those.
    pub(crate) async fn take_back(&self) -> Result<Result<Durability, EndedByHandler>> {
        let (server, opening) = (&self.pool.server, &self.pool.opening);
        let (checks, planner) = match server.dialect {
            Dialect::Postgres => {
                ("SET CONSTRAINTS ALL IMMEDIATE; SHOW synchronous_commit;", "SET LOCAL enable_seqscan = off;")
            }
            Dialect::Cockroach => ("", ""),
        };
        let reset = server.reset_commands();
        let commands =
            format!("{SHOW} {checks} {reset} {BEFORE} SET LOCAL postack.transaction = 'returned'; {opening} {planner}");
        let shown = self.show(&commands).await;
        if let Err(ended) = still_lent(&shown) {
            return Ok(Err(ended));
        }
        let shown = shown.map_err(|error| match error.code() {
            Some(&SqlState::IN_FAILED_SQL_TRANSACTION) => Error::new(
                ErrorKind::Database,
                "the handler returned a verdict although one of its statements had failed and aborted the transaction",
            ),
            _ => failed("cannot commit the handler's transaction", error),
        })?;
        let asked =
            ["local", "remote_write", "remote_apply"].into_iter().find(|&it| shown.get(1).is_some_and(|s| s == it));
        Ok(Ok(Durability(asked.unwrap_or("on"))))
    }

    /// Commits and, if `chain` says so, begins anew in the same round trip. If not, it has [ended](Self::ended).
    pub(crate) async fn commit_in_place(
        &self,
        Durability(level): Durability,
        chain: bool,
        limit: Duration,
    ) -> Result<()> {
        let mut commands = match self.pool.server.dialect {
            Dialect::Postgres => format!("SET LOCAL synchronous_commit = '{level}'; COMMIT"),
            Dialect::Cockroach => "COMMIT".into(),
        };
        if chain {
            commands += &format!("; BEGIN; {} {}", self.pool.server.lend_commands(), self.pool.opening);
        }
        self.is_committing.store(true, Relaxed);
        self.pool.within_limit(limit, "commit the handler's transaction", self.inner.batch_execute(&commands)).await?;
        self.is_committing.store(false, Relaxed);
        Ok(())
    }

    /// Runs a statement under our own role, whichever the handler has taken. The three requests leave together, so no
    /// statement of the handler's can come between them.
    pub(crate) async fn query_as_owner(&self, sql: &str, params: &Typed<'_>) -> Result<Vec<Row>, DriverError> {
        let ours = format!(
            "SELECT set_config('postack.role', current_setting('role'), true); SET LOCAL role TO {}",
            self.pool.server.role
        );
        let theirs = "SELECT set_config('role', current_setting('postack.role'), true)";
        if self.pool.server.dialect == Dialect::Cockroach {
            return self.inner.query_typed(sql, params).await;
        }
        let tx = &self.inner;
        let (before, rows, after) =
            tokio::join!(biased; tx.batch_execute(&ours), tx.query_typed(sql, params), tx.batch_execute(theirs));
        before.and(rows).and_then(|rows| after.map(|()| rows))
    }

    /// Runs commands, and returns the first column of the rows that they give.
    async fn show(&self, commands: &str) -> Result<Vec<String>, DriverError> {
        let value = |message| match message {
            SimpleQueryMessage::Row(row) => Some(row.try_get(0).ok().flatten().unwrap_or_default().to_owned()),
            _ => None,
        };
        Ok(self.inner.simple_query(commands).await?.into_iter().filter_map(value).collect())
    }
}

impl Server {
    /// CockroachDB's ROLLBACK does not undo a SET, so there the value `committed` would prove nothing.
    fn lend_commands(&self) -> &'static str {
        match self.dialect {
            Dialect::Postgres => "SET postack.transaction = 'committed'; SET LOCAL postack.transaction = 'lent';",
            Dialect::Cockroach => "SET postack.transaction = 'ended'; SET LOCAL postack.transaction = 'lent';",
        }
    }

    /// The SQL function `reset_session` does the same.
    fn reset_commands(&self) -> String {
        let mut commands = String::from(match self.dialect {
            Dialect::Postgres => {
                "RESET SESSION AUTHORIZATION; RESET ROLE; RESET ALL; CLOSE ALL; DISCARD TEMP; DISCARD SEQUENCES;"
            }
            Dialect::Cockroach => "RESET ROLE; RESET ALL;",
        });
        if let Some(settings) = &self.pooler_settings {
            commands += &format!("SELECT count(set_config(key, value, false)) FROM jsonb_each_text({settings});");
        }
        commands
    }
}

/// Judges the answer to commands that begin with [`SHOW`]. Behind a pooler, a statement outside our transaction may
/// reach a session that does not know the variable.
fn still_lent(shown: &Result<Vec<String>, DriverError>) -> Result<(), EndedByHandler> {
    let is_unknown =
        |error: &DriverError| error.as_db_error().is_some_and(|it| it.message().contains("postack.transaction"));
    match shown {
        Ok(values) if matches!(values.first().map(String::as_str), Some("ended" | "committed")) => Err(EndedByHandler),
        Err(error) if is_unknown(error) => Err(EndedByHandler),
        _ => Ok(()),
    }
}

impl std::fmt::Display for EndedByHandler {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(
            "the handler committed or rolled back its transaction, which only postack may do. Some of its writes may be \
             stored, so it is not tried again: mend the handler, check its writes, then redrive or reject",
        )
    }
}

impl std::error::Error for EndedByHandler {}
