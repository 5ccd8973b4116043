//! The servers, databases and instances of one run.

use anyhow::Result;
use postack::{Admin, Config};
use postack_testkit::{Nats, Postgres};
use tokio::sync::Mutex;

use crate::{
    database::{Database, Side},
    instance::Instance,
};

pub const PRODUCERS: [&str; 3] = ["shop", "market", "kiosk"];
pub const CONSUMERS: [&str; 3] = ["bank", "fund", "trust"];

/// Each participant's instances, by their `--batch`.
const BATCHES: [[usize; 2]; 3] = [[1, 50], [200, 20], [100, 1]];

pub struct Stage {
    /// They come first, so that they are dropped before their servers.
    pub instances: Vec<Instance>,
    pub databases: Vec<Database>,
    pub postgres: [Mutex<Postgres>; 2],
    pub nats: Mutex<Nats>,
}

impl Stage {
    pub async fn set() -> Result<Self> {
        let (first, second, nats) = tokio::try_join!(Postgres::start(), Postgres::start(), Nats::start())?;
        let postgres = [first, second];
        let producers = PRODUCERS.map(|name| (name, Side::Producer, include_str!("producer.sql")));
        let consumers = CONSUMERS.map(|name| (name, Side::Consumer, include_str!("consumer.sql")));
        let (mut databases, mut instances) = (Vec::new(), Vec::new());
        for (place, (name, side, tables)) in producers.into_iter().chain(consumers).enumerate() {
            // Each server holds both producers and consumers.
            let server = &postgres[place % postgres.len()];
            let database = Database { name: name.into(), side, url: server.create_database(name).await? };
            Admin::connect(Config::new(name, &database.url)).await?;
            database.connect().await?.batch_execute(tables).await?;
            for batch in BATCHES[place % BATCHES.len()] {
                instances.push(Instance::start(&database, batch, server.port(), nats.port()).await?);
            }
            databases.push(database);
        }
        Ok(Self { instances, databases, postgres: postgres.map(Mutex::new), nats: Mutex::new(nats) })
    }

    pub async fn versions(&self) -> Result<String> {
        let log = self.nats.lock().await.log();
        let nats = log.split_once("Version:").and_then(|(_, rest)| rest.split_whitespace().next()).unwrap_or("unknown");
        let row = self.databases[0].connect().await?.query_one("SHOW server_version", &[]).await?;
        Ok(format!("nats-server {nats}, PostgreSQL {}", row.try_get::<_, &str>(0)?))
    }

    /// Fails if an instance that no fault is acting on has exited.
    pub fn ensure_running(&self) -> Result<()> {
        for instance in &self.instances {
            if let Ok(mut process) = instance.process.try_lock() {
                instance.ensure_running(&mut process)?;
            }
        }
        Ok(())
    }
}
