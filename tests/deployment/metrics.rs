//! `/metrics`, and the alert rules that read it.

use std::collections::BTreeMap;

use postack_testkit::Postgres;
use postack_tests::{LIMIT, database, prelude::*};

use crate::{Listening, read};

/// Each series, without the prefix, the participant's label and quotes: `pending{side=outbox,peer=bank}`.
type Series = BTreeMap<String, f64>;

async fn scrape(instance: &Listening) -> Series {
    let text = instance.curl("/metrics", &[]).await;
    assert!(text.ends_with("# EOF\n"), "{text}");
    let series = |line: &str| {
        let (name, rest) = line.strip_prefix("postack_").unwrap().split_once('{').unwrap();
        let (labels, value) = rest.split_once("} ").unwrap();
        let labels: Vec<_> = labels.split(',').filter(|label| !label.starts_with("participant=")).collect();
        (format!("{name}{{{}}}", labels.join(",")).replace("{}", "").replace('"', ""), value.parse().unwrap())
    };
    text.lines().filter(|line| !line.starts_with('#')).map(series).collect()
}

async fn until(instance: &Listening, wanted: &[(&str, f64)]) -> Series {
    let mut last = Series::new();
    let check = async || {
        last = scrape(instance).await;
        wanted.iter().all(|(name, value)| last.get(*name) == Some(value))
    };
    assert!(postack_testkit::eventually("", LIMIT, check).await.is_ok(), "wanted {wanted:?}, but got {last:#?}");
    last
}

#[tokio::test]
async fn verdicts_round_trips_dead_letters_and_issues_are_counted() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let consumer = ["consumer", "--handler", "exec:exit $(cat)", "--max-attempts", "2"];
    let (producer, consumer) = tokio::join!(Listening::of(&shop, &["producer"]), Listening::of(&bank, &consumer));
    tokio::join!(until(&producer, &[("ready", 1.0)]), until(&consumer, &[("ready", 1.0)]));
    shop.execute("SELECT postack.post('bank', code) FROM unnest(ARRAY['0', '0', '65', '1']) code").await;
    let client = async_nats::connect(world.nats.url()).await.unwrap();
    client.publish("POSTINGS.bank.shop", "no envelope".into()).await.unwrap();

    let verdicts = [("verdicts_total{verdict=OK}", 2.0), ("verdicts_total{verdict=REJECTED}", 1.0)];
    until(&producer, &verdicts).await;
    until(&consumer, &verdicts).await;
    let trouble = [
        ("failed_attempts_total", 2.0),
        ("dead_letters{side=inbox,peer=shop}", 1.0),
        ("dead_letters_reported_total", 1.0),
        ("issues_raised_total", 1.0),
        ("open_issues", 1.0),
    ];
    assert!(until(&consumer, &trouble).await["received_total"] >= 4.0);
    let trips = [("round_trip_seconds_count", 3.0), ("round_trip_seconds_bucket{le=+Inf}", 3.0)];
    let series = until(&producer, &trips).await;
    assert!(series["round_trip_seconds_sum"] > 0.0 && series["published_total"] >= 4.0, "{series:#?}");
}

#[tokio::test]
async fn the_backlog_and_its_age_are_shown_with_every_metric_that_an_alert_names() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let producer = Listening::of(&shop, &["producer", "--replay-after", "3s"]).await;
    let _consumer = world.party("fund").await.consume(apply).await;
    shop.execute("SELECT postack.post('fund', 'x'::text)").await;
    let is_checked = async || scrape(&producer).await.contains_key("agreed_until_seconds{peer=fund}");
    eventually("the fund to agree", is_checked).await;
    shop.execute("SELECT postack.post('bank', 'x'::text) FROM generate_series(1, 3)").await;
    shop.execute("SELECT postack.post('bank', 'x'::text, not_before => now() + interval '1 day')").await;
    let backlog = [("pending{side=outbox,peer=bank}", 3.0), ("scheduled{side=outbox,peer=bank}", 1.0)];
    let series = until(&producer, &backlog).await;
    let has_aged = async || scrape(&producer).await["oldest_pending_seconds{side=outbox,peer=bank}"] >= 1.0;
    eventually("the oldest to age", has_aged).await;

    let rules = read("deploy/alerts.yml");
    let words = rules.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    let named: Vec<_> = words.filter_map(|word| word.strip_prefix("postack_")).collect();
    assert!(named.len() >= 8, "{named:?}");
    for name in named {
        assert!(series.keys().any(|key| key.split('{').next() == Some(name)), "{name} is not in {series:#?}");
    }
}

#[test]
fn the_manual_says_what_to_do_about_every_alert() {
    let (rules, manual) = (read("deploy/alerts.yml"), read("docs/operations.md"));
    let alerts: Vec<_> = rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    assert!(!alerts.is_empty());
    for alert in alerts {
        assert!(manual.contains(&format!("| `{alert}` |")), "{alert}");
    }
}

#[tokio::test]
async fn peers_beyond_fifty_share_one_series() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let producer = Listening::of(&shop, &["producer"]).await;
    shop.execute("SELECT postack.post('peer' || n, 'x'::text) FROM generate_series(1, 70) n").await;
    let series = until(&producer, &[("pending{side=outbox,peer=(other)}", 20.0)]).await;
    assert_eq!(series.keys().filter(|name| name.contains("peer=")).count(), 6 * 51);
}

#[tokio::test]
async fn without_its_database_an_instance_still_answers_and_leaves_out_the_databases_figures() {
    let (world, server) = tokio::join!(World::new(), Postgres::builder().setting("fsync", "off").start());
    let server = server.unwrap();
    let shop = Party::at("shop", &database::create_on(&server, "shop").await, &world.nats.url()).await;
    let producer = Listening::of(&shop, &["producer"]).await;
    until(&producer, &[("ready", 1.0), ("open_issues", 0.0)]).await;

    drop(server);
    until(&producer, &[("ready", 0.0), ("published_total", 0.0)]).await;
    // Figures are kept for up to a minute if counting them was slow.
    let are_gone = async || !scrape(&producer).await.contains_key("open_issues");
    postack_testkit::eventually("the database's figures to go", LIMIT * 3, are_gone).await.unwrap();
}
