//! The path that an application takes: eight connections each commit an order and a posting per transaction. The
//! producer and the consumer are processes of their own, on default settings.

use std::{
    ffi::OsString,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use postack::{Admin, Config, internal};
use postack_testkit::{Process, eventually};

const CONNECTIONS: u32 = 8;
const START_LIMIT: Duration = Duration::from_secs(30);
/// Far longer than any posting takes.
const LIMIT_EACH: Duration = Duration::from_millis(50);

const HANDLER: &str = "
    CREATE FUNCTION public.work(producer text, id text, payload bytea, OUT ok boolean, OUT result bytea)
    LANGUAGE plpgsql AS $$ BEGIN INSERT INTO public.effects VALUES (id); ok := true; END $$";

/// Returns the time from the first order until the producer has stored the last verdict.
pub(super) async fn run(
    [shop, bank]: [&(&str, String); 2],
    nats: &[(&str, OsString)],
    payload: &str,
    n: u32,
) -> Result<Duration> {
    let watcher = internal::connect(&shop.1).await?;
    watcher.batch_execute("CREATE TABLE orders (id TEXT PRIMARY KEY)").await?;
    internal::connect(&bank.1).await?.batch_execute(HANDLER).await?;
    let mut instances = [
        start(shop, &["producer"], nats).await?,
        start(bank, &["consumer", "--handler", "sql:public.work"], nats).await?,
    ];
    let mut clients = try_join_all((0..CONNECTIONS).map(|_| internal::connect(&shop.1))).await?;

    let began = Instant::now();
    try_join_all(clients.iter_mut().zip(0..).map(async |(client, first)| {
        let order = client.prepare("INSERT INTO orders VALUES ($1)").await?;
        let post = client.prepare("SELECT postack.post($1::TEXT, $2::TEXT, $3::TEXT)").await?;
        for id in (first..n).step_by(CONNECTIONS as usize).map(|number| format!("order-{number:010}")) {
            let tx = client.transaction().await?;
            tx.execute(&order, &[&id]).await?;
            tx.execute(&post, &[&bank.0, &payload, &id]).await?;
            tx.commit().await?;
        }
        anyhow::Ok(())
    }))
    .await?;
    let waiting = "SELECT 1 FROM postack.sent WHERE step IN ('PUBLISH', 'AWAIT') LIMIT 1";
    let is_done = async || watcher.query(waiting, &[]).await.is_ok_and(|rows| rows.is_empty());
    eventually("the last verdict", START_LIMIT + LIMIT_EACH * n, is_done).await?;
    let took = began.elapsed();
    try_join_all(instances.iter_mut().map(Process::terminate)).await?;
    Ok(took)
}

async fn start((name, url): &(&str, String), arguments: &[&str], nats: &[(&str, OsString)]) -> Result<Process> {
    Admin::connect(Config::new(*name, url)).await?;
    let mut command = Command::new(std::env::current_exe()?);
    for (variable, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"POSTACK_")) {
        command.env_remove(variable);
    }
    command.args(arguments).env("POSTACK_PARTICIPANT", name).env("POSTACK_DATABASE_URL", url).envs(nats.to_vec());
    let process = Process::spawn(command)?;
    let is_ready =
        eventually("an instance starts", START_LIMIT, async || process.log().contains("created the durable"));
    is_ready.await.with_context(|| process.log())?;
    Ok(process)
}
