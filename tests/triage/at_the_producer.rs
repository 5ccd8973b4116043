//! Causes that a producer sees for itself.

use std::time::SystemTime;

use postack_tests::prelude::*;

use crate::{impatient, order, problems, until_waiting};

#[tokio::test]
async fn every_way_of_asking_gives_the_same_sentence() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let (producer, _relay) = shop.produce().await;
    producer.send(Posting::to("bnak").id("typo")).await.unwrap();

    let why = until_waiting(&shop, "typo", "no_consumer").await;
    assert!(why.is_fault && why.sentence.contains("bnak") && why.remedy.contains("reject --force"), "{why:?}");
    for command in [&["show", "typo"][..], &["status"]] {
        let text = shop.run(command).await.ok();
        assert!([&why.code, &why.sentence, &why.remedy].iter().all(|part| text.contains(*part)), "{text}");
    }
    assert!(shop.run(&["list"]).await.ok().contains(&why.sentence));
    assert_eq!(shop.run(&["show", "typo", "--json"]).await.json()["waiting"], json!(why));
    let in_sql = shop.rows("SELECT * FROM postack.why('typo')").await;
    assert_eq!(in_sql, [format!("{}|{}|{}", why.code, why.sentence, why.remedy)]);
}

#[tokio::test]
async fn status_opens_with_what_is_wrong_or_says_that_nothing_is() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    shop.producer().await.send_many(["a", "b"].map(order)).await.unwrap();
    let status = shop.run(&["status"]).await.ok();
    assert!(status.starts_with("no_producer holds up 2 postings to bank"), "{status}");

    let _running = tokio::join!(shop.produce(), bank.consume(apply));
    shop.assert_settled_once(&bank, 2).await;
    assert!(shop.run(&["status"]).await.ok().starts_with("Nothing is wrong at shop."));
    assert_eq!(shop.count("postack.why('a')").await, 0);
}

#[tokio::test]
async fn a_schedule_is_no_fault_and_a_pause_is_one() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let (producer, _relay) = shop.produce().await;
    let admin = shop.admin().await;
    producer
        .send(order("later").not_before(SystemTime::UNIX_EPOCH + Duration::from_secs(4_000_000_000)))
        .await
        .unwrap();
    assert!(until_waiting(&shop, "later", "scheduled").await.sentence.contains("2096-10-02T07:06:40Z"));
    assert_eq!(problems(&admin).await, []);

    shop.run(&["pause", "--side", "outbox"]).await.ok();
    producer.send(order("now")).await.unwrap();
    until_waiting(&shop, "now", "paused").await;
    assert_eq!(problems(&admin).await, [("paused".into(), 1)]);
}

#[tokio::test]
async fn a_posting_behind_its_key_names_the_holder_and_the_holders_cause() {
    let mut world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce(), bank.consume_with(bank.config().max_attempts(1), apply));
    producer.send_many(["first", "second", "third"].map(|id| order(id).key("k").payload("fail"))).await.unwrap();

    let holder = until_waiting(&shop, "first", "dead_at_consumer").await;
    let admin = shop.admin().await;
    assert_eq!(problems(&admin).await, [("dead_at_consumer".into(), 3)]);

    // The broker's return would not free them.
    world.nats.stop().await.unwrap();
    eventually("the broker is missed", async || problems(&admin).await.len() == 2).await;
    for id in ["second", "third"] {
        let why = until_waiting(&shop, id, "behind_key").await;
        assert_eq!(why.behind, Some("first".parse().unwrap()));
        assert!(why.sentence.contains(&holder.sentence) && why.remedy.contains(&holder.remedy), "{why:?}");
    }
}

#[tokio::test]
async fn a_broker_that_is_away_is_named_even_while_nothing_waits() {
    let mut world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume(apply));
    let admin = shop.admin().await;
    world.nats.stop().await.unwrap();
    eventually("the broker is missed", async || problems(&admin).await == [("broker_away".into(), 0)]).await;
    producer.send(order("a")).await.unwrap();
    until_waiting(&shop, "a", "broker_away").await;

    world.nats.restart().await.unwrap();
    shop.assert_settled_once(&bank, 1).await;
    eventually("nothing is wrong", async || problems(&admin).await.is_empty()).await;
}

#[tokio::test]
async fn a_consumer_that_has_gone_is_told_from_one_that_never_was() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), consumer) = tokio::join!(impatient(&shop), bank.consume(apply));
    producer.send(order("a")).await.unwrap();
    shop.assert_settled_once(&bank, 1).await;
    consumer.shutdown().await;

    producer.send_many([order("b").payload("hang"), Posting::to("bnak").id("typo")]).await.unwrap();
    until_waiting(&shop, "b", "consumer_away").await;
    until_waiting(&shop, "typo", "no_consumer").await;

    let _consumer = bank.consume(apply).await;
    until_waiting(&shop, "b", "handling").await;
}

#[tokio::test]
async fn a_verdict_says_when_no_result_handler_runs() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (_relay, _consumer) = tokio::join!(shop.spawn(&["producer", "--on-result", "pull"]), bank.consume(apply));
    shop.execute("SELECT postack.post('bank', 'x', 'a')").await;
    until_waiting(&shop, "a", "no_result_handler").await;
    assert_eq!(shop.admin().await.overview().await.unwrap().peers[0].unhandled_results, 1);

    shop.execute("SELECT postack.finish_result(receipt) FROM postack.take_results()").await;
    assert_eq!(shop.count("postack.why('a')").await, 0);
}
