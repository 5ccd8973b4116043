//! An operator, who runs the binary's commands against live participants.

use std::{
    cell::Cell,
    collections::BTreeSet,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, ensure};
use postack::Timestamp;
use postack_testkit::Process;
use postack_tests::binary;
use tokio::time::{sleep, timeout};

use crate::{
    cast::{Side, retention},
    database::{Database, OUTAGE},
    instance::last_lines,
    tally::Tally,
};

/// How far before the standby's last moment a repair begins.
const MARGIN: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(500);

/// Who repairs what a failover has lost.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Repair {
    /// The producers, with `--auto-repair`
    Automatic,
    /// An operator, with `replay --since`
    Operator,
}

pub struct Operator<'a> {
    databases: &'a [Database],
    tally: &'a Tally,
    /// The last moment of the earliest failover that has not been repaired.
    unrepaired: Cell<Option<SystemTime>>,
}

impl<'a> Operator<'a> {
    pub fn new(databases: &'a [Database], tally: &'a Tally) -> Self {
        Self { databases, tally, unrepaired: Cell::default() }
    }

    pub fn note_failover(&self, last_moment: SystemTime) {
        self.unrepaired.set(self.unrepaired.get().or(Some(last_moment)));
    }

    /// The documented repair, for the failovers since the last one.
    pub async fn repair(&self) -> Result<()> {
        let Some(last_moment) = self.unrepaired.take() else { return Ok(()) };
        let since = Timestamp::from(last_moment - MARGIN);
        for producer in self.databases {
            for consumer in self.databases.iter().map(|database| database.part).filter(|part| part.forgets()) {
                if producer.part.addressees().any(|addressee| addressee.name == consumer.name) {
                    self.command(producer, &format!("replay --peer {} --since {since}", consumer.name)).await?;
                }
            }
        }
        self.tally.note_repair();
        Ok(())
    }

    /// Runs everyday commands, none of which may do harm. Returns only if one fails.
    pub async fn potter(&self) -> Result<()> {
        let mut chores: Vec<_> =
            self.databases.iter().flat_map(|database| chores(database).map(move |chore| (database, chore))).collect();
        loop {
            fastrand::shuffle(&mut chores);
            for (database, chore) in &chores {
                self.command(database, chore).await?;
                sleep(PAUSE).await;
            }
        }
    }

    /// Redrives the dead letters that the load makes on purpose, and leaves any other for the checker. Returns only
    /// if that fails.
    pub async fn redrive(&self) -> Result<()> {
        loop {
            for database in self.databases.iter().filter(|database| database.part.side == Side::Consumer) {
                self.command(database, "redrive --type stubborn").await?;
                sleep(PAUSE).await;
            }
        }
    }

    /// Asks for the postings back that the load marks for it, whatever has become of them. Returns only if that fails.
    pub async fn recall(&self) -> Result<()> {
        loop {
            for database in self.databases.iter().filter(|database| database.part.side == Side::Producer) {
                self.command(database, "recall --type regretted").await?;
                sleep(2 * PAUSE).await;
            }
        }
    }

    /// Tries again while the command fails with an error, since its database may be down or read-only.
    pub async fn command(&self, database: &Database, line: &str) -> Result<()> {
        let arguments: Vec<_> = line.split(' ').chain(["--database-url", &database.url]).collect();
        let (what, began) = (format!("`postack {line}` at {}", database.part.name), Instant::now());
        loop {
            let mut process = Process::spawn(binary::command(&arguments))?;
            let status = timeout(OUTAGE, process.wait()).await.with_context(|| format!("{what} hangs"))??;
            if status.success() {
                self.tally.note_command(arguments[0]);
                return Ok(());
            }
            ensure!(status.code() == Some(1) && began.elapsed() < OUTAGE, "{what}: {status}\n{}", last_lines(&process));
            sleep(PAUSE).await;
        }
    }
}

fn chores(Database { part, .. }: &Database) -> impl Iterator<Item = String> {
    let looks = ["status", "list --status pending --json", "issues list"].map(String::from);
    // Only the repair replays to a consumer that forgets, so that nothing else makes up for a repair that falls short.
    let steady = part.addressees().filter(|consumer| !consumer.forgets());
    let replays: BTreeSet<_> =
        steady.map(|consumer| format!("replay --peer {} --status ok --since 1s", consumer.name)).collect();
    looks.into_iter().chain(replays).chain(retention(part.name).map(|age| format!("prune --older-than {age}")))
}
