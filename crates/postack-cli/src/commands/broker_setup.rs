//! `postack nats-config` and `postack provision`, for the broker's administrator.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use clap::Args;
use postack::{Participant, Provision};
use serde_json::json;

use crate::{
    output::{self, say},
    settings::{Common, values},
};

#[derive(Args)]
#[command(after_help = "Example:
  postack nats-config shop bank > users.conf
  NATS_PASSWORD_ADMIN=... NATS_PASSWORD_SHOP=... NATS_PASSWORD_BANK=... nats-server -c users.conf

The file holds no secret: nats-server takes the passwords, or their bcrypt hashes, from those variables.")]
pub(crate) struct NatsConfig {
    /// The participants
    #[arg(value_name = "NAME", required = true)]
    names: Vec<Participant>,
    /// Write only the users, for an `include` in a configuration of your own
    #[arg(long)]
    users_only: bool,
}

#[derive(Args)]
#[command(after_help = "Example:
  postack provision shop bank --replicas 3 --nats-url nats://broker --nats-user admin --nats-password-file admin.txt")]
pub(crate) struct ProvisionCommand {
    /// The participants to make durables for
    #[arg(value_name = "NAME")]
    names: Vec<Participant>,
    /// How many nodes of a cluster hold each stream [default: 1, or as it is]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=5))]
    replicas: Option<u8>,
    /// How many broker messages may wait between one sender and one reader [default: 10000, or as it is]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..1 << 62))]
    max_per_subject: Option<u64>,
    /// How large each stream may grow [default: no limit, or as it is]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    max_bytes: Option<usize>,
}

const ADMIN: &str = "admin";

impl NatsConfig {
    pub(crate) fn run(self, common: &Common) -> Result<()> {
        let names: BTreeSet<_> = self.names.iter().map(Participant::as_str).collect();
        let variables: BTreeSet<_> = names.iter().chain([&ADMIN]).map(|name| password_variable(name)).collect();
        ensure!(
            variables.len() > names.len(),
            "no participant may be called {ADMIN}, or differ from another only in - and _"
        );

        let mut text = String::from("# One user per participant, with only the permissions that the protocol needs.\n");
        text += "# nats-server reads each password from its environment.\n\n";
        if !self.users_only {
            text += "# Add a `tls` block before you open this to a network.\nlisten: 127.0.0.1:4222\n\n";
            text += "jetstream {\n  store_dir: \"nats-data\"\n}\n\n";
        }
        text += "authorization {\n  users: [\n    # For `postack provision`.\n";
        text += &format!("    {{ user: \"{ADMIN}\", password: ${} }}\n", password_variable(ADMIN));
        text.extend(names.iter().map(|name| user(name)));
        text += "  ]\n}";
        if common.json { output::json(&json!({ "config": text, "variables": variables })) } else { Ok(say!("{text}")?) }
    }
}

fn password_variable(name: &str) -> String {
    format!("NATS_PASSWORD_{}", name.to_uppercase().replace('-', "_"))
}

fn user(name: &str) -> String {
    let variable = password_variable(name);
    let on_both = |subjects: &[&str]| {
        let lines = subjects.iter().map(|subject| {
            ["POSTINGS", "RESULTS"].map(|stream| format!("\"{}\"", subject.replace("{stream}", stream)))
        });
        lines
            .map(|pair| format!("          {}", pair.join(", ").replace("{name}", name)))
            .collect::<Vec<_>>()
            .join("\n")
    };
    let send = on_both(&["{stream}.*.{name}"]);
    // An ack's subject has two forms. Counting the tokens keeps ours of one form from matching another's of the other.
    let read = on_both(&[
        "$JS.API.CONSUMER.MSG.NEXT.{stream}.{name}",
        "$JS.ACK.{stream}.{name}.*.*.*.*.*",
        "$JS.ACK.*.*.{stream}.{name}.*.*.*.*.>",
    ]);
    let look = on_both(&["$JS.API.STREAM.INFO.{stream}", "$JS.API.CONSUMER.INFO.{stream}.*"]);
    format!(
        "    {{
      user: \"{name}\", password: ${variable}
      permissions {{
        publish: [
          # Send, under its own name only.
{send}
          # Read and ack its own durables.
{read}
          # See counts and positions, to notice loss and backlog.
{look}
        ]
        subscribe: [\"_INBOX.{name}.>\"]
      }}
    }}\n"
    )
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
