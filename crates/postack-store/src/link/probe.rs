//! Finds out what kind of server is at an address.

use std::time::Duration;

use postack_model::{Error, ErrorKind, Result};

use super::{Address, Pool, Settings, sql_state};
use crate::{rows::read_first, sql::Dialect};

/// What the server at an address turned out to be.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Server {
    pub(crate) dialect: Dialect,
    /// Whether a connection is one session: false behind a transaction pooler, where neither settings nor prepared
    /// statements last.
    pub(crate) direct: bool,
}

const ASK: &str =
    "SELECT version(), current_setting('server_encoding'), current_setting('lock_timeout') IN ('4321ms', '4321')";

impl Address {
    /// A pooler refuses or drops start-up settings, which is the very thing to know.
    pub(crate) async fn probe(&self, patience: Duration) -> Result<Server> {
        let ask = async |address: Self| {
            let pool = Pool::pooled(address, 1, patience, &Settings::default())?;
            let rows = pool.query("ask for its version", ASK, &[]).await?;
            let answer = read_first(&rows, |row| Ok((row.get::<String>()?, row.get::<String>()?, row.get::<bool>()?)))?;
            Ok::<_, Error>(answer.unwrap_or_default())
        };
        let marked = Settings::default().limit("lock_timeout", Duration::from_millis(4321));
        let (version, encoding, direct) = match ask(self.tagged("postack").starting_with(&marked)).await {
            Err(error) if sql_state(&error).is_some_and(|state| state.code() == "08P01") => ask(self.clone()).await?,
            answer => answer?,
        };
        if !matches!(encoding.as_str(), "UTF8" | "SQL_ASCII") {
            let text = format!("{} is encoded as {encoding}, which cannot hold every id: use UTF8", self.describe());
            return Err(Error::new(ErrorKind::Database, text));
        }
        let dialect = if version.contains("CockroachDB") { Dialect::Cockroach } else { Dialect::Postgres };
        Ok(Server { dialect, direct: direct && !self.pooled })
    }
}
