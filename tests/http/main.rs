//! The HTTP API and the `http://` handler, on the real binary.

mod access;
mod agreement;
mod api;
mod endpoint;
mod flow;
mod health;
mod later;
mod openapi;
mod operator;
mod postings;
mod triage;
mod url_handler;
mod waiting;

use postack_tests::prelude::*;

/// How many connections to the party's database match `condition`, other than the one that asks.
async fn connections(party: &Party, condition: &str) -> i64 {
    let others = "datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()";
    party.count(&format!("pg_stat_activity WHERE {others} AND {condition}")).await
}
