//! A PostgreSQL server as its clients know it: one address, whichever machine is behind it.

use anyhow::Result;
use postack_testkit::{Postgres, Proxy, Standby};

pub struct Server {
    pub primary: Postgres,
    /// Only a server that fails over has these.
    pub standby: Option<Standby>,
    pub address: Option<Proxy>,
}

impl Server {
    pub async fn start(fails_over: bool) -> Result<Self> {
        if !fails_over {
            return Ok(Self { primary: Postgres::start().await?, standby: None, address: None });
        }
        // The standby must be able to catch up after the primary has crashed.
        let primary = Postgres::builder().setting("wal_keep_size", "256MB").start().await?;
        let address = Proxy::start(primary.port()).await?;
        Ok(Self { primary, standby: None, address: Some(address) })
    }

    pub fn port(&self) -> u16 {
        self.address.as_ref().map_or(self.primary.port(), Proxy::port)
    }
}
