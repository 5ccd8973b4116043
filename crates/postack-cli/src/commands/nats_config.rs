//! `postack nats-config`, for the broker's administrator.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use clap::Args;
use postack::Participant;
use serde_json::json;

use crate::{
    output::{self, say},
    settings::Common,
};

#[derive(Args)]
#[command(after_help = "Example:
  postack nats-config shop bank > users.conf
  NATS_PASSWORD_ADMIN=... NATS_PASSWORD_SHOP=... NATS_PASSWORD_BANK=... nats-server -c users.conf

The file holds no secret: nats-server takes the passwords from those variables. It reads them as configuration, so a \
password such as 12345678 needs quotes inside the value: NATS_PASSWORD_SHOP='\"12345678\"'. --with-passwords takes any \
password or bcrypt hash as it is.")]
pub(crate) struct NatsConfig {
    /// The participants
    #[arg(value_name = "NAME", required = true)]
    names: Vec<Participant>,
    /// Write only the users, for an `include` in a configuration of your own
    #[arg(long)]
    users_only: bool,
    /// Read the variables now, and write their passwords or bcrypt hashes into the file
    #[arg(long)]
    with_passwords: bool,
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

        let domain = common.nats_domain.as_deref().filter(|name| !name.is_empty());
        let is_plain = |name: &str| name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c));
        ensure!(domain.is_none_or(is_plain), "--nats-domain may hold only letters, digits, - and _");

        let mut text = String::from("# One user per participant, with only the permissions that the protocol needs.\n");
        text += match self.with_passwords {
            true => "# This file holds their passwords: keep it secret.\n\n",
            false => {
                "# nats-server reads each password from its environment, as it would read it here. Unless a password is a\n\
                 # plain word, put quotes inside the value: NATS_PASSWORD_SHOP='\"12345678\"'.\n\n"
            }
        };
        if !self.users_only {
            text += "# Add a `tls` block before you open this to a network.\nlisten: 127.0.0.1:4222\n\n";
            text += "jetstream {\n  store_dir: \"nats-data\"\n";
            text.extend(domain.map(|name| format!("  domain: \"{name}\"\n")));
            text += "}\n\n";
        }
        text += "authorization {\n  users: [\n    # For `postack provision`.\n";
        text += &format!("    {{ user: \"{ADMIN}\", password: {} }}\n", self.password(ADMIN)?);
        for name in &names {
            text += &user(name, &self.password(name)?, domain);
        }
        text += "  ]\n}";
        if common.json { output::json(&json!({ "config": text, "variables": variables })) } else { Ok(say!("{text}")?) }
    }

    /// What stands in the file for a user's password.
    fn password(&self, user: &str) -> Result<String> {
        let variable = password_variable(user);
        let given = std::env::var(&variable).ok().filter(|password| !password.is_empty());
        if self.with_passwords {
            return Ok(quoted(&given.with_context(|| format!("--with-passwords needs the variable {variable}"))?));
        }
        if given.is_some_and(|password| !is_read_as_text(&password)) {
            tracing::warn!("nats-server may misread {variable}: put quotes inside its value, or use --with-passwords");
        }
        Ok(format!("${variable}"))
    }
}

/// Whether nats-server is sure to read this value of a variable as a string.
fn is_read_as_text(value: &str) -> bool {
    let is_word =
        value.starts_with(char::is_alphabetic) && value.chars().all(|c| c.is_alphanumeric() || "-_".contains(c));
    let is_truth = ["true", "false", "on", "off", "yes", "no"].contains(&value.to_lowercase().as_str());
    (is_word && !is_truth) || value.starts_with(['"', '\'']) || value.starts_with("$2a$")
}

fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_ascii_control() => format!("\\x{:02x}", u32::from(c)),
        _ => c.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

fn password_variable(name: &str) -> String {
    format!("NATS_PASSWORD_{}", name.to_uppercase().replace('-', "_"))
}

fn user(name: &str, password: &str, domain: Option<&str>) -> String {
    // A leaf node checks the subject with the domain in it. A server of that domain takes the domain out first.
    let in_domain = |subject: &str| Some(format!("$JS.{}.API.{}", domain?, subject.strip_prefix("$JS.API.")?));
    let on_both = |subjects: &[&str]| {
        let subjects = subjects.iter().flat_map(|&subject| [subject.to_owned()].into_iter().chain(in_domain(subject)));
        let lines = subjects.map(|subject| {
            let pair = ["POSTINGS", "RESULTS"].map(|stream| format!("\"{}\"", subject.replace("{stream}", stream)));
            format!("          {}", pair.join(", ").replace("{name}", name))
        });
        lines.collect::<Vec<_>>().join("\n")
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
      user: \"{name}\", password: {password}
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
