//! The database goes away under running instances.

use std::time::Instant;

use postack_testkit::Postgres;
use postack_tests::{binary::until_logged, database, prelude::*};

use crate::{assert_finished_once, order, orders, prepared, proxied, spawn_consumer, spawn_producer, terminated};

#[derive(Clone, Copy)]
enum Outage {
    Restart,
    Crash,
    Silence,
}

/// How long the instances are watched while the database is away.
const WATCH: Duration = Duration::from_secs(2);

async fn outlast(outage: Outage) {
    let (world, mut postgres) =
        (World::new().await, Postgres::builder().setting("fsync", "off").start().await.unwrap());
    let party = async |name| Party::at(name, &database::create_on(&postgres, name).await, &world.nats.url()).await;
    let (shop, bank) = tokio::join!(prepared(party("shop").await), prepared(party("bank").await));
    let ((to_shop, shop_url), (to_bank, bank_url)) = (proxied(&shop).await, proxied(&bank).await);
    let settings =
        |url| ["--database-url", url, "--server-timeout", "2s", "--replay-after", "1s", "--max-attempts", "100"];
    let hold = Hold::handlers(&bank).await;
    let processes =
        [spawn_producer(&shop, &settings(&shop_url)).await, spawn_consumer(&bank, &settings(&bank_url)).await];
    let (producer, proxies) = (shop.producer().await, [&to_shop, &to_bank]);
    producer.send_many(orders("before", 50)).await.unwrap();
    hold.reached(&bank).await;

    let connections = || proxies.iter().map(|proxy| proxy.connections()).sum::<u64>();
    let (began, connections_before) = (Instant::now(), connections());
    match outage {
        Outage::Restart => postgres.stop().await.unwrap(),
        Outage::Crash => postgres.kill().await.unwrap(),
        Outage::Silence => {
            proxies.iter().for_each(|proxy| proxy.stall());
            hold.release().await;
        }
    }
    for process in &processes {
        until_logged(process, "trying again").await;
    }
    tokio::time::sleep(WATCH).await;
    // Some twenty loops and workers each try a few times in quick succession, and then about twice a second.
    let (attempts, seconds) = (connections() - connections_before, began.elapsed().as_secs());
    assert!(attempts <= 200 + 50 * seconds, "{attempts} connection attempts in {seconds} s");
    match outage {
        Outage::Silence => proxies.iter().for_each(|proxy| proxy.heal()),
        _ => postgres.restart().await.unwrap(),
    }
    assert_finished_once(&shop, &bank, 50).await;

    // Work for the loops that plain postings do not need: turns, expiry, retries, replay and the heartbeat.
    let back: String = shop.scalar("SELECT now()::TEXT").await;
    bank.execute("INSERT INTO broken VALUES ('retried')").await;
    producer.send_many(orders("keyed", 3).map(|it| it.key("k")).chain([order("retried", "x")])).await.unwrap();
    shop.execute("SELECT postack.post('bank', 'x'::TEXT, 'expired', expires_at => now())").await;
    bank.until("SELECT attempts > 0 FROM postack.inbox WHERE id = 'retried'").await;
    shop.until("SELECT replays > 0 FROM postack.outbox WHERE id = 'retried'").await;
    bank.execute("DELETE FROM broken").await;
    assert_finished_once(&shop, &bank, 55).await;
    for party in [&shop, &bank] {
        party.until(&format!("SELECT seen_at > '{back}' FROM postack.instances")).await;
    }
    for process in processes {
        let log = terminated(process).await;
        let lines = log.lines().filter(|line| !line.contains("no account for retried")).count() as u64;
        assert!(lines <= 40 + 2 * began.elapsed().as_secs() && log.contains("working again"), "{log}");
    }
}

#[tokio::test]
async fn instances_wait_calmly_for_a_database_that_restarts() {
    outlast(Outage::Restart).await;
}

#[tokio::test]
async fn instances_wait_calmly_for_a_database_that_is_killed() {
    outlast(Outage::Crash).await;
}

#[tokio::test]
async fn instances_wait_calmly_for_a_database_that_goes_silent() {
    outlast(Outage::Silence).await;
}

#[tokio::test]
async fn instance_whose_workers_were_refused_becomes_ready_again_without_new_work() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let config = bank.config().server_timeout(Duration::from_secs(2));
    let ((producer, _relay), consumer) = tokio::join!(shop.produce(), bank.consume_with(config, apply));
    let name: String = bank.scalar("SELECT current_database()::TEXT").await;
    // The instance keeps the connections that it has, but its workers have yet to open theirs.
    shop.execute(&format!("ALTER DATABASE {name} ALLOW_CONNECTIONS false")).await;
    shop.execute("SELECT postack.post('bank', 'x'::TEXT, 'a', expires_at => now() + INTERVAL '1 second')").await;
    assert_eq!(shop.verdict(&producer, "a").await.reason(), Some(&Reason::Expired));
    shop.execute(&format!("ALTER DATABASE {name} ALLOW_CONNECTIONS true")).await;
    bank.ready(Ok(consumer)).await.shutdown().await;
}
