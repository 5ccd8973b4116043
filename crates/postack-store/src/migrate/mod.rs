//! Creates and upgrades the schema, once, however many instances start together.
//!
//! CockroachDB has no advisory locks and commits at every DDL statement. So the lock is a row with a lease, and a
//! migration is a list of statements that may each run twice.

mod script;

use std::time::Duration;

use postack_model::{Error, ErrorKind, Result, Side};
use tokio_postgres::error::SqlState;

use self::script::{CLAIM_SCHEMA, CREATE_LOCK, CREATE_SCHEMA, LOCK_TIMEOUT, Step};
pub use self::script::{SCHEMA_VERSION, migration_script};
use crate::{
    Lease, Store,
    link::{Pool, sql_state, step_aside},
    rows::read_first,
    sql::{Dialect, Params, big},
};

/// Takes or renews the lock. One that ends too far ahead was taken before the clock was set back.
const LOCK: &str = "
    UPDATE {schema}.migration SET lease = $1, lease_ends_at = now() + INTERVAL '10 seconds'
    WHERE one AND version = $2 AND (
        lease IS NULL OR lease = $1 OR lease_ends_at NOT BETWEEN now() AND now() + INTERVAL '1 minute'
    )
    RETURNING version";

/// Finds a schema that was restored without its grants, if we may mend that.
const IS_OPEN: &str = "
    SELECT 1 FROM pg_catalog.pg_proc WHERE oid = to_regprocedure('{schema}.close_functions()')
        AND has_function_privilege('public', oid, 'EXECUTE') AND pg_has_role(proowner, 'USAGE')";

pub(crate) fn missing(schema: &str) -> Error {
    let text =
        format!("the schema \"{schema}\" is not set up in this database: run `postack migrate --participant NAME`");
    Error::new(ErrorKind::Schema, text)
}

/// Returns once the schema is this participant's, at this version or a later one.
pub(crate) async fn ensure(store: &Store, may_migrate: bool) -> Result<()> {
    let (schema, latest, lease) = (&store.0.words.schema, SCHEMA_VERSION, Lease::generate());
    let mut is_new = false;
    let refuse = |why: String| Err(Error::new(ErrorKind::Schema, format!("the schema \"{schema}\" {why}")));
    loop {
        match state(&store.0.slow, schema).await? {
            Some((owner, _)) if owner != store.me().as_str() => {
                return refuse(format!("belongs to {owner}, not to {}: use another schema or database", store.me()));
            }
            Some((_, version)) if version >= latest => break,
            Some((_, version @ 1..)) if !may_migrate => {
                return refuse(format!("is at version {version}, and {latest} is needed: run `postack migrate`"));
            }
            _ if !may_migrate => return Err(missing(schema)),
            Some((_, version)) => {
                is_new |= version == 0;
                if !upgrade(store, version, is_new, lease).await? {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            }
            None => create_lock(store).await?,
        }
    }
    if may_migrate && store.0.words.dialect == Dialect::Postgres && run(store, IS_OPEN, &[]).await? > 0 {
        run(store, "CALL {schema}.close_functions()", &[]).await?;
        tracing::warn!(schema, "the schema was restored without its grants: its functions are closed to PUBLIC again");
    }
    Ok(())
}

/// The schema's owner and version, if it has been begun.
pub(crate) async fn state(pool: &Pool, schema: &str) -> Result<Option<(String, usize)>> {
    let sql = format!("SELECT participant, version FROM \"{schema}\".migration");
    match pool.query("read the schema's version", &sql, &[]).await {
        Ok(rows) => read_first(&rows, |row| Ok((row.get()?, row.count()?))),
        Err(error) => match sql_state(&error).map(|state| state.code()) {
            Some("42P01" | "3F000") => Ok(None),
            Some("42501") => Err(error.advising(&format!("connect as the role that owns the schema \"{schema}\""))),
            _ => Err(error),
        },
    }
}

async fn create_lock(store: &Store) -> Result<()> {
    // CREATE SCHEMA asks for a right on the database even when the schema is there.
    let exists = "SELECT 1 FROM pg_catalog.pg_namespace WHERE nspname = $1";
    if run(store, exists, &[&store.0.words.schema]).await? == 0 {
        run(store, CREATE_SCHEMA, &[]).await?;
    }
    run(store, CREATE_LOCK, &[]).await?;
    run(store, CLAIM_SCHEMA, &[]).await.map(drop)
}

/// Applies the version after `from`. False if another instance has the lock, or a table is in use.
async fn upgrade(store: &Store, from: usize, is_new: bool, lease: Lease) -> Result<bool> {
    let lock: Params = &[&lease.0, &big(from)];
    let holds_lock = async || run(store, LOCK, lock).await.map(|rows| rows > 0);
    for step in script::steps(&store.0.words, from, is_new) {
        if !holds_lock().await? {
            return Ok(false);
        }
        // A step takes as long as its table needs. Renewing the lock shows that the server is still there.
        let renew = async {
            let mut is_unexplained = step.is_concurrent;
            loop {
                tokio::time::sleep(Duration::from_secs(3)).await;
                if std::mem::take(&mut is_unexplained) {
                    tracing::warn!("the upgrade of the schema builds an index, which waits for all older transactions");
                }
                if store.0.own.query("migrate the schema", &store.0.words.name(LOCK), lock).await?.is_empty() {
                    return Ok(false);
                }
            }
        };
        let applied = tokio::select! {
            applied = apply(store, &step) => applied,
            lost = renew => lost,
        };
        if !applied? {
            return Ok(false);
        }
    }
    run(store, "UPDATE {schema}.migration SET version = $2 + 1, lease = NULL WHERE one AND lease = $1", lock).await?;
    if !is_new {
        tracing::info!(schema = store.0.words.schema, version = from + 1, "migrated the schema");
    }
    Ok(true)
}

/// False if the version has to begin again.
async fn apply(store: &Store, Step { sql, is_concurrent }: &Step) -> Result<bool> {
    let sql = match store.0.words.dialect {
        Dialect::Postgres if !is_concurrent => format!("SET LOCAL {LOCK_TIMEOUT}; {sql}"),
        _ => sql.clone(),
    };
    for clashes in 0.. {
        match store.0.slow.run_at_length("migrate the schema", &sql, *is_concurrent).await {
            Ok(()) => break,
            Err(error) if sql_state(&error) == Some(&SqlState::LOCK_NOT_AVAILABLE) => {
                tracing::warn!("the upgrade of the schema waits for a long transaction that uses its tables");
                tokio::time::sleep(Duration::from_secs(2)).await;
                return Ok(false);
            }
            // The index of a build that was killed is still there, or still being built.
            Err(error) if is_clash(&error) && *is_concurrent => return Ok(false),
            Err(error) if is_clash(&error) && clashes < Pool::RACES => step_aside(clashes).await,
            Err(error) => return Err(error),
        }
    }
    Ok(true)
}

/// Runs a statement and counts its rows.
async fn run(store: &Store, sql: &str, params: Params<'_>) -> Result<usize> {
    let mut clashes = 0;
    loop {
        match store.run_slow(Side::Outbox, "migrate the schema", sql, params).await {
            Err(error) if is_clash(&error) && clashes < Pool::RACES => clashes += 1,
            outcome => return outcome.map(|rows| rows.len()),
        }
        step_aside(clashes).await;
    }
}

/// `IF NOT EXISTS` and `OR REPLACE` do not see what another session is doing at that moment.
fn is_clash(error: &Error) -> bool {
    let is_known =
        |state: &SqlState| matches!(state.code(), "23505" | "42P06" | "42P07" | "42710" | "40001" | "40003" | "40P01");
    sql_state(error).is_some_and(is_known) || error.to_string().contains("tuple concurrently updated")
}
