//! All of postack's SQL: connections, migrations and queries.
//!
//! Every statement serves a whole batch, and keeps to what both PostgreSQL and CockroachDB document. The tables are
//! described in `migrations/postgres/1_tables.sql`. Applications depend on `postack`; this crate makes no promise of its own
//! between versions.

pub mod agreement;
pub mod inbox;
pub mod instances;
pub mod issues;
pub mod operator;
pub mod queue;
pub mod replay;
pub mod results;

mod any_driver;
mod deferred;
mod drift;
mod function;
mod health;
mod keys;
mod link;
mod migrate;
mod notices;
mod participant;
mod readers;
mod recalls;
mod record;
mod rows;
mod rules;
mod sql;
mod store;

pub use any_driver::{Statement, posting_error};
pub use drift::Drift;
pub use function::{Returns, Signature, SqlType};
pub use link::{
    EndedByHandler, Listener, RolledBack, Session, Trouble, Tx, connect, give_up_behind, is_ambiguous, is_contention,
    is_race, snooze_behind, sql_state, step_aside,
};
pub use migrate::{SCHEMA_VERSION, migration_script};
pub use participant::WorkerTerms;
pub use readers::Reading;
pub use record::CallersTx;
pub use rows::{Lease, MessageKey};
pub use store::{Store, StoreOptions};
