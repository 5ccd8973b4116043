//! Measures what `postack bench` does not: real processes, large tables, memory and idling.
//!
//! `scripts/measure [NAME...]` runs the named measures, or all. docs/performance.md says what each is.

mod agreement;
mod flow;
mod posting_cost;
mod rig;

use std::time::{Duration, Instant};

use postack::Posting;
use postack_tests::Party;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::rig::{Rig, SQL_BATCH, Servers, posting};

#[tokio::main]
async fn main() {
    let (names, servers) = (std::env::args().skip(1).collect::<Vec<_>>(), Servers::start().await);
    let all = [
        "post",
        "sql-latency",
        "idle",
        "instances",
        "http",
        "large-payloads",
        "keys",
        "million",
        "history",
        "snapshot",
        "quiet-lane",
        "lanes",
        "paused",
        "deferred",
        "reconcile",
        "checks",
    ];
    for name in if names.is_empty() { all.to_vec() } else { names.iter().map(String::as_str).collect() } {
        let figures = match name {
            "post" => posting_cost::measure(&servers).await,
            "sql-latency" => sql_latency(&servers).await,
            "idle" => idle(&servers).await,
            "instances" => instances(&servers).await,
            "http" => http(&servers).await,
            "large-payloads" => large_payloads(&servers).await,
            "keys" => keys(&servers).await,
            "million" => million(&servers).await,
            "history" => history(&servers).await,
            "snapshot" => snapshot(&servers).await,
            "quiet-lane" => flow::quiet_lane(&servers).await,
            "lanes" => flow::lanes(&servers).await,
            "paused" => flow::paused(&servers).await,
            "deferred" => flow::deferred(&servers).await,
            "reconcile" => agreement::reconcile(&servers).await,
            "checks" => agreement::checks(&servers).await,
            _ => panic!("there is no measure {name}: choose from {all:?}"),
        };
        println!("{name}: {figures}");
    }
}

fn median(mut rates: Vec<f64>) -> f64 {
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}

async fn sql_latency(servers: &Servers) -> String {
    let rig = Rig::running(servers, 1, &["--handler", "sql:public.apply"]).await;
    for _ in 0..100 {
        rig.shop.execute(&format!("SELECT postack.post('{}', repeat('x', 256))", rig.bank.name)).await;
        // At random, so as not to keep step with the polls.
        tokio::time::sleep(Duration::from_millis(fastrand::u64(50..150))).await;
    }
    rig.shop.until_count("postack.outbox WHERE processing = 'OK'", 100).await;
    let sql = "SELECT percentile_disc(ARRAY[0.5, 0.99]) WITHIN GROUP (
                   ORDER BY round(extract(epoch FROM settled_at - inception_datum) * 1000, 1))::TEXT FROM postack.outbox";
    format!("p50 and p99 in ms {}", rig.shop.scalar::<String>(sql).await)
}

async fn idle(servers: &Servers) -> String {
    let rig = Rig::running(servers, 1, SQL_BATCH).await;
    rig.flow(5000, posting).await;
    // Until the spare connections are closed.
    tokio::time::sleep(Duration::from_secs(25)).await;
    let (before, began) = (rig.cpu().await, Instant::now());
    tokio::time::sleep(Duration::from_secs(10)).await;
    let after = rig.cpu().await;
    let [producer, consumer] = [0, 1].map(|side| {
        let used = after[side].iter().map(|(id, seconds)| seconds - before[side].get(id).unwrap_or(&0.0));
        used.sum::<f64>() / began.elapsed().as_secs_f64() * 100.0
    });
    format!("producer {producer:.2}% and consumer {consumer:.2}% of a core, each with its database sessions")
}

async fn instances(servers: &Servers) -> String {
    let (mut rates, mut shares) = ([Vec::new(), Vec::new()], String::new());
    for (place, count) in [(0, 1), (1, 4)].repeat(3) {
        let rig = Rig::running(servers, count, SQL_BATCH).await;
        rates[place].push(rig.flow(60_000, posting).await);
        shares = rig.shares();
    }
    let [one, four] = rates.map(median);
    format!("{one:.0}/s with one a side, {four:.0}/s with four: {:.2}; {shares}", four / one)
}

async fn http(servers: &Servers) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut request = Vec::new();
                while stream.read_buf(&mut request).await.is_ok_and(|read| read > 0) {
                    if request.ends_with(b"xx\"}") {
                        request.clear();
                        tokio::time::sleep(Duration::from_millis(50)).await;
                        let _ = stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok").await;
                    }
                }
            });
        }
    });
    let mut figures = Vec::new();
    for concurrency in [10, 50, 200] {
        let rig = Rig::running(servers, 1, &["--handler", &url, "--concurrency", &concurrency.to_string()]).await;
        let rate = rig.flow(concurrency * 100, posting).await;
        figures.push(format!("{rate:.0}/s at {concurrency} ({:.2} of the ideal)", rate / (concurrency * 20) as f64));
    }
    figures.join(", ")
}

async fn large_payloads(servers: &Servers) -> String {
    let mut rig = Rig::new(servers).await;
    for _ in 0..50 {
        rig.post(20, |to, _| {
            Posting::to(to).payload(std::iter::repeat_with(|| fastrand::u8(..)).take(512 << 10).collect::<Vec<_>>())
        })
        .await;
    }
    let rate = rig.drain(1000, &["--handler", "echo"]).await;
    format!("{rate:.0}/s echoed; {}", rig.memory())
}

async fn keys(servers: &Servers) -> String {
    let mut figures = Vec::new();
    for (keys, count) in [(1, 1000), (1000, 30_000)] {
        let rig = Rig::running(servers, 1, SQL_BATCH).await;
        figures.push(format!(
            "{:.0}/s with {keys}",
            rig.flow(count, |to, n| posting(to, n).key((n % keys).to_string())).await
        ));
    }
    figures.join(", ")
}

async fn million(servers: &Servers) -> String {
    let mut small = Vec::new();
    for _ in 0..3 {
        let mut rig = Rig::new(servers).await;
        rig.post(100_000, posting).await;
        small.push(rig.drain(100_000, SQL_BATCH).await);
    }
    let mut rig = Rig::new(servers).await;
    let wal = rig.wal().await;
    rig.post(1_000_000, posting).await;
    let large = rig.drain(1_000_000, SQL_BATCH).await;
    let (memory, wal, bytes) =
        (rig.memory(), (rig.wal().await - wal) / 1_000_000, rig.bytes().await.map(|bytes| bytes / 1_000_000));
    let small = median(small);
    format!(
        "backlog of 100,000 {small:.0}/s, of 1,000,000 {large:.0}/s: {:.2}; {memory}; bytes per posting: {wal} of WAL, {} in the \
         outbox, {} in the inbox",
        large / small,
        bytes[0],
        bytes[1],
    )
}

async fn history(servers: &Servers) -> String {
    let rig = Rig::running(servers, 1, SQL_BATCH).await;
    rig.flow(1000, posting).await;
    rig.bank.until_count("postack.received WHERE step = 'DONE'", 1000).await;
    tokio::join!(multiply(&rig.shop, "sent", 5000), multiply(&rig.bank, "received", 5000));
    rig.shop.execute("CHECKPOINT").await;
    let (mut empty, mut full) = (Vec::new(), Vec::new());
    for _ in 0..5 {
        full.push(rig.flow(60_000, posting).await);
        empty.push(Rig::running(servers, 1, SQL_BATCH).await.flow(60_000, posting).await);
    }
    let [empty, full] = [empty, full].map(median);
    format!("{empty:.0}/s on empty tables, {full:.0}/s with 5,000,000 settled rows a side: {:.2}", full / empty)
}

/// Copies a table's rows under new ids, and vacuums it as time would have.
async fn multiply(party: &Party, table: &str, times: usize) {
    let columns = format!(
        "SELECT string_agg(column_name, ', ') FROM information_schema.columns WHERE table_name = '{table}' AND column_name <> 'id'"
    );
    let columns: String = party.scalar(&columns).await;
    let copies = format!(
        "INSERT INTO postack.{table} (id, {columns})
         SELECT to_char(copy, 'FM00000000') || substr(id, 9), {columns} FROM generate_series(2, {times}) AS copy, postack.{table}"
    );
    party.execute(&copies).await;
    party.execute(&format!("VACUUM ANALYZE postack.{table}")).await;
}

async fn snapshot(servers: &Servers) -> String {
    let free = Rig::running(servers, 1, SQL_BATCH).await.flow(300_000, posting).await;
    let rig = Rig::running(servers, 1, SQL_BATCH).await;
    let holders = [rig.shop.connect().await, rig.bank.connect().await];
    for holder in &holders {
        holder.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM effects").await.unwrap();
    }
    let (began, mut rates) = (Instant::now(), Vec::new());
    while began.elapsed() < Duration::from_secs(120) {
        rates.push(rig.flow(100_000, posting).await);
    }
    let (held, last) = (rates.len() as f64 / rates.iter().map(|rate| 1.0 / rate).sum::<f64>(), rates[rates.len() - 1]);
    format!(
        "{free:.0}/s without, {held:.0}/s over two minutes with: {:.2}; at their end {:.2}",
        held / free,
        last / free
    )
}
