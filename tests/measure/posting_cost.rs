//! What a posting costs its caller, who commits one order with it. No instance runs.

use std::{
    io::Write,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use postack::tokio_postgres::{Transaction, types::Type};

use crate::{
    median,
    rig::{Rig, Servers, posting},
};

const CLIENTS: usize = 8;
const SECONDS: u64 = 5;
const ORDER: &str = "INSERT INTO orders DEFAULT VALUES";
const PLAIN: &str = "INSERT INTO outbox (id, body) VALUES (gen_random_uuid(), repeat('x', 256))";
const POST: &str = "SELECT postack.post('bank', repeat('x', 256), gen_random_uuid()::TEXT)";

pub async fn measure(servers: &Servers) -> String {
    let rig = Rig::new(servers).await;
    let tables =
        "CREATE TABLE orders (id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY, at TIMESTAMPTZ DEFAULT now());
                  CREATE TABLE outbox (id TEXT PRIMARY KEY, body TEXT, due TIMESTAMPTZ DEFAULT now());
                  CREATE INDEX ON outbox (due)";
    rig.shop.execute(tables).await;
    let payload = "x".repeat(256);
    let by_library = async |tx: &Transaction<'_>| drop(rig.producer.post(tx, posting("bank", 0)).await.unwrap());
    let by_function = async |tx: &Transaction<'_>| {
        tx.query_typed("SELECT postack.post($1, $2)", &[(&"bank", Type::TEXT), (&payload, Type::TEXT)]).await.unwrap();
    };
    let mut rates: [Vec<f64>; 4] = Default::default();
    for _ in 0..3 {
        rates[0].push(pgbench(&rig.shop.url, PLAIN));
        rates[1].push(pgbench(&rig.shop.url, POST));
        rates[2].push(from_rust(&rig, &by_function).await);
        rates[3].push(from_rust(&rig, &by_library).await);
    }
    let [plain, post, function, library] = rates.map(median);
    format!(
        "pgbench {plain:.0}/s with a plain outbox row, {post:.0}/s with post: {:.2}; from Rust {function:.0}/s with the SQL \
         function, {library:.0}/s with the library: {:.2}",
        post / plain,
        library / function
    )
}

fn pgbench(url: &str, request: &str) -> f64 {
    let mut child = Command::new("pgbench")
        .args(["-n", "-M", "prepared", "-f", "-", "-c", &CLIENTS.to_string(), "-T", &SECONDS.to_string(), url])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("run pgbench");
    writeln!(child.stdin.take().unwrap(), "BEGIN;\n{ORDER};\n{request};\nCOMMIT;").unwrap();
    let report = String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap();
    let rate = report.split_once("tps = ").and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
    rate.unwrap_or_else(|| panic!("pgbench gave no rate: {report}"))
}

/// Nothing is prepared, because the library leaves nothing prepared on its caller's connection.
async fn from_rust(rig: &Rig, request: &impl AsyncFn(&Transaction<'_>)) -> f64 {
    let clients = join_all((0..CLIENTS).map(|_| rig.shop.connect())).await;
    let until = Instant::now() + Duration::from_secs(SECONDS);
    let commits = clients.into_iter().map(async |mut client| {
        let mut count = 0_u32;
        while Instant::now() < until {
            let tx = client.transaction().await.unwrap();
            tx.batch_execute(ORDER).await.unwrap();
            request(&tx).await;
            tx.commit().await.unwrap();
            count += 1;
        }
        count
    });
    f64::from(join_all(commits).await.into_iter().sum::<u32>()) / SECONDS as f64
}
