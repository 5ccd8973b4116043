//! Finds out what kind of server is at an address.

use std::time::Duration;

use postack_model::{Error, ErrorKind, Result};
use tokio_postgres::{Client, Row};

use super::{Address, Settings, Startup, failed, sql_state};
use crate::{rows::read_first, sql::Dialect};

/// What the server at an address turned out to be.
#[derive(Clone, Debug)]
pub(crate) struct Server {
    pub(crate) dialect: Dialect,
    /// Whether a connection is one session: false behind a transaction pooler, where neither settings nor prepared
    /// statements last.
    pub(crate) direct: bool,
    /// Whether it writes commits through to its disk.
    pub(crate) fsync: bool,
    /// Ends the `application_name` of every connection.
    pub(crate) tag: String,
    /// The participant's schema.
    pub(super) schema: String,
    /// What a pooler has set on its sessions, which `RESET ALL` would undo: a JSON object, as an SQL literal.
    pub(super) pooler_settings: Option<String>,
    /// The role that our sessions begin with, as a value for `SET role`.
    pub(super) role: String,
}

const ASK: &str = "
    SELECT version(), current_setting('server_encoding'), current_setting('lock_timeout') IN ('4321ms', '4321'),
        coalesce(current_setting('fsync', true), 'on') <> 'off'";

/// Those about transactions are left out: another client of the pooler may have left them behind.
const ASK_POOLER: &str = "
    SELECT quote_literal(jsonb_object_agg(name, setting)), quote_literal(nullif(current_setting('role'), 'none')) FROM (
        SELECT name, setting FROM pg_settings WHERE source = 'session' AND name NOT LIKE '%transaction%'
        UNION ALL SELECT 'role', current_setting('role') WHERE current_setting('role') <> 'none'
    ) AS session";

impl Address {
    /// A pooler refuses or drops start-up options, which is the very thing to know.
    pub(crate) async fn probe(&self, schema: &str, patience: Duration) -> Result<Server> {
        let tag = format!("postack-{:012x}", fastrand::u64(..1 << 48));
        let plain = Startup { tag: tag.clone(), options: String::new() };
        let options = Settings::default().limit("lock_timeout", Duration::from_millis(4321)).for_startup();
        let marked = Startup { options, ..plain.clone() };
        // PgBouncer refuses them as a protocol violation, and RDS Proxy as a feature that it lacks.
        let refuses_options = |error: &Error| sql_state(error).is_some_and(|it| matches!(it.code(), "08P01" | "0A000"));
        let connected = match self.connect(if self.is_pooled() { &plain } else { &marked }, patience).await {
            Err(error) if refuses_options(&error) => self.connect(&plain, patience).await?,
            connected => connected?,
        };

        let rows = self.ask(&connected.client, ASK, patience).await?;
        let (version, encoding, is_marked, fsync): (String, String, bool, bool) =
            read_first(&rows, |row| Ok((row.get()?, row.get()?, row.get()?, row.get()?)))?.unwrap_or_default();
        if !matches!(encoding.as_str(), "UTF8" | "SQL_ASCII") {
            let text = format!("{} is encoded as {encoding}, which cannot hold every id: use UTF8", self.describe());
            return Err(Error::new(ErrorKind::Database, text));
        }
        let dialect = if version.contains("CockroachDB") { Dialect::Cockroach } else { Dialect::Postgres };
        let direct = is_marked && !self.is_pooled();

        let rows = match (direct, dialect) {
            (false, Dialect::Postgres) => self.ask(&connected.client, ASK_POOLER, patience).await?,
            _ => Vec::new(),
        };
        let (pooler_settings, role): (_, Option<String>) =
            read_first(&rows, |row| Ok((row.get()?, row.get()?)))?.unwrap_or_default();
        let role = role.unwrap_or_else(|| "DEFAULT".into());
        Ok(Server { dialect, direct, fsync, tag, schema: schema.into(), pooler_settings, role })
    }

    async fn ask(&self, client: &Client, sql: &str, patience: Duration) -> Result<Vec<Row>> {
        let what = format!("cannot ask {} for its version", self.describe());
        match tokio::time::timeout(patience, client.query_typed(sql, &[])).await {
            Ok(rows) => rows.map_err(|error| failed(&what, error)),
            Err(_) => Err(Error::new(ErrorKind::Unavailable, format!("{what}: no answer in {patience:?}"))),
        }
    }
}
