//! The applications of the chaos run: instances with Rust handlers, and workers that pull. They keep their books
//! through the same SQL functions as the SQL handlers.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use clap::{Parser, ValueEnum};
use futures_util::future::try_join;
use postack::{
    Config, Consumer, HandlerError, Handling, Instance, Message, Producer, Transaction, Verdict,
    tokio_postgres::{self, Client, NoTls, Row, Statement, error::SqlState},
};
use serde_json::json;
use tokio::{
    signal::unix::{SignalKind, signal},
    time::sleep,
};

const RECEIVE: &str = "SELECT ok, result::TEXT, nullif(defer_until, 'infinity') FROM public.receive(
    $1, $2, convert_from($3, 'UTF8')::JSONB,
    jsonb_build_object('key', $4::TEXT, 'type', $5::TEXT, 'handler', $6::TEXT))";
const TAKE: &str = "SELECT receipt, producer, id, payload, key, type FROM postack.take($1)";
const SETTLE: &str = "SELECT postack.settle($1, $2, $3::TEXT)";
const DEFER: &str = "SELECT postack.defer($1, $2)";
const ANSWERED: &str =
    "SELECT FROM public.answered($1, $2, nullif(convert_from($3, 'UTF8'), '')::JSONB, $4::TEXT::JSONB)";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Role {
    Producer,
    Consumer,
    Worker,
}

/// The flags mean what those of `postack` do. A worker uses only the database, the batch size and the poll interval.
#[derive(Parser)]
struct Options {
    role: Role,
    #[arg(long)]
    participant: String,
    #[arg(long)]
    database_url: String,
    #[arg(long)]
    nats_url: String,
    #[arg(long)]
    auto_repair: bool,
    #[arg(long)]
    batch: usize,
    #[arg(long)]
    concurrency: usize,
    #[arg(long)]
    max_attempts: u32,
    #[arg(long, value_parser = millis)]
    lease: Duration,
    #[arg(long, value_parser = millis)]
    replay_after: Duration,
    #[arg(long, value_parser = millis)]
    retry_base: Duration,
    #[arg(long, value_parser = millis)]
    poll_interval: Duration,
    #[arg(long, value_parser = millis)]
    shutdown_grace: Duration,
}

fn millis(text: &str) -> Result<Duration, std::num::ParseIntError> {
    text.trim_end_matches("ms").parse().map(Duration::from_millis)
}

#[tokio::main]
async fn main() -> Result<()> {
    let options = Options::parse();
    tracing_subscriber::fmt().with_ansi(false).init();
    if options.role == Role::Worker {
        return work(&options).await;
    }
    let instance = loop {
        match start(&options).await {
            Ok(instance) => break instance,
            Err(error) => eprintln!("cannot start yet: {error}"),
        }
        sleep(options.poll_interval).await;
    };
    let mut terminated = signal(SignalKind::terminate())?;
    eprintln!("started");
    terminated.recv().await;
    instance.shutdown().await;
    Ok(())
}

async fn start(options: &Options) -> postack::Result<Instance> {
    let config = Config::new(&options.participant, &options.database_url)
        .nats(&options.nats_url)
        .auto_repair(options.auto_repair)
        .batch(options.batch)
        .concurrency(options.concurrency)
        .max_attempts(options.max_attempts)
        .lease(options.lease)
        .replay_after(options.replay_after)
        .retry_base(options.retry_base)
        .poll_interval(options.poll_interval)
        .shutdown_grace(options.shutdown_grace);
    match options.role {
        Role::Producer => Producer::connect(config).await?.start_with(answered).await,
        _ => Consumer::new(config).handler(Handling::batch(receive)).start().await,
    }
}

async fn receive(tx: &Transaction<'_>, postings: &[Message]) -> Result<Vec<Verdict>, HandlerError> {
    let (statement, mut verdicts) = (tx.prepare(RECEIVE).await?, Vec::new());
    for posting in postings {
        let (producer, id, kind) = (posting.producer().as_str(), posting.id().as_str(), posting.message_type());
        let row =
            tx.query_one(&statement, &[&producer, &id, &posting.payload(), &posting.key(), &kind, &"rust"]).await?;
        verdicts.push(match row.get(0) {
            Some(true) => Verdict::ok(row.get::<_, String>(1)),
            Some(false) => Verdict::rejected(row.get::<_, String>(1)),
            None => row.get::<_, Option<SystemTime>>(2).map_or_else(Verdict::defer, Verdict::defer_until),
        });
    }
    Ok(verdicts)
}

async fn answered(tx: &Transaction<'_>, result: &Message) -> Result<(), HandlerError> {
    let verdict = result.verdict().ok_or_else(|| HandlerError::new("a result without a verdict"))?;
    let message = json!({
        "verdict": verdict.processing().as_str(),
        "reason": verdict.reason().map(|reason| reason.as_str()),
        "key": result.key(),
        "replays": result.replays(),
    });
    let (consumer, id) = (result.consumer().as_str(), result.id().as_str());
    tx.execute(ANSWERED, &[&consumer, &id, &verdict.payload(), &message.to_string()]).await?;
    Ok(())
}

/// It keeps its receipts when it loses a connection, so that it also presents them to a server that never gave them.
async fn work(options: &Options) -> Result<()> {
    let (batch, mut taken) = (i64::try_from(options.batch)?, Vec::new());
    eprintln!("started");
    loop {
        let session = async {
            let (client, connection) = tokio_postgres::connect(&options.database_url, NoTls).await?;
            tokio::spawn(connection);
            let (take, receive, settle) =
                tokio::try_join!(client.prepare(TAKE), client.prepare(RECEIVE), client.prepare(SETTLE))?;
            loop {
                while let Some(posting) = taken.pop() {
                    settle_or_fail(&client, &receive, &settle, &posting).await?;
                }
                taken = client.query(&take, &[&batch]).await?;
                if taken.is_empty() {
                    sleep(options.poll_interval).await;
                }
            }
        };
        let Err::<std::convert::Infallible, tokio_postgres::Error>(error) = session.await;
        eprintln!("reconnecting after: {error:?}");
        sleep(options.poll_interval).await;
    }
}

async fn settle_or_fail(
    client: &Client,
    receive: &Statement,
    settle: &Statement,
    posting: &Row,
) -> Result<(), tokio_postgres::Error> {
    let [receipt, producer, id, key, kind] = [0, 1, 2, 4, 5].map(|column| posting.get::<_, Option<&str>>(column));
    let settled = async {
        // Two round trips. A COMMIT that follows a failed `settle` rolls back.
        let payload: &[u8] = posting.get(3);
        let ((), row) = try_join(
            client.batch_execute("BEGIN"),
            client.query_one(receive, &[&producer, &id, &payload, &key, &kind, &"worker"]),
        )
        .await?;
        let Some(ok) = row.get::<_, Option<bool>>(0) else {
            // Preparing the statement takes a round trip, which a COMMIT sent with it would overtake.
            client.execute(DEFER, &[&receipt, &row.get::<_, Option<SystemTime>>(2)]).await?;
            return client.batch_execute("COMMIT").await;
        };
        let answer: &str = row.get(1);
        try_join(client.execute(settle, &[&receipt, &ok, &answer]), client.batch_execute("COMMIT")).await.map(drop)
    };
    let Err(error) = settled.await else { return Ok(()) };
    client.batch_execute("ROLLBACK").await?;
    let cause = error.code().map_or("no connection", SqlState::code);
    client.execute("SELECT postack.fail($1, $2)", &[&receipt, &cause]).await.map(drop)
}
