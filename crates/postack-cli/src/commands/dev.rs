//! `postack dev`.

use anyhow::Result;
use clap::Args;
use postack::{Admin, Config, Participant};
use postack_testkit::{Nats, Postgres};
use serde_json::json;

use crate::{
    output::{self, remark, say},
    settings::Common,
    signals,
};

#[derive(Args)]
#[command(
    after_help = "Example:\n  postack dev > dev.env &\n  . ./dev.env    # once it has said that the servers are up"
)]
pub(crate) struct Dev {
    /// The participants to make a database for
    #[arg(value_name = "NAME", default_values = ["shop", "bank"])]
    names: Vec<Participant>,
}

impl Dev {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let interrupted = signals::interrupted()?;
        let (postgres, nats) = tokio::try_join!(Postgres::start(), Nats::start())?;
        let mut databases = serde_json::Map::new();
        let mut lines = format!("export NATS_URL={}", nats.url());
        for name in &self.names {
            let url = postgres.create_database(name.as_str()).await?;
            Admin::connect(Config::new(name.as_str(), &url)).await?;
            lines += &format!("\nexport {}_URL={url}", name.as_str().to_uppercase().replace('-', "_"));
            databases.insert(name.to_string(), url.into());
        }
        match common.json {
            true => output::json(&json!({ "nats_url": nats.url(), "databases": databases }))?,
            false => say!("{lines}")?,
        }
        remark("The servers are up. Ctrl-C stops them, and deletes their data.");
        interrupted.await;
        Ok(())
    }
}
