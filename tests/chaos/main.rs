//! Moves money between three producers and six consumers while their processes, databases, broker and network
//! fail, and then checks that every posting took effect exactly once, in order and in time, or was refunded.

mod broker;
mod callback;
mod cast;
mod check;
mod database;
mod endpoint;
mod failover;
mod flow;
mod inflict;
mod instance;
mod later_rules;
mod load;
mod operator;
mod read_only;
mod report;
mod rules;
mod run;
mod schedule;
mod server;
mod stage;
mod tally;
mod trace;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use futures_util::future::try_join_all;

use crate::{broker::Layout, database::Database, operator::Repair, schedule::Kind, stage::Stage};

/// Checks postack's promise under faults, on private servers.
#[derive(Parser)]
#[command(name = "chaos")]
struct Options {
    /// Decides the schedule of faults [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How many postings the producers make together
    #[arg(long, value_name = "N", default_value_t = 200_000, value_parser = clap::value_parser!(u32).range(1..))]
    postings: u32,
    /// Over how many keys each producer spreads a fifth of its postings
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    keys: u32,
    /// How many faults; 15 or more include every kind, and one in 15 is a failover
    #[arg(long, value_name = "N", default_value_t = 200)]
    faults: u16,
    /// Run on three nodes, in an account with tight limits, with node losses and rolling restarts
    #[arg(long)]
    cluster: bool,
    /// Who repairs what a failover has lost
    #[arg(long, value_enum, default_value = "automatic")]
    repair: Repair,
    /// Leave out the failovers, so that no database loses a commit
    #[arg(long)]
    no_failovers: bool,
}

#[tokio::main]
async fn main() -> Result<()> {
    let options = Options::parse();
    let seed = options.seed.unwrap_or_else(|| fastrand::u32(..).into());
    println!("seed {seed}");
    play(seed, &options).await.with_context(|| format!("seed {seed} failed"))
}

async fn play(seed: u64, options: &Options) -> Result<()> {
    let (postings, keys) = (options.postings.into(), options.keys);
    let layout = if options.cluster { Layout::Cluster } else { Layout::Single };
    let mut faults = schedule::draw(seed, options.faults.into(), layout);
    faults.retain(|fault| !(options.no_failovers && fault.kind == Kind::Failover));
    let stage = Stage::set(layout, options.repair).await?;
    println!("{}", stage.versions().await?);
    print!("{}", run::run(&stage, postings, keys, &faults).await?);

    let clients = try_join_all(stage.databases.iter().map(Database::connect)).await?;
    let report = check::check(&stage.databases, &clients, postings).await?;
    print!("{report}");
    ensure!(report.breaches.is_empty(), "the promise was broken");
    ensure!(report.unmet().is_empty(), "the run proves too little, as no posting was: {}", report.unmet().join(", "));
    println!("passed");
    Ok(())
}
