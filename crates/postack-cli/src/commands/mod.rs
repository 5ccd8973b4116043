//! The commands.

pub(crate) mod act;
pub(crate) mod answer;
mod bench;
mod dev;
mod exit_code;
pub(crate) mod flow;
mod instance;
pub(crate) mod issues;
mod lines;
pub(crate) mod list;
mod migrate;
mod nats_config;
mod post;
mod provision;
mod prune;
pub(crate) mod reconcile;
pub(crate) mod selection;
pub(crate) mod show;
mod status;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use postack::Action;

use crate::{demo, output::say, settings::Common};

/// Requests between services with durable answers, on PostgreSQL and NATS JetStream.
#[derive(Parser)]
#[command(name = "postack", version, max_term_width = 110)]
#[command(after_help = "Examples:
  postack demo
  postack consumer --participant bank --database-url $BANK --nats-url $NATS --handler echo
  postack producer --participant shop --database-url $SHOP --nats-url $NATS
  postack post bank '{\"amount\": 12}' --database-url $SHOP --wait

Every setting is a flag, a POSTACK_* variable and a key of the --config file, in that order of precedence.")]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    pub(crate) common: Common,
}

#[derive(Subcommand)]
enum Command {
    /// Show the whole protocol on private servers
    Demo(demo::Demo),
    /// Run private servers until interrupted, and print their URLs
    Dev(dev::Dev),
    /// Create or upgrade the schema
    Migrate(migrate::Migrate),
    /// Run a producer instance: relay postings, and store their verdicts
    Producer(instance::ProducerCommand),
    /// Run a consumer instance: handle postings, and answer them
    Consumer(instance::ConsumerCommand),
    /// Record postings
    Post(post::Post),
    /// Show one message, with both sides' audit trail
    Show(show::Show),
    /// List messages, newest first
    List(list::List),
    /// Show what is wrong now, the backlog per peer, open issues, pauses, limits and live instances
    #[command(after_help = "Example:\n  postack status --json")]
    Status,
    /// List, show and resolve consistency issues
    Issues(issues::Issues),
    /// Check that each consumer holds the same as this producer, and repair what it has forgotten
    Reconcile(reconcile::ReconcileCommand),
    /// Publish postings again
    #[command(after_help = "Examples:
  postack replay order-17
  postack replay --peer bank --since 2026-03-01T02:00:00Z    # settled ones too, after the bank was restored

Settled postings are replayed only if named: by id, by --since, or by --status ok or rejected.")]
    Replay(act::Act),
    /// Give dead letters a fresh set of attempts, or with --status failed retry now what waits out a back-off
    #[command(
        after_help = "Examples:\n  postack redrive order-17\n  postack redrive --peer shop --note 'the ledger is back'"
    )]
    Redrive(act::Act),
    /// End dead letters: they are REJECTED as abandoned. With --force, end postings that no consumer will answer
    #[command(
        after_help = "Examples:\n  postack reject order-17 --note 'no such account'\n  postack reject --all --dry-run\n  postack reject --force --peer bnak"
    )]
    Reject(act::Reject),
    /// Withdraw postings that were never claimed
    #[command(after_help = "Examples:\n  postack cancel order-17\n  postack cancel --peer bank --key account-7")]
    Cancel(act::Act),
    /// Ask for postings back: cancel them, or if they have left, ask their consumer to withdraw them
    #[command(
        after_help = "Examples:\n  postack recall order-17\n  postack recall --peer bank --type charge --dry-run"
    )]
    Recall(act::Act),
    /// Give the verdict on a posting that its handler has deferred
    Answer(answer::Answer),
    /// Stop publishing or handling postings, while all else flows
    #[command(after_help = "Examples:\n  postack pause --type refund\n  postack pause --side outbox --peer bank")]
    Pause(flow::PauseCommand),
    /// End the pauses that lie within what is named
    #[command(after_help = "Examples:\n  postack resume --type refund\n  postack resume    # all of them")]
    Resume(flow::PauseCommand),
    /// Set, clear or list the limits on handling, which hold across all instances and workers
    #[command(after_help = "Examples:
  postack limit --type email --at-once 4 --rate 100/m
  postack limit --type email --clear
  postack limit")]
    Limit(flow::LimitCommand),
    /// Remove finished messages
    Prune(prune::Prune),
    /// Measure the whole round trip on this machine
    Bench(bench::Bench),
    /// Create the broker's streams and durables, as its administrator
    Provision(provision::ProvisionCommand),
    /// Write a broker configuration with one least-privilege user per participant
    NatsConfig(nats_config::NatsConfig),
    /// Print a completion script
    #[command(after_help = "Example:\n  source <(postack completions bash)")]
    Completions {
        /// The shell that it is for
        shell: clap_complete::Shell,
    },
}

pub(crate) async fn run(Cli { command, common }: Cli) -> Result<ExitCode> {
    let done = match command {
        Command::Post(post) => return post.run(&common).await,
        Command::Reconcile(reconcile) => return reconcile.run(&common).await,
        Command::Demo(demo) => demo.run(&common).await,
        Command::Dev(dev) => dev.run(&common).await,
        Command::Migrate(migrate) => migrate.run(&common).await,
        Command::Producer(producer) => producer.run(&common).await,
        Command::Consumer(consumer) => consumer.run(&common).await,
        Command::Show(show) => show.run(&common).await,
        Command::List(list) => list.run(&common).await,
        Command::Status => status::run(&common).await,
        Command::Issues(issues) => issues.run(&common).await,
        Command::Cancel(act) => act.run(Action::Cancel, &common).await,
        Command::Recall(act) => act.run(Action::Recall, &common).await,
        Command::Answer(answer) => answer.run(&common).await,
        Command::Pause(named) => named.pause(&common).await,
        Command::Resume(named) => named.resume(&common).await,
        Command::Limit(limit) => limit.run(&common).await,
        Command::Prune(prune) => prune.run(&common).await,
        Command::Bench(bench) => bench.run(&common).await,
        Command::Provision(provision) => provision.run(&common).await,
        Command::NatsConfig(config) => config.run(&common),
        Command::Completions { shell } => completions(shell),
        Command::Replay(act) => act.run(Action::Replay, &common).await,
        Command::Redrive(act) => act.run(Action::Redrive, &common).await,
        Command::Reject(reject) => reject.run(&common).await,
    };
    done.map(|()| ExitCode::SUCCESS)
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "postack", &mut script);
    Ok(say!("{}", String::from_utf8_lossy(&script).trim_end())?)
}
