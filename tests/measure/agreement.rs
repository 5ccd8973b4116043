//! Comparing the two sides: on command, and unasked.

use std::time::{Duration, Instant};

use postack_tests::{binary, prelude::*};

use crate::{
    median,
    rig::{Rig, SQL_BATCH, Servers, posting},
};

const RUNS: usize = 3;
const REST: Duration = Duration::from_secs(11);

/// `postack reconcile` on a million postings that agree, and then with a hundred forgotten among them.
pub async fn reconcile(servers: &Servers) -> String {
    let rig = Rig::running(servers, 1, SQL_BATCH).await;
    rig.flow(1_000_000, posting).await;
    until_checked(&rig).await;
    let agreeing = timed(&rig, 1_000_000, 0).await;
    let sample = "SELECT id FROM postack.received ORDER BY random() LIMIT 100";
    rig.bank.execute(&format!("DELETE FROM postack.received WHERE id IN ({sample})")).await;
    format!("{agreeing} when all agree, {} with 100 differences; {}", timed(&rig, 1_000_000, 100).await, rig.memory())
}

async fn timed(rig: &Rig, count: usize, differences: usize) -> String {
    let (mut seconds, mut report) = (Vec::new(), Value::Null);
    for _ in 0..RUNS {
        let servers = ["--database-url", &rig.shop.url, "--nats-url", &rig.shop.nats_url];
        let (command, began) = (binary::command(&[&["reconcile", "--json"], &servers[..]].concat()), Instant::now());
        report = serde_json::from_str(&binary::run(command, b"").await.out).unwrap();
        seconds.push(began.elapsed().as_secs_f64());
        assert_eq!(report["differences"].as_array().unwrap().len(), differences);
        assert_eq!(report["peers"][0]["compared"], count);
    }
    format!("{:.1} s and {} bytes", median(seconds), report["peers"][0]["bytes"])
}

/// What the unasked checks cost, on default settings and in bulk.
pub async fn checks(servers: &Servers) -> String {
    let single = cost(servers, &SQL_BATCH[..2], 15_000).await;
    format!("with --batch 1 {single}; with --batch 500 {}", cost(servers, SQL_BATCH, 100_000).await)
}

/// The rate against a pair that has neither the checks nor their indexes. That is noisy, so also the processor time of
/// comparing each posting once, as the checks do, against that of settling it without them.
async fn cost(servers: &Servers, consumer: &[&str], count: usize) -> String {
    let (checked, plain) = (Rig::running(servers, 1, consumer).await, Rig::running(servers, 1, consumer).await);
    plain.bank.execute("DROP INDEX postack.received_settled").await;
    let never_check = "DROP INDEX postack.sent_settled;
        CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
        CREATE TRIGGER skip BEFORE INSERT ON postack.consumers FOR EACH ROW EXECUTE FUNCTION skip()";
    plain.shop.execute(never_check).await;
    let (mut ratios, mut settling) = (Vec::new(), 0.0);
    for _ in 0..7 {
        let (before, without) = (busy(), plain.flow(count, posting).await);
        settling += busy() - before;
        // Each run follows the same rest, or the second would pay for the first one's vacuum.
        tokio::time::sleep(REST).await;
        ratios.push(checked.flow(count, posting).await / without);
        tokio::time::sleep(REST).await;
    }
    let before = busy();
    timed(&checked, 7 * count, 0).await;
    let share = (busy() - before) / RUNS as f64 / settling * 100.0;
    format!("the rate is {:.2} of {ratios:.2?}, and comparing takes {share:.1}% of the time", median(ratios.clone()))
}

async fn until_checked(rig: &Rig) {
    let now: String = rig.shop.scalar("SELECT now()::TEXT").await;
    while rig.shop.count(&format!("postack.consumers WHERE checked_until > '{now}'")).await == 0 {
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

/// The ticks that the machine has spent in programs and in the kernel.
fn busy() -> f64 {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    stat.split_whitespace().skip(1).take(3).map(|ticks| ticks.parse::<f64>().unwrap()).sum()
}
