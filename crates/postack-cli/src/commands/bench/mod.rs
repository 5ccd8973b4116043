//! `postack bench`: the whole round trip, through the public API, with durability on.

mod outbox;

use std::{
    ffi::OsString,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use postack::{
    Config, Consumer, Counter, HandlerError, Handling, Instance, Message, Nats, Posting, Producer, Transaction,
    Verdict, internal,
    tokio_postgres::{Client, types::Type},
};
use postack_testkit::Postgres;
use serde::Serialize;

use crate::{
    output::{self, remark, say},
    settings::Common,
    signals,
};

#[derive(Args)]
#[command(after_help = "Examples:
  postack bench
  postack bench --mode outbox
  postack bench --mode latency --json
  postack bench --database-url postgres://postgres@db/postgres --nats-url nats://broker

Without those two it starts private servers. With them it creates and drops two scratch databases and two durables.")]
pub(crate) struct Bench {
    /// What to measure
    #[arg(long, default_value = "batch")]
    mode: Mode,
    /// How many postings [default: 50000, or 20000 for each, or 10000 for outbox, or 1000 for latency]
    #[arg(short, value_parser = clap::value_parser!(u32).range(1..))]
    n: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Mode {
    /// Throughput, with one handler transaction per batch
    Batch,
    /// Throughput, with one handler transaction per posting
    Each,
    /// One posting at a time
    Latency,
    /// Throughput as an application sees it: an order and a posting per transaction, and instances as processes
    Outbox,
}

#[derive(Serialize)]
struct Figures {
    mode: Mode,
    n: u32,
    per_second: u64,
    p50_ms: f64,
    p99_ms: f64,
}

const PAYLOAD_BYTES: usize = 256;
const AT_ONCE: u32 = 500;
const STALL: Duration = Duration::from_secs(60);

impl Bench {
    pub(crate) async fn run(self, common: &Common) -> Result<()> {
        if cfg!(debug_assertions) {
            remark("This is a debug build, and several times slower than one made with --release.");
        }
        let (interrupted, mut private) = (signals::interrupted()?, (None, None));
        let server = match common.database_url()? {
            Some(url) => url,
            None => {
                let postgres = Postgres::builder().setting("shared_buffers", "512MB").setting("max_wal_size", "4GB");
                private.0.insert(postgres.start().await?).url("postgres")
            }
        };
        let (nats, nats_variables) = match common.nats_if_set()? {
            Some(nats) => (nats, common.nats_variables()),
            None => {
                let url = private.1.insert(postack_testkit::Nats::start().await?).url();
                (Nats::new(&url), vec![("POSTACK_NATS_URL", url.into())])
            }
        };
        let (admin, tag) = (internal::connect(&server).await?, fastrand::u32(..));
        let [shop, bank] = ["shop", "bank"].map(|role| format!("bench_{role}_{tag:08x}"));
        let measure = async {
            for name in [&shop, &bank] {
                admin
                    .batch_execute(&format!("CREATE DATABASE {name}"))
                    .await
                    .context("cannot create a scratch database")?;
            }
            let parties = [&shop, &bank].map(|name| (name.as_str(), with_database(&server, name)));
            self.measure(parties, &nats, &nats_variables).await
        };
        let figures = tokio::select! {
            figures = measure => figures,
            () = interrupted => Err(anyhow::anyhow!("interrupted")),
        };
        let tidied = async {
            let version: String = admin.query_one_scalar("SELECT version()", &[]).await?;
            let regardless = if version.contains("CockroachDB") { "CASCADE" } else { "WITH (FORCE)" };
            for name in [&shop, &bank] {
                admin.batch_execute(&format!("DROP DATABASE IF EXISTS {name} {regardless}")).await?;
            }
            anyhow::Ok(internal::forget(&nats, &[shop.parse()?, bank.parse()?]).await?)
        };
        let tidied =
            tidied.await.with_context(|| format!("cannot remove the databases and durables {shop} and {bank}"));
        let figures = figures?;
        match (common.json, &figures) {
            (true, _) => output::json(&figures)?,
            (false, Figures { per_second, p50_ms, p99_ms, .. }) => {
                say!("per_second {per_second}\np50_ms {p50_ms}\np99_ms {p99_ms}")?
            }
        }
        tidied
    }

    async fn measure(
        &self,
        [shop, bank]: [(&str, String); 2],
        nats: &Nats,
        nats_variables: &[(&str, OsString)],
    ) -> Result<Figures> {
        let (default_n, batch, concurrency) = match self.mode {
            Mode::Batch => (50_000, AT_ONCE as usize, 2),
            Mode::Each => (20_000, 1, 8),
            Mode::Latency => (1000, 1, 1),
            Mode::Outbox => (10_000, 1, 8),
        };
        let config =
            |(name, url): &(&str, String)| Config::new(*name, url).nats(nats.clone()).start_timeout(Duration::ZERO);
        let (n, shop_db, bank_db) =
            (self.n.unwrap_or(default_n), internal::connect(&shop.1).await?, internal::connect(&bank.1).await?);
        bank_db.batch_execute("CREATE TABLE effects (id TEXT)").await?;
        let payload = format!(r#"{{"text":"{}"}}"#, "x".repeat(PAYLOAD_BYTES - 11));
        if self.mode == Mode::Outbox {
            let took = outbox::run([&shop, &bank], nats_variables, &payload, n).await?;
            return self.figures(n, took, None, [&shop_db, &bank_db]).await;
        }
        let handler = if self.mode == Mode::Batch { Handling::batch(apply_all) } else { apply.into() };
        let consumer =
            Consumer::new(config(&bank).batch(batch).concurrency(concurrency)).handler(handler).start().await?;
        let producer = Producer::connect(config(&shop)).await?;
        let relay = producer.start().await?;
        for instance in [&relay, &consumer] {
            if postack_testkit::eventually("", Duration::from_secs(10), async || instance.check().await.is_ok())
                .await
                .is_err()
            {
                instance.check().await?;
            }
        }

        let posting = || Posting::to(bank.0).payload(payload.as_str());
        let began = Instant::now();
        let times = match self.mode {
            Mode::Latency => Some(one_at_a_time(&producer, n, posting).await?),
            Mode::Batch => stream(&producer, &relay, n, 8 * AT_ONCE, posting).await.map(|()| None)?,
            Mode::Each | Mode::Outbox => stream(&producer, &relay, n, 2 * AT_ONCE, posting).await.map(|()| None)?,
        };
        let took = began.elapsed();
        tokio::join!(relay.shutdown(), consumer.shutdown());
        self.figures(n, took, times, [&shop_db, &bank_db]).await
    }

    async fn figures(
        &self,
        n: u32,
        took: Duration,
        times: Option<Vec<Duration>>,
        [shop_db, bank_db]: [&Client; 2],
    ) -> Result<Figures> {
        check(shop_db, bank_db, n).await?;
        let per_second = (f64::from(n) / took.as_secs_f64()) as u64;
        let [p50_ms, p99_ms] = match times {
            Some(times) => [50, 99].map(|percent| times[times.len() * percent / 100].as_micros() as f64 / 1000.0),
            None => stored_percentiles(shop_db).await?,
        };
        Ok(Figures { mode: self.mode, n, per_second, p50_ms, p99_ms })
    }
}

async fn apply(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    tx.query_cached("INSERT INTO effects VALUES ($1)", &[(&posting.id().as_str(), Type::TEXT)]).await?;
    Ok(Verdict::ok("accepted"))
}

async fn apply_all(tx: &Transaction<'_>, postings: &[Message]) -> Result<Vec<Verdict>, HandlerError> {
    let ids: Vec<_> = postings.iter().map(|posting| posting.id().as_str()).collect();
    tx.query_cached("INSERT INTO effects SELECT unnest($1)", &[(&ids, Type::TEXT_ARRAY)]).await?;
    Ok(vec![Verdict::ok("accepted"); postings.len()])
}

/// Returns each round trip's time, shortest first.
async fn one_at_a_time(producer: &Producer, n: u32, posting: impl Fn() -> Posting) -> Result<Vec<Duration>> {
    let mut times = Vec::new();
    for _ in 0..n {
        let began = Instant::now();
        let receipt = producer.send(posting()).await?;
        tokio::time::timeout(STALL, producer.verdict(&receipt)).await.context("no verdict for a minute")??;
        times.push(began.elapsed());
    }
    times.sort();
    Ok(times)
}

/// Returns when the producer has stored the last verdict. Posting pauses while it is `ahead` of the verdicts: without
/// that, the percentiles would measure only the backlog.
async fn stream(
    producer: &Producer,
    relay: &Instance,
    n: u32,
    ahead: u32,
    posting: impl Fn() -> Posting,
) -> Result<()> {
    let (mut posted, mut progress) = (0, (0, Instant::now()));
    while progress.0 < n {
        if posted < n && posted.saturating_sub(progress.0) < ahead {
            let count = AT_ONCE.min(n - posted);
            producer.send_many((0..count).map(|_| posting())).await?;
            posted += count;
        } else {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        match u32::try_from(relay.stats().get(Counter::Ok))? {
            settled if settled > progress.0 => progress = (settled, Instant::now()),
            _ if progress.1.elapsed() > STALL => bail!("no verdict for a minute"),
            _ => {}
        }
    }
    Ok(())
}

async fn check(shop: &Client, bank: &Client, n: u32) -> Result<()> {
    for (client, what, sql) in [
        (shop, "OK verdicts", "SELECT count(*) FROM postack.outbox WHERE processing = 'OK'"),
        (bank, "effects", "SELECT count(*) FROM effects"),
        (bank, "distinct effects", "SELECT count(DISTINCT id) FROM effects"),
    ] {
        let count: i64 = client.query_one_scalar(sql, &[]).await?;
        ensure!(count == i64::from(n), "{n} postings left {count} {what}");
    }
    Ok(())
}

async fn stored_percentiles(shop: &Client) -> Result<[f64; 2]> {
    let sql = "SELECT percentile_disc($1::FLOAT8) WITHIN GROUP (ORDER BY extract(epoch FROM settled_at - inception_datum)::FLOAT8)
               FROM postack.outbox";
    let at = async |fraction: f64| {
        anyhow::Ok((shop.query_one_scalar::<f64, _>(sql, &[&fraction]).await? * 1e6).round() / 1000.0)
    };
    Ok([at(0.5).await?, at(0.99).await?])
}

/// The same server, and another database: the last `dbname` wins, in both forms of a connection string.
fn with_database(server: &str, name: &str) -> String {
    let separator = match (server.contains("://"), server.contains('?')) {
        (true, true) => '&',
        (true, false) => '?',
        (false, _) => ' ',
    };
    format!("{server}{separator}dbname={name}")
}
