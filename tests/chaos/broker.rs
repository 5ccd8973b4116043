//! The broker of a run: one stock server, or three nodes with an account whose limits are tight.

use std::time::Duration;

use anyhow::Result;
use postack_testkit::Nats;
use tokio::time::sleep;

const TIGHT: &str = "
    max_payload: 65536
    jetstream { limits { max_ack_pending: 200, max_request_batch: 10 } }
    accounts {
        app {
            jetstream { max_file: 96MB, max_streams: 2, max_consumers: 20, max_ack_pending: 100, max_bytes_required: true }
            users: [{ user: app, password: app }]
        }
        system { users: [{ user: system, password: system }] }
    }
    system_account: system
    no_auth_user: app";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    Single,
    Cluster,
}

pub struct Broker {
    pub nodes: Vec<Nats>,
}

impl Broker {
    pub async fn start(layout: Layout) -> Result<Self> {
        let nodes = match layout {
            Layout::Single => vec![Nats::start().await?],
            Layout::Cluster => Nats::builder().config(TIGHT).cluster(3).await?,
        };
        Ok(Self { nodes })
    }

    /// Kills one node, and starts it again after `lasts`.
    pub async fn lose_node(&mut self, victim: usize, lasts: Duration) -> Result<()> {
        let place = victim % self.nodes.len();
        self.nodes[place].kill().await?;
        sleep(lasts).await;
        Ok(self.nodes[place].restart().await?)
    }

    /// Restarts each node in turn, `lasts` apart.
    pub async fn roll(&mut self, lasts: Duration) -> Result<()> {
        for node in &mut self.nodes {
            node.restart().await?;
            sleep(lasts).await;
        }
        Ok(())
    }

    /// Loses all data, on every node.
    pub async fn wipe(&mut self) -> Result<()> {
        for node in &mut self.nodes {
            node.kill().await?;
        }
        for node in &mut self.nodes {
            node.wipe().await?;
        }
        Ok(())
    }
}
