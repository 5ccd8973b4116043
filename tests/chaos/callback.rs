//! The consumers' callbacks, which answer what the handlers have deferred, and are not careful about it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use postack::tokio_postgres::{Client, Row};
use tokio::time::{sleep, timeout};

use crate::{
    cast::Side,
    database::{Database, OUTAGE},
};

const TICK: Duration = Duration::from_millis(200);
const DUE: &str = "SELECT producer, id, payload::TEXT FROM due_answers LIMIT 200";
/// A posting whose handler has yet to commit.
const UNHANDLED: &str = "SELECT producer, id, convert_from(payload, 'UTF8') FROM postack.inbox
    WHERE processing = 'PENDING' AND deferred_at IS NULL LIMIT 1";

/// Returns only if a database is of no use for too long.
pub async fn run(databases: &[Database]) -> Result<()> {
    try_join_all(databases.iter().filter(|database| database.part.side == Side::Consumer).map(serve)).await?;
    Ok(())
}

async fn serve(database: &Database) -> Result<()> {
    let (mut client, mut last_success) = (None, Instant::now());
    loop {
        let attempt = async {
            let client = match &mut client {
                Some(client) => client,
                none => none.insert(database.connect().await?),
            };
            answer_due(client, &mut last_success).await
        };
        match timeout(OUTAGE, attempt).await.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(()) => last_success = Instant::now(),
            Err(_) if last_success.elapsed() < OUTAGE => client = None,
            Err(error) => return Err(error).with_context(|| format!("{} cannot answer", database.part.name)),
        }
        sleep(TICK).await;
    }
}

/// Faults may follow each other too closely for all answers to fit between two, so each counts as a success.
async fn answer_due(client: &Client, last_success: &mut Instant) -> Result<()> {
    for posting in client.query(DUE, &[]).await? {
        if fastrand::u8(..4) == 0 {
            client.batch_execute("BEGIN").await?;
            call_back(client, "due", &posting).await?;
            client.batch_execute("ROLLBACK").await?;
            let (producer, id): (&str, &str) = (posting.get(0), posting.get(1));
            client.execute("INSERT INTO tries VALUES ($1, $2, 'due', 'rolled back')", &[&producer, &id]).await?;
        } else if call_back(client, "due", &posting).await? == "accepted" && fastrand::bool() {
            // On the same connection, so no failover can have taken the first answer away.
            call_back(client, if fastrand::bool() { "repeat" } else { "rival" }, &posting).await?;
        }
        *last_success = Instant::now();
    }
    if fastrand::u8(..4) == 0
        && let Some(posting) = client.query_opt(UNHANDLED, &[]).await?
    {
        call_back(client, "early", &posting).await?;
    }
    Ok(())
}

async fn call_back(client: &Client, kind: &str, posting: &Row) -> Result<String> {
    let [producer, id, payload] = [0, 1, 2].map(|column| posting.get::<_, &str>(column));
    let call = "SELECT call_back($1, $2, $3, $4::TEXT::JSONB)";
    Ok(client.query_one(call, &[&kind, &producer, &id, &payload]).await?.try_get(0)?)
}
