//! The producers' applications, which send transfers at the pace that they are allowed.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use postack::tokio_postgres::Client;
use tokio::time::{sleep, timeout};

use crate::{
    cast::Side,
    database::{Database, OUTAGE},
};

const TICK: Duration = Duration::from_millis(80);
const LARGEST_STEP: u64 = 500;
/// For each producer. Each has a connection of its own, so their transactions overlap.
const POSTERS: i64 = 3;

pub struct Load<'a> {
    total: u64,
    keys: u32,
    allowed: Cell<u64>,
    /// Each with how many of its postings count as answered.
    producers: Vec<(&'a Database, Cell<u64>)>,
}

impl<'a> Load<'a> {
    pub fn new(databases: &'a [Database], total: u64, keys: u32) -> Self {
        let producers = databases.iter().filter(|database| database.part.side == Side::Producer);
        let producers = producers.map(|database| (database, Cell::default())).collect();
        Self { total, keys, allowed: Cell::default(), producers }
    }

    /// Lets the producers send this many more together.
    pub fn allow(&self, postings: u64) {
        self.allowed.set(self.allowed.get() + postings);
    }

    /// How many results were handled when the producers last looked. Keyed postings count from when they are sent:
    /// they go at the pace of their keys, which must not set that of the faults.
    pub fn answered(&self) -> u64 {
        self.producers.iter().map(|(_, answered)| answered.get()).sum()
    }

    /// Returns once everything is posted, and every cancel and recall tried.
    pub async fn run(&self) -> Result<()> {
        let posters = (0..self.producers.len()).flat_map(|place| (0..POSTERS).map(move |poster| (place, poster)));
        try_join_all(posters.map(|(place, poster)| self.send(place, poster))).await?;
        Ok(())
    }

    /// Goes through all of a producer's numbers, and posts those that are this poster's.
    async fn send(&self, place: usize, poster: i64) -> Result<()> {
        let (database, answered) = &self.producers[place];
        let share = |postings: u64| (postings + place as u64) / self.producers.len() as u64;
        let (mut client, mut sent, mut last_success) = (None, 0, Instant::now());
        let mut regrets = false;
        while sent < share(self.total) || regrets {
            // A part of what is due at a time, so that postings keep coming between two allowances.
            let next = sent + (share(self.allowed.get()) - sent).div_ceil(6).min(LARGEST_STEP);
            let attempt = async {
                let client = match &mut client {
                    Some(client) => client,
                    none => none.insert(database.connect().await?),
                };
                if poster == 0 {
                    answered.set(unkeyed_answers(client).await? + sent / 5);
                }
                self.send_up_to(client, poster, next).await
            };
            match timeout(OUTAGE, attempt).await.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                Ok(more) => (sent, regrets, last_success) = (next, more, Instant::now()),
                Err(_) if last_success.elapsed() < OUTAGE => client = None,
                Err(error) => return Err(error).with_context(|| format!("{} cannot post", database.part.name)),
            }
            sleep(TICK).await;
        }
        // There is nothing more to hold back.
        answered.set(sent);
        Ok(())
    }

    /// Returns whether any postings are still to be cancelled or recalled.
    async fn send_up_to(&self, client: &Client, poster: i64, last: u64) -> Result<bool> {
        let (last, keys) = (i64::try_from(last)?, i64::from(self.keys));
        client.execute("SELECT send_up_to($1, $2, $3, $4)", &[&poster, &POSTERS, &last, &keys]).await?;
        let left = client.query_one("SELECT cancel_due($1), recall_due($1)", &[&poster]).await?;
        Ok(left.try_get(0)? || left.try_get(1)?)
    }
}

async fn unkeyed_answers(client: &Client) -> Result<u64> {
    let row = client.query_one("SELECT count(*) FROM answers WHERE key IS NULL", &[]).await?;
    Ok(row.try_get::<_, i64>(0)?.try_into()?)
}
