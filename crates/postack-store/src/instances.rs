//! Which instances are alive, and what to do about those that are not.

use std::time::Duration;

use postack_model::{Result, Side, Timestamp};
use serde::Serialize;

use crate::{
    Lease, Store,
    rows::read_all,
    sql::{Dialect, Params, column, micros},
    store::Statement,
};

/// An instance that has been heard from within its lease.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LiveInstance {
    /// Tells it from the others, here and in its logs.
    pub id: String,
    /// `producer` or `consumer`.
    pub role: String,
    /// Its host name and process id.
    pub host: String,
    /// Its version of postack.
    pub version: String,
    /// When it started.
    pub started_at: Timestamp,
    /// When it was last heard from.
    pub seen_at: Timestamp,
}

static BEAT: Statement = Statement {
    to: "report this instance as alive",
    sql: "INSERT INTO {schema}.instances (id, role, host, version, sessions, dead_at, leases)
          VALUES ($1, $2, $3, $4, $5, now() + $6 * {micros}, $7)
          ON CONFLICT (id) DO UPDATE SET seen_at = now(), dead_at = now() + $6 * {micros}, leases = $7",
};

static LEAVE: Statement =
    Statement { to: "sign this instance off", sql: "DELETE FROM {schema}.instances WHERE id = $1" };

static DEAD: Statement = Statement {
    to: "look for dead instances",
    sql: "SELECT id, sessions FROM {schema}.instances WHERE id > '' AND dead_at < now() AND sessions <> $1",
};

static FORGET: Statement =
    Statement { to: "forget a dead instance", sql: "DELETE FROM {schema}.instances WHERE id = $1 AND dead_at < now()" };

/// The filter is materialized first, so that the planner cannot call the function on other sessions.
const END_SESSIONS: &str = "
    WITH theirs AS MATERIALIZED (
        SELECT pid FROM pg_stat_activity
        WHERE datname = current_database() AND usename = current_user AND xact_start IS NOT NULL
            AND right(application_name, length($1)) = $1
    )
    SELECT pg_terminate_backend(pid) FROM theirs";

impl Store {
    /// Says that the instance `id` is alive, and renews its leases for `term`.
    pub async fn beat(&self, id: &str, role: &str, host: &str, leases: &[Lease], term: Duration) -> Result<()> {
        let params: Params = &[
            &id,
            &role,
            &host,
            &env!("CARGO_PKG_VERSION"),
            &self.0.tag,
            &micros(term),
            &column(leases, |lease| lease.0),
        ];
        self.run(Side::Outbox, &BEAT, params).await.map(drop)
    }

    /// Says that it has stopped.
    pub async fn leave(&self, id: &str) -> Result<()> {
        self.run(Side::Outbox, &LEAVE, &[&id]).await.map(drop)
    }

    /// Ends the open transactions of instances that have been silent for a lease, and returns how many. A frozen
    /// process keeps its connections, and would keep its locks with them.
    pub async fn end_frozen_transactions(&self) -> Result<usize> {
        let rows = self.run(Side::Outbox, &DEAD, &[&self.0.tag]).await?;
        let mut ended = 0;
        for (id, tag) in read_all(&rows, |row| Ok((row.get::<String>()?, row.get::<String>()?)))? {
            if self.0.words.dialect == Dialect::Postgres {
                ended +=
                    self.run_slow(Side::Outbox, "end a frozen instance's sessions", END_SESSIONS, &[&tag]).await?.len();
            }
            self.run(Side::Outbox, &FORGET, &[&id]).await?;
        }
        Ok(ended)
    }

    pub(crate) async fn live_instances(&self) -> Result<Vec<LiveInstance>> {
        let sql = "SELECT id, role, host, version, started_at, seen_at FROM {schema}.instances
                   WHERE dead_at >= now() ORDER BY role, started_at LIMIT 1000";
        read_all(&self.run_slow(Side::Outbox, "list the instances", sql, &[]).await?, |row| {
            Ok(LiveInstance {
                id: row.get()?,
                role: row.get()?,
                host: row.get()?,
                version: row.get()?,
                started_at: row.time()?,
                seen_at: row.time()?,
            })
        })
    }
}
