//! Fairness, many lanes, and a long pause.

use std::time::{Duration, Instant};

use postack::{Admin, Config, Limit, Rate, Scope, Side};

use crate::{
    median,
    rig::{Rig, SQL_BATCH, Servers, posting},
};

async fn admin_of_bank(rig: &Rig) -> Admin {
    Admin::connect(Config::existing(&rig.bank.url)).await.unwrap()
}

/// From the posting to the verdict in a quiet lane, while eight workers that take 10 ms each face a million.
pub async fn quiet_lane(servers: &Servers) -> String {
    let rig = Rig::running(servers, 1, &["--handler", "sql:public.slowly"]).await;
    let (admin, busy) = (admin_of_bank(&rig).await, Scope::all().message_type("busy"));
    admin.pause(&busy).await.unwrap();
    rig.post(1_000_000, |to, n| posting(to, n).message_type("busy")).await;
    while rig.bank.count("postack.received").await < 1_000_000 {
        tokio::time::sleep(Duration::from_secs(5)).await;
    }
    let alone = waits(&rig).await;
    admin.resume(&busy).await.unwrap();
    tokio::time::sleep(Duration::from_secs(2)).await;
    format!(
        "p50 and p99 in ms {} beside a backlog of 1,000,000, {alone} while that is paused; {}",
        waits(&rig).await,
        rig.memory()
    )
}

async fn waits(rig: &Rig) -> String {
    let name = fastrand::u32(..).to_string();
    for n in 0..100 {
        let receipt = rig.producer.send(posting(&rig.bank.name, n).message_type(&name)).await.unwrap();
        rig.producer.verdict(&receipt).await.unwrap();
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..50))).await;
    }
    let sql = format!(
        "SELECT percentile_disc(ARRAY[0.5, 0.99]) WITHIN GROUP (
             ORDER BY round(extract(epoch FROM settled_at - inception_datum) * 1000, 1))::TEXT
         FROM postack.outbox WHERE type = '{name}'"
    );
    rig.shop.scalar(&sql).await
}

/// Of 10,000 lanes, ten flow. A third of the others are empty, a third paused, and a third wait for their limit.
pub async fn lanes(servers: &Servers) -> String {
    let crowded = Rig::running(servers, 1, SQL_BATCH).await;
    let admin = admin_of_bank(&crowded).await;
    for lane in 10..10_000 {
        let scope = Scope::all().side(Side::Inbox).message_type(lane.to_string());
        match lane % 3 {
            0 => drop(admin.pause(&scope).await.unwrap()),
            1 => admin.set_limit(&scope, Limit::new().rate(Rate::per_hour(1))).await.unwrap(),
            _ => {}
        }
    }
    crowded.post(2 * 9990, |to, n| posting(to, n).message_type((10 + n % 9990).to_string())).await;
    crowded.shop.until_count("postack.outbox WHERE processing = 'OK'", 3 * 3330).await;
    let (plain, mut rates) = (Rig::running(servers, 1, SQL_BATCH).await, [Vec::new(), Vec::new()]);
    // Until what waits has been replayed, which happens once.
    tokio::time::sleep(Duration::from_secs(55)).await;
    for _ in 0..5 {
        rates[0].push(plain.flow(60_000, posting).await);
        rates[1].push(crowded.flow(60_000, |to, n| posting(to, n).message_type((n % 10).to_string())).await);
    }
    let [one, many] = rates.map(median);
    format!("{one:.0}/s with one lane, {many:.0}/s with 10,000: {:.2}", many / one)
}

/// How many copies the broker carries of 100,000 postings that are paused for ten minutes.
pub async fn paused(servers: &Servers) -> String {
    let rig = Rig::running(servers, 1, SQL_BATCH).await;
    let admin = admin_of_bank(&rig).await;
    admin.pause(&Scope::all()).await.unwrap();
    tokio::time::sleep(Duration::from_secs(2)).await;
    rig.post(100_000, posting).await;
    tokio::time::sleep(Duration::from_secs(600)).await;
    let began = Instant::now();
    admin.resume(&Scope::all()).await.unwrap();
    while rig.shop.count("postack.sent WHERE step = 'DONE' AND lane = 'OK'").await < 100_000 {
        assert!(began.elapsed() < Duration::from_secs(300), "not all have settled");
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    let copies: i64 = rig.shop.scalar("SELECT sum(replays + 1)::BIGINT FROM postack.outbox").await;
    format!("{copies} copies of 100,000 postings; all settled {:.0?} after the resume", began.elapsed())
}

/// The rate beside a million deferred postings, and how many of those are replayed meanwhile.
pub async fn deferred(servers: &Servers) -> String {
    let crowded = Rig::running(servers, 1, &[&["--handler", "sql:public.or_later"], &SQL_BATCH[2..]].concat()).await;
    for _ in 0..10 {
        crowded.post(100_000, |to, _| postack::Posting::to(to)).await;
        while crowded.shop.count("postack.sent WHERE deferred_at IS NULL").await > 0 {
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    }
    let (plain, mut rates) = (Rig::running(servers, 1, SQL_BATCH).await, [Vec::new(), Vec::new()]);
    let began = Instant::now();
    for party in [&crowded.shop, &crowded.bank] {
        party.execute("VACUUM ANALYZE").await;
    }
    for _ in 0..7 {
        rates[0].push(plain.flow(60_000, posting).await);
        rates[1].push(crowded.flow(60_000, posting).await);
    }
    let replays: i64 = crowded.shop.scalar("SELECT sum(replays)::BIGINT FROM postack.outbox").await;
    let ([none, many], time) = (rates.map(median), began.elapsed());
    format!(
        "{none:.0}/s beside none, {many:.0}/s beside 1,000,000: {:.2}; {replays} replays after {time:.0?}",
        many / none
    )
}
