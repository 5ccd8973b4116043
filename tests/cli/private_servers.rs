use postack_testkit::Process;
use postack_tests::{binary, database, prelude::*};

#[tokio::test]
async fn the_demo_settles_every_payment_through_two_kills() {
    let mut demo = Process::spawn(binary::command(&["demo"])).unwrap();
    let (status, log) = (demo.wait().await.unwrap(), demo.log());
    assert!(status.success(), "{log}");
    for expected in [
        "SIGKILL",
        "insufficient funds",
        "bank  handled",
        "4000 posted",
        "ok  every debit exactly once",
        "bank agrees on 4000",
    ] {
        assert!(log.contains(expected), "no \"{expected}\" in:\n{log}");
    }
}

#[tokio::test]
async fn dev_prints_working_urls_and_takes_its_servers_with_it() {
    let mut dev = Process::spawn(binary::command(&["dev", "--json", "--log-level", "off"])).unwrap();
    binary::until_logged(&dev, "The servers are up").await;
    let urls: Value = serde_json::from_str(dev.log().lines().next().unwrap()).unwrap();
    let shop = urls["databases"]["shop"].as_str().unwrap();
    let posted = binary::run(binary::command(&["post", "bank", "x", "--id", "a", "--database-url", shop]), b"").await;
    assert_eq!(posted.ok(), "a\n");
    Wire::connect(urls["nats_url"].as_str().unwrap()).await;

    assert!(dev.terminate().await.unwrap().success());
    assert!(database::connect(shop).await.is_err());
}

#[tokio::test]
async fn bench_reports_each_mode_and_leaves_nothing_on_the_servers_that_it_is_given() {
    let (world, postgres) = (World::new().await, postack_testkit::Postgres::start().await.unwrap());
    let (url, nats) = (postgres.url("postgres"), world.nats.url());
    for mode in ["outbox", "batch", "each", "latency"] {
        let arguments = ["bench", "--mode", mode, "-n", "60", "--json", "--database-url", &url, "--nats-url", &nats];
        let figures = binary::run(binary::command(&arguments), b"").await.json();
        assert!(
            ["per_second", "p50_ms", "p99_ms"].iter().all(|name| figures[name].as_f64().unwrap() > 0.0),
            "{figures}"
        );
    }
    let left = Party::at("any", &url, &nats).await.count("pg_database WHERE datname LIKE 'bench%'").await;
    assert_eq!((left, world.wire().await.state("POSTINGS").await.consumer_count), (0, 0));
}
