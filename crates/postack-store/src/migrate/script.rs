//! The migrations as statements, for an instance to run or a person to read.

use postack_model::{Participant, Result};

use crate::{
    sql::{Dialect, Vocabulary},
    store::check_schema_name,
};

/// The version of the schema that this code needs.
pub const SCHEMA_VERSION: usize = 2;

/// Each version's files. A released version is never edited: add another.
const POSTGRES: &[&[&str]; SCHEMA_VERSION] = &[
    &[
        include_str!("../../migrations/postgres/1_tables.sql"),
        include_str!("../../migrations/postgres/1_helpers.sql"),
        include_str!("../../migrations/postgres/1_surface.sql"),
    ],
    &[
        include_str!("../../migrations/postgres/2_tables.sql"),
        include_str!("../../migrations/postgres/2_helpers.sql"),
        include_str!("../../migrations/postgres/2_surface.sql"),
        include_str!("../../migrations/postgres/2_results.sql"),
        include_str!("../../migrations/postgres/2_workers.sql"),
        include_str!("../../migrations/postgres/2_later.sql"),
        include_str!("../../migrations/postgres/2_waiting.sql"),
        include_str!("../../migrations/postgres/2_rights.sql"),
    ],
];
const COCKROACH: &[&[&str]; SCHEMA_VERSION] = &[
    &[
        include_str!("../../migrations/cockroachdb/1_tables.sql"),
        include_str!("../../migrations/cockroachdb/1_helpers.sql"),
        include_str!("../../migrations/cockroachdb/1_surface.sql"),
    ],
    &[
        include_str!("../../migrations/cockroachdb/2_tables.sql"),
        include_str!("../../migrations/cockroachdb/2_results.sql"),
        include_str!("../../migrations/cockroachdb/2_workers.sql"),
        include_str!("../../migrations/cockroachdb/2_later.sql"),
        include_str!("../../migrations/cockroachdb/2_waiting.sql"),
    ],
];

/// For each version, what a printed script makes sure of before it says that the version is reached. psql goes on after
/// an error unless it is told not to, and a step that waits for a table fails with one.
const CHECKS: [Option<&str>; SCHEMA_VERSION] = [None, Some(include_str!("../../migrations/postgres/2_check.sql"))];

pub(super) const CREATE_SCHEMA: &str = "CREATE SCHEMA IF NOT EXISTS {schema}";
/// CREATE SCHEMA asks for a right on the database even when the schema is there.
const CREATE_MISSING_SCHEMA: &str = "DO $$
BEGIN
    IF to_regnamespace('{schema}') IS NULL THEN
        CREATE SCHEMA {schema};
    END IF;
END
$$";
pub(super) const CREATE_LOCK: &str = "CREATE TABLE IF NOT EXISTS {schema}.migration (
    one BOOLEAN PRIMARY KEY DEFAULT true CHECK (one),
    participant TEXT NOT NULL,
    version BIGINT NOT NULL DEFAULT 0,
    lease BIGINT,
    lease_ends_at TIMESTAMPTZ
)";
pub(super) const CLAIM_SCHEMA: &str =
    "INSERT INTO {schema}.migration (participant) VALUES ('{me}') ON CONFLICT DO NOTHING";

/// A statement that waits for a table holds up everyone behind it, so it gives up after this long.
pub(super) const LOCK_TIMEOUT: &str = "lock_timeout = '500ms'";

/// One statement of a migration. It may run twice.
pub(super) struct Step {
    pub(super) sql: String,
    /// It builds or drops an index, holds up nobody, and cannot run in a transaction.
    pub(super) is_concurrent: bool,
}

/// The steps from the version `from` to the next. On a schema that `is_new`, nothing needs to be done concurrently,
/// which would wait for every open transaction in the database.
pub(super) fn steps(words: &Vocabulary, from: usize, is_new: bool) -> Vec<Step> {
    let versions = if words.dialect == Dialect::Postgres { POSTGRES } else { COCKROACH };
    let step = |sql: String| {
        let sql = sql.replace("{is_new}", &is_new.to_string());
        let sql = words.name(&if is_new { sql.replace("INDEX CONCURRENTLY", "INDEX") } else { sql });
        Step { is_concurrent: sql.contains("INDEX CONCURRENTLY"), sql }
    };
    versions.get(from).copied().unwrap_or_default().iter().flat_map(|file| statements(file)).map(step).collect()
}

/// The SQL that takes `me`'s schema from the version `from`, or from nothing, to the present one.
pub fn migration_script(schema: &str, me: &Participant, from: usize, is_cockroach: bool) -> Result<String> {
    check_schema_name(schema)?;
    let dialect = if is_cockroach { Dialect::Cockroach } else { Dialect::Postgres };
    let words = Vocabulary { schema: schema.into(), me: me.clone(), dialect };
    let mut script = format!("-- postack: the schema \"{schema}\" of {me}, from version {from} to {SCHEMA_VERSION}.\n");
    script += match (from, dialect) {
        (0, Dialect::Postgres) => "-- It can run in one transaction.\n",
        _ => "-- Run each statement in a transaction of its own, and stop at an error. It can then be run again.\n",
    };
    let mut add = |sql: &str| script += &format!("\n{};\n", words.name(sql).trim().trim_end_matches(';'));
    match (from, dialect) {
        (0, Dialect::Postgres) => [CREATE_MISSING_SCHEMA, CREATE_LOCK, CLAIM_SCHEMA].into_iter().for_each(&mut add),
        (0, Dialect::Cockroach) => [CREATE_SCHEMA, CREATE_LOCK, CLAIM_SCHEMA].into_iter().for_each(&mut add),
        // An index takes as long as its table needs.
        (_, Dialect::Postgres) => add(&format!("SET statement_timeout = 0; SET {LOCK_TIMEOUT}")),
        (_, Dialect::Cockroach) => {}
    }
    if dialect == Dialect::Postgres {
        add(&format!(
            "DO $$
BEGIN
    IF NOT EXISTS (
        SELECT FROM {{schema}}.migration WHERE participant = '{{me}}' AND version BETWEEN {from} AND {SCHEMA_VERSION}
    ) THEN
        RAISE 'postack: this script is for the schema of {{me}}, at a version from {from} to {SCHEMA_VERSION}';
    END IF;
END
$$"
        ));
    }
    for (version, check) in CHECKS.into_iter().enumerate().skip(from) {
        for Step { sql, is_concurrent } in steps(&words, version, from == 0) {
            match is_concurrent {
                true => ["SET lock_timeout = 0", &sql, &format!("SET {LOCK_TIMEOUT}")].into_iter().for_each(&mut add),
                false => add(&sql),
            }
        }
        let done = format!("UPDATE {{schema}}.migration SET version = {} WHERE version = {version}", version + 1);
        match check.filter(|_| dialect == Dialect::Postgres) {
            Some(check) => add(&format!("DO $$\nBEGIN\n{check}    {done};\nEND\n$$")),
            None => add(&done),
        }
    }
    if from > 0 && dialect == Dialect::Postgres {
        add("RESET statement_timeout; RESET lock_timeout");
    }
    Ok(script)
}

/// A statement ends with a line that ends in a semicolon, outside `$$`.
fn statements(file: &str) -> Vec<String> {
    let (mut found, mut current) = (Vec::new(), String::new());
    for line in file.lines() {
        current = current + line + "\n";
        if line.ends_with(';') && !line.starts_with("--") && current.matches("$$").count() % 2 == 0 {
            found.push(std::mem::take(&mut current));
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256};

    use super::*;

    #[test]
    fn no_string_depends_on_standard_conforming_strings() {
        let all = POSTGRES.concat().concat() + &COCKROACH.concat().concat();
        for line in all.lines().filter(|line| !line.trim_start().starts_with("--")) {
            let pieces: Vec<_> = line.split('\'').collect();
            let mut strings = pieces.chunks_exact(2);
            assert!(strings.all(|pair| pair[0].ends_with('E') || !pair[1].contains('\\')), "{line}");
        }
    }

    #[test]
    fn released_migrations_are_never_edited() {
        let words = Vocabulary { schema: "postack".into(), me: "shop".parse().unwrap(), dialect: Dialect::Postgres };
        let fingerprint = |from| {
            let hash = Sha256::digest(steps(&words, from, false).into_iter().map(|step| step.sql).collect::<String>());
            hash[..8].iter().map(|byte| format!("{byte:02x}")).collect::<String>()
        };
        assert_eq!([0, 1].map(fingerprint), ["0c0af4f986a0f224", "88ac74f98d16a591"]);
    }
}
