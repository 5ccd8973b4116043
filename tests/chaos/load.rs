//! The producers' application, which sends transfers at the pace that it is allowed.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use postack::tokio_postgres::Client;
use tokio::time::{sleep, timeout};

use crate::{
    database::{Database, Side},
    stage::{CONSUMERS, PRODUCERS},
};

/// How long a database may be of no use before the run fails.
const OUTAGE: Duration = Duration::from_secs(90);
const TICK: Duration = Duration::from_millis(80);
const LARGEST_TRANSACTION: u64 = 500;

pub struct Load {
    total: u64,
    keys: u32,
    allowed: Cell<u64>,
    /// By producer.
    answered: [Cell<u64>; PRODUCERS.len()],
}

impl Load {
    pub fn new(total: u64, keys: u32) -> Self {
        Self { total, keys, allowed: Cell::default(), answered: Default::default() }
    }

    /// Lets the producers go on until they have sent this many together.
    pub fn allow(&self, postings: u64) {
        self.allowed.set(postings);
    }

    /// How many results were handled when the producers last looked. Keyed postings count from when they are sent:
    /// they go at the pace of their keys, which must not set that of the faults.
    pub fn answered(&self) -> u64 {
        self.answered.iter().map(Cell::get).sum()
    }

    /// Returns once everything is posted, and every cancel tried.
    pub async fn run(&self, databases: &[Database]) -> Result<()> {
        let producers = databases.iter().filter(|database| database.side == Side::Producer);
        try_join_all(producers.enumerate().map(|(place, database)| self.send(place, database))).await?;
        Ok(())
    }

    async fn send(&self, place: usize, database: &Database) -> Result<()> {
        let share = |postings: u64| (postings + place as u64) / PRODUCERS.len() as u64;
        let (mut client, mut sent, mut last_success) = (None, 0, Instant::now());
        let mut regrets = false;
        while sent < share(self.total) || regrets {
            // A part of what is due at a time, so that postings keep coming between two allowances.
            let next = sent + (share(self.allowed.get()) - sent).div_ceil(6).min(LARGEST_TRANSACTION);
            let attempt = timeout(OUTAGE, send_up_to(database, &mut client, next, self.keys)).await;
            match attempt.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                Ok((answered, more)) => {
                    (sent, regrets, last_success) = (next, more, Instant::now());
                    self.answered[place].set(answered);
                }
                Err(_) if last_success.elapsed() < OUTAGE => client = None,
                Err(error) => return Err(error).with_context(|| format!("{} cannot post", database.name)),
            }
            sleep(TICK).await;
        }
        // There is nothing more to hold back.
        self.answered[place].set(sent);
        Ok(())
    }
}

/// Returns how many postings count as answered, and whether any are still to be cancelled.
async fn send_up_to(database: &Database, client: &mut Option<Client>, last: u64, keys: u32) -> Result<(u64, bool)> {
    let client = match client {
        Some(client) => client,
        None => client.insert(database.connect().await?),
    };
    let statement = "SELECT (SELECT count(*) FROM answers WHERE key IS NULL) + (SELECT keyed FROM progress),
                            send_up_to($1, $2, $3)";
    let row = client.query_one(statement, &[&i64::try_from(last)?, &&CONSUMERS[..], &i64::from(keys)]).await?;
    let regrets = client.query_one("SELECT cancel_due()", &[]).await?.try_get(0)?;
    Ok((row.try_get::<_, i64>(0)?.try_into()?, regrets))
}
