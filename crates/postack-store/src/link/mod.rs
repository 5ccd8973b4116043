//! Connections to the database: where it is, how it is trusted, and what happens when it goes away.

mod address;
mod budget;
mod connection;
mod errors;
mod handler_tx;
mod listener;
mod pool;
mod probe;
mod settings;

use std::time::Duration;

use postack_model::Result;

pub(crate) use self::{
    address::{Address, Startup},
    budget::{Budget, Purpose},
    errors::failed,
    pool::Pool,
    probe::Server,
    settings::Settings,
};
pub use self::{
    errors::{Trouble, give_up_behind, is_ambiguous, is_contention, is_race, snooze_behind, sql_state, step_aside},
    handler_tx::{EndedByHandler, RolledBack},
    listener::Listener,
    pool::{Session, Tx},
};

/// One plain connection, with the same reading of `url` as a store's.
pub async fn connect(url: &str) -> Result<tokio_postgres::Client> {
    Ok(Address::new(url.to_owned().into())?.connect(&Startup::default(), Duration::from_secs(10)).await?.client)
}
