//! The servers, databases and instances of one run.

use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::sync::Mutex;

use crate::{
    broker::{Broker, Layout},
    cast::{CAST, FORGETFUL, Program},
    database::{self, Database},
    endpoint::Endpoint,
    instance::Instance,
    operator::Repair,
    server::Server,
};

pub struct Stage {
    /// They come first, so that they are dropped before their servers.
    pub instances: Vec<Instance>,
    _endpoints: Vec<Endpoint>,
    pub databases: Vec<Database>,
    pub servers: Vec<Mutex<Server>>,
    pub broker: Mutex<Broker>,
    pub repair: Repair,
}

impl Stage {
    pub async fn set(layout: Layout, repair: Repair) -> Result<Self> {
        let mut servers = try_join_all((0..=FORGETFUL).map(|place| Server::start(place == FORGETFUL))).await?;
        let broker = Broker::start(layout).await?;
        let databases = try_join_all(CAST.iter().map(async |part| {
            let server = &servers[part.server];
            server.primary.create_database(part.name).await?;
            Database::set_up(part, database::url(server.port(), part.name)).await
        }))
        .await?;
        servers[FORGETFUL].standby = Some(servers[FORGETFUL].primary.standby().await?);

        let (mut instances, mut endpoints) = (Vec::new(), Vec::new());
        for Database { part, url } in &databases {
            let endpoint = if part.programs.contains(&Program::Url) { Some(Endpoint::start(url).await?) } else { None };
            for &program in part.programs {
                let postgres_port = servers[part.server].port();
                // On a cluster an instance is given one node, and learns of the others from it.
                let nats_port = broker.nodes[instances.len() % broker.nodes.len()].port();
                instances
                    .push(Instance::start(part, program, postgres_port, nats_port, endpoint.as_ref(), repair).await?);
            }
            endpoints.extend(endpoint);
        }
        let servers = servers.into_iter().map(Mutex::new).collect();
        Ok(Self { instances, _endpoints: endpoints, databases, servers, broker: Mutex::new(broker), repair })
    }

    pub async fn versions(&self) -> Result<String> {
        let log = self.broker.lock().await.nodes[0].log();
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
