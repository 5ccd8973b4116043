//! Creates and upgrades the schema, once, however many instances start together.
//!
//! CockroachDB has no advisory locks and commits at every DDL statement. So the lock is a row with a lease, and a
//! migration is a list of statements that may each run twice.

use std::time::Duration;

use postack_model::{Error, ErrorKind, Result, Side};
use tokio_postgres::error::SqlState;

use crate::{
    Lease, Store,
    link::{Pool, sql_state, step_aside},
    rows::read_first,
    sql::{Dialect, Params, big},
};

/// Each schema version's files. A released version is never edited: add another.
const VERSIONS: &[&[&str]] = &[
    &[
        include_str!("../migrations/1_tables.sql"),
        include_str!("../migrations/2_helpers.sql"),
        include_str!("../migrations/3_surface.sql"),
    ],
    &[include_str!("../migrations/4_version_2.sql")],
];

const CREATE_LOCK: &str = "
    CREATE TABLE IF NOT EXISTS {schema}.migration (
        one BOOLEAN PRIMARY KEY DEFAULT true CHECK (one),
        participant TEXT NOT NULL,
        version BIGINT NOT NULL DEFAULT 0,
        lease BIGINT,
        lease_ends_at TIMESTAMPTZ
    )";

/// Takes or renews the lock.
const LOCK: &str = "
    UPDATE {schema}.migration SET lease = $1, lease_ends_at = now() + INTERVAL '10 seconds'
    WHERE one AND version = $2 AND (lease IS NULL OR lease = $1 OR lease_ends_at < now())
    RETURNING version";

pub(crate) fn missing(schema: &str) -> Error {
    let text =
        format!("the schema \"{schema}\" is not set up in this database: run `postack migrate --participant NAME`");
    Error::new(ErrorKind::Schema, text)
}

/// Returns once the schema is this participant's, at this version.
pub(crate) async fn ensure(store: &Store, may_migrate: bool) -> Result<()> {
    let (schema, latest, lease) = (&store.0.words.schema, VERSIONS.len(), Lease::generate());
    let refuse = |why: String| Err(Error::new(ErrorKind::Schema, format!("the schema \"{schema}\" {why}")));
    loop {
        match state(&store.0.slow, schema).await? {
            Some((owner, _)) if owner != store.me().as_str() => {
                return refuse(format!("belongs to {owner}, not to {}: use another schema or database", store.me()));
            }
            Some((_, version)) if version == latest => return Ok(()),
            Some((_, version)) if version > latest => {
                return refuse(format!("is at version {version}, newer than the {latest} known here: upgrade postack"));
            }
            Some((_, version @ 1..)) if !may_migrate => {
                return refuse(format!("is at version {version}, and {latest} is needed: run `postack migrate`"));
            }
            _ if !may_migrate => return Err(missing(schema)),
            Some((_, version)) => {
                if !upgrade(store, version, lease).await? {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            }
            None => create_lock(store).await?,
        }
    }
}

/// The schema's owner and version, if it has been begun.
pub(crate) async fn state(pool: &Pool, schema: &str) -> Result<Option<(String, usize)>> {
    let sql = format!("SELECT participant, version FROM \"{schema}\".migration");
    match pool.query("read the schema's version", &sql, &[]).await {
        Ok(rows) => read_first(&rows, |row| Ok((row.get()?, row.count()?))),
        Err(error) if sql_state(&error).is_some_and(|state| matches!(state.code(), "42P01" | "3F000")) => Ok(None),
        Err(error) => Err(error),
    }
}

async fn create_lock(store: &Store) -> Result<()> {
    // CREATE SCHEMA asks for a right on the database even when the schema is there.
    let exists = "SELECT 1 FROM pg_catalog.pg_namespace WHERE nspname = $1";
    if run(store, exists, &[&store.0.words.schema]).await? == 0 {
        run(store, "CREATE SCHEMA IF NOT EXISTS {schema}", &[]).await?;
    }
    run(store, CREATE_LOCK, &[]).await?;
    run(store, "INSERT INTO {schema}.migration (participant) VALUES ('{me}') ON CONFLICT DO NOTHING", &[])
        .await
        .map(drop)
}

/// Applies the version after `from`. False if another instance has the lock, or a table is in use.
async fn upgrade(store: &Store, from: usize, lease: Lease) -> Result<bool> {
    let lock: Params = &[&lease.0, &big(from)];
    let files = VERSIONS.get(from).copied().unwrap_or_default();
    for statement in files.iter().flat_map(|file| statements(file, store.0.words.dialect)) {
        if run(store, LOCK, lock).await? == 0 {
            return Ok(false);
        }
        match run(store, &statement, &[]).await {
            Err(error) if sql_state(&error) == Some(&SqlState::LOCK_NOT_AVAILABLE) => {
                tracing::warn!("the upgrade of the schema waits for a long transaction that uses its tables");
                tokio::time::sleep(Duration::from_secs(2)).await;
                return Ok(false);
            }
            outcome => outcome?,
        };
    }
    run(store, "UPDATE {schema}.migration SET version = $2 + 1, lease = NULL WHERE one AND lease = $1", lock).await?;
    tracing::info!(schema = store.0.words.schema, version = from + 1, "migrated the schema");
    Ok(true)
}

/// Runs a statement and counts its rows. `IF NOT EXISTS` does not see what another session is creating at that
/// moment, so a clash is tried again.
async fn run(store: &Store, sql: &str, params: Params<'_>) -> Result<usize> {
    let is_clash = |error: &Error| {
        sql_state(error).is_some_and(|state| matches!(state.code(), "23505" | "42P06" | "42P07" | "42710" | "40003"))
    };
    let mut clashes = 0;
    loop {
        match store.run_slow(Side::Outbox, "migrate the schema", sql, params).await {
            Err(error) if is_clash(&error) && clashes < Pool::RACES => clashes += 1,
            outcome => return outcome.map(|rows| rows.len()),
        }
        step_aside(clashes).await;
    }
}

/// The statements of a file that are for `dialect`. One ends with a line that ends in a semicolon, outside `$$`.
fn statements(file: &str, dialect: Dialect) -> Vec<String> {
    let for_the_other = if dialect == Dialect::Postgres { "-- CockroachDB only" } else { "-- PostgreSQL only" };
    let (mut found, mut current) = (Vec::new(), String::new());
    for line in file.lines() {
        current = current + line + "\n";
        if line.ends_with(';') && !line.starts_with("--") && current.matches("$$").count() % 2 == 0 {
            found.push(std::mem::take(&mut current));
        }
    }
    found.retain(|statement| !statement.contains(for_the_other));
    found
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256};

    use super::*;
    use crate::sql::Vocabulary;

    #[test]
    fn no_string_depends_on_standard_conforming_strings() {
        for line in VERSIONS.concat().concat().lines().filter(|line| !line.trim_start().starts_with("--")) {
            let pieces: Vec<_> = line.split('\'').collect();
            let mut strings = pieces.chunks_exact(2);
            assert!(strings.all(|pair| pair[0].ends_with('E') || !pair[1].contains('\\')), "{line}");
        }
    }

    /// A migration is what its templates expand to, so a change to a word in `sql.rs` can edit one too.
    #[test]
    fn released_migrations_are_never_edited() {
        let digest = |dialect| {
            let words = Vocabulary { schema: "postack".into(), me: "shop".parse().unwrap(), dialect };
            let all = VERSIONS[0].iter().flat_map(|file| statements(file, dialect));
            let hash = Sha256::digest(all.map(|statement| words.expand(&statement, Side::Outbox)).collect::<String>());
            hash[..8].iter().map(|byte| format!("{byte:02x}")).collect::<String>()
        };
        assert_eq!([digest(Dialect::Postgres), digest(Dialect::Cockroach)], ["0c0af4f986a0f224", "53d3f8d39e6c55b8"]);
    }
}
