//! A participant's database, as its user sees it.

use std::time::Duration;

use anyhow::Result;
use postack::{
    Admin, Config,
    tokio_postgres::{self, Client, NoTls},
};

use crate::cast::{Part, Program, Side};

/// How long a server may be of no use before the run fails.
pub const OUTAGE: Duration = Duration::from_secs(90);

pub struct Database {
    pub part: &'static Part,
    /// With no network faults on the way.
    pub url: String,
}

impl Database {
    /// Gives an empty database postack's schema and the user's tables.
    pub async fn set_up(part: &'static Part, url: String) -> Result<Self> {
        Admin::connect(Config::new(part.name, &url)).await?;
        let client = connect(&url).await?;
        let tables = match part.side {
            Side::Producer => include_str!("producer.sql"),
            Side::Consumer => concat!(include_str!("consumer.sql"), include_str!("callback.sql")),
        };
        client.batch_execute(tables).await?;
        for (place, consumer) in (0_i64..).zip(part.addressees()) {
            let (forgets, outside) = (consumer.forgets(), consumer.programs.contains(&Program::Url));
            let insert = "INSERT INTO consumers VALUES ($1, $2, $3, $4)";
            client.execute(insert, &[&place, &consumer.name, &forgets, &outside]).await?;
        }
        Ok(Self { part, url })
    }

    pub async fn connect(&self) -> Result<Client> {
        connect(&self.url).await
    }
}

pub async fn connect(url: &str) -> Result<Client> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

pub fn url(port: u16, database: &str) -> String {
    format!("postgres://postgres@127.0.0.1:{port}/{database}")
}
