//! Which instances are alive, and what to do about those that are not.

use std::time::{Duration, SystemTime};

use postack_model::{Error, ErrorKind, Result, Side, Timestamp, decide::Announcement};
use serde::Serialize;

use crate::{
    Lease, Store,
    rows::{read_all, read_first},
    sql::{Dialect, Params, column, micros},
    store::Statement,
};

/// An instance that has been heard from within its lease.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LiveInstance {
    /// Tells it from the others, here and in its logs.
    pub id: String,
    /// `producer` or `consumer`, or `reconcile` for as long as that command runs.
    pub role: String,
    /// Its host name and process id.
    pub host: String,
    /// Its version of postack.
    pub version: String,
    /// When it started.
    pub started_at: Timestamp,
    /// When it was last heard from.
    pub seen_at: Timestamp,
    /// What kept it from the broker then.
    pub trouble: Option<String>,
}

/// What an instance says of itself.
pub struct About {
    /// Its id.
    pub id: String,
    /// Its role.
    pub role: &'static str,
    /// Its host name and process id.
    pub host: String,
    /// Whether it runs a handler itself.
    pub has_handler: bool,
}

static BEAT: Statement = Statement {
    to: "report this instance as alive",
    sql: "INSERT INTO {schema}.instances (
              id, role, host, version, sessions, dead_at, leases, is_version_1, has_handler, trouble_code, trouble
          ) VALUES ($1, $2, $3, $4, $5, now() + $6 * {micros}, $7, false, $8, $9, $10)
          ON CONFLICT (id) DO UPDATE
          SET seen_at = now(), dead_at = now() + $6 * {micros}, leases = $7, trouble_code = $9, trouble = $10",
};

static TOUCH: Statement = Statement {
    to: "report this instance as alive",
    sql: "UPDATE {schema}.instances SET seen_at = now() WHERE id = $1 RETURNING seen_at",
};

static HAS_SEEN: Statement = Statement {
    to: "look for other instances",
    sql: "SELECT m.id FROM unnest($1, $2) AS u (id, seen_at) JOIN {schema}.instances AS m ON {same_id}
          WHERE m.seen_at >= u.seen_at",
};

static LEAVE: Statement =
    Statement { to: "sign this instance off", sql: "DELETE FROM {schema}.instances WHERE id = $1" };

static DEAD: Statement = Statement {
    to: "look for dead instances",
    sql: "SELECT id, sessions FROM {schema}.instances WHERE id > '' AND dead_at < now() AND sessions <> $1",
};

static FORGET: Statement =
    Statement { to: "forget a dead instance", sql: "DELETE FROM {schema}.instances WHERE id = $1 AND dead_at < now()" };

/// The filter is materialized first, so that the planner cannot call the function on other sessions. A login that has
/// taken a group's role can see and end its sessions only as itself.
const END_SESSIONS: &str = "
    WITH theirs AS MATERIALIZED (
        SELECT pid FROM pg_stat_activity
        WHERE (SELECT set_config('role', 'none', true)) = 'none'
            AND datname = current_database() AND usename = session_user AND xact_start IS NOT NULL
            AND right(application_name, length($1)) = $1
    )
    SELECT pg_terminate_backend(pid) FROM theirs";

impl Store {
    /// Says that an instance is alive, and what keeps it from the broker. It renews its leases for `term`.
    pub async fn beat(&self, about: &About, trouble: Option<Error>, leases: &[Lease], term: Duration) -> Result<()> {
        let code =
            |error: &Error| if error.kind() == ErrorKind::Unavailable { "broker_away" } else { "broker_refuses" };
        let params: Params = &[
            &about.id,
            &about.role,
            &about.host,
            &env!("CARGO_PKG_VERSION"),
            &self.0.tag,
            &micros(term),
            &column(leases, |lease| lease.0),
            &about.has_handler,
            &trouble.as_ref().map(code),
            &trouble.as_ref().map(Error::to_string),
        ];
        self.run(Side::Outbox, &BEAT, params).await.map(drop)
    }

    /// Writes the time into the row of the instance `id`, and returns it. None before its first beat.
    pub async fn touch(&self, id: &str) -> Result<Option<Timestamp>> {
        read_first(&self.run(Side::Outbox, &TOUCH, &[&id]).await?, |row| row.time())
    }

    /// The ids of those of the speakers whose time is in this database.
    pub async fn has_seen(&self, heard: &[Announcement]) -> Result<Vec<String>> {
        if heard.is_empty() {
            return Ok(Vec::new());
        }
        let (ids, times) = (column(heard, |it| it.instance.as_str()), column(heard, |it| SystemTime::from(it.seen_at)));
        read_all(&self.run(Side::Outbox, &HAS_SEEN, &[&ids, &times]).await?, |row| row.get())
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

    /// The instances that have been heard from within their lease.
    pub async fn live_instances(&self) -> Result<Vec<LiveInstance>> {
        let sql = "SELECT id, role, host, version, started_at, seen_at, trouble FROM {schema}.instances
                   WHERE dead_at >= now() ORDER BY role, started_at LIMIT 1000";
        read_all(&self.run_slow(Side::Outbox, "list the instances", sql, &[]).await?, |row| {
            Ok(LiveInstance {
                id: row.get()?,
                role: row.get()?,
                host: row.get()?,
                version: row.get()?,
                started_at: row.time()?,
                seen_at: row.time()?,
                trouble: row.get()?,
            })
        })
    }
}
