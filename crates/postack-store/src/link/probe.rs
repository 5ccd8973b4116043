//! Finds out what kind of server is at an address.

use std::{collections::BTreeMap, time::Duration};

use postack_model::{Error, ErrorKind, Result};
use tokio_postgres::{Client, Row};

use super::{Address, Settings, Startup, failed, sql_state};
use crate::{
    rows::{read_all, read_first},
    sql::Dialect,
};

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
    SELECT name, setting FROM pg_settings WHERE source = 'session' AND name NOT LIKE '%transaction%'
    UNION ALL SELECT 'role', current_setting('role') WHERE current_setting('role') <> 'none'";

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

        let kept = match (direct, dialect) {
            (false, Dialect::Postgres) => self.pooler_settings(&connected.client, &plain, patience).await?,
            _ => BTreeMap::new(),
        };
        let role = kept.get("role").map_or_else(|| "DEFAULT".into(), |role| literal(role));
        let pooler_settings = serde_json::to_string(&kept).ok().filter(|_| !kept.is_empty()).map(|json| literal(&json));
        Ok(Server { dialect, direct, fsync, tag, schema: schema.into(), pooler_settings, role })
    }

    /// What a pooler sets, it sets on every session, and what another client has left behind is on that one alone. So
    /// two sessions are compared, if the pooler has two to give.
    async fn pooler_settings(
        &self,
        first: &Client,
        startup: &Startup,
        patience: Duration,
    ) -> Result<BTreeMap<String, String>> {
        let read = async |client: &Client| -> Result<BTreeMap<String, String>> {
            let rows = self.ask(client, ASK_POOLER, patience).await?;
            Ok(read_all(&rows, |row| Ok((row.get()?, row.get()?)))?.into_iter().collect())
        };
        self.ask(first, "BEGIN", patience).await?;
        let mut settings = read(first).await?;
        let second = async { read(&self.connect(startup, patience).await?.client).await };
        if let Ok(Ok(second)) = tokio::time::timeout(patience / 4, second).await {
            settings.retain(|name, value| second.get(name) == Some(value));
        }
        self.ask(first, "ROLLBACK", patience).await?;
        Ok(settings)
    }

    async fn ask(&self, client: &Client, sql: &str, patience: Duration) -> Result<Vec<Row>> {
        let what = format!("cannot ask {} for its version", self.describe());
        match tokio::time::timeout(patience, client.query_typed(sql, &[])).await {
            Ok(rows) => rows.map_err(|error| failed(&what, error)),
            Err(_) => Err(Error::new(ErrorKind::Unavailable, format!("{what}: no answer in {patience:?}"))),
        }
    }
}

/// `text` as an SQL literal, whatever `standard_conforming_strings` says.
fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', r"\\").replace('\'', "''"))
}
