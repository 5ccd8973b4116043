//! A participant's database, as its user sees it.

use anyhow::Result;
use postack::tokio_postgres::{self, Client, NoTls};

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Producer,
    Consumer,
}

pub struct Database {
    pub name: String,
    pub side: Side,
    /// Straight to the server, with no proxy.
    pub url: String,
}

/// A participant's `--retention`. The consumer's is far below `--replay-after`, so that replays meet tombstones.
pub fn retention(participant: &str) -> Option<&'static str> {
    match participant {
        "kiosk" => Some("500ms"),
        "trust" => Some("100ms"),
        _ => None,
    }
}

impl Database {
    pub async fn connect(&self) -> Result<Client> {
        let (client, connection) = tokio_postgres::connect(&self.url, NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }
}
