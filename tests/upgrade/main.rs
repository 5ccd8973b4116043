//! The first release beside this code. `scripts/check-upgrade` builds both and runs this.

mod live;
mod peers;

use std::{path::PathBuf, process::Command};

use clap::Parser;
use postack_testkit::Process;
use postack_tests::{binary, prelude::*};

#[derive(Parser)]
struct Options {
    /// The first release's binary
    old: PathBuf,
    /// How many settled rows each side has before the upgrade
    settled: u32,
}

const HANDLER: &str = "
    CREATE FUNCTION charge(producer text, id text, payload bytea, OUT ok boolean, OUT result bytea) LANGUAGE sql AS $$
        INSERT INTO public.effects (producer, consumer, id) VALUES ($1, 'bank', $2);
        SELECT $3 <> 'no'::BYTEA, $3
    $$";
const CONSUMER: [&str; 3] = ["consumer", "--handler", "sql:public.charge"];

/// One of the two binaries.
struct Release(PathBuf);

impl Release {
    fn command(&self, party: &Party, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.0);
        command.args(arguments).envs(party.variables());
        command
    }

    async fn run(&self, party: &Party, arguments: &[&str]) -> binary::Ran {
        binary::run(self.command(party, arguments), b"").await
    }

    async fn start(&self, party: &Party, arguments: &[&str]) -> Process {
        let process = Process::spawn(self.command(party, arguments)).expect("start an instance");
        binary::until_logged(&process, "started").await;
        process
    }
}

/// The postings of each key took effect in the order of their ids.
async fn assert_keys_in_order(bank: &Party) {
    let out_of_order = "(
        SELECT id < lag(id) OVER (PARTITION BY i.key ORDER BY n) AS is_early
        FROM effects JOIN postack.inbox AS i USING (id) WHERE i.key IS NOT NULL
    ) AS keyed WHERE is_early";
    assert_eq!(bank.count(out_of_order).await, 0, "postings out of order");
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let options = Options::parse();
    let (old, new) = (Release(std::path::absolute(options.old)?), Release(binary::path("postack-under-test")));
    peers::check(&old, &new).await;
    println!("an old producer works with a new consumer");
    peers::check(&new, &old).await;
    println!("a new producer works with an old consumer");
    live::check(&old, &new, options.settled).await;
    println!("passed");
    Ok(())
}
