//! `postack provision`, for the broker's administrator.

use anyhow::Result;
use clap::Args;
use postack::{Participant, Provision};
use serde_json::json;

use crate::{
    output::{self, say},
    settings::{Common, values},
};

#[derive(Args)]
#[command(after_help = "Example:
  postack provision shop bank --replicas 3 --nats-url nats://broker --nats-user admin --nats-password-file admin.txt")]
pub(crate) struct ProvisionCommand {
    /// The participants to make durables for
    #[arg(value_name = "NAME")]
    names: Vec<Participant>,
    /// How many nodes of a cluster hold each stream [default: 3 on a cluster, or as it is]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=5))]
    replicas: Option<u8>,
    /// How many broker messages may wait between one sender and one reader [default: 10000, or as it is]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..1 << 62))]
    max_per_subject: Option<u64>,
    /// How large each stream may grow [default: what the account's limits allow, or as it is]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    max_bytes: Option<usize>,
}

impl ProvisionCommand {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        let mut streams = self.replicas.map(usize::from).into_iter().fold(Provision::default(), Provision::replicas);
        streams = self.max_per_subject.into_iter().fold(streams, Provision::max_per_subject);
        streams = self.max_bytes.map(|bytes| bytes as u64).into_iter().fold(streams, Provision::max_bytes);
        common.nats()?.provision(&self.names, &streams).await?;
        if common.json {
            return output::json(&json!({ "streams": ["POSTINGS", "RESULTS"], "participants": self.names }));
        }
        Ok(say!("POSTINGS and RESULTS are ready, with durables for {} participants.", self.names.len())?)
    }
}
