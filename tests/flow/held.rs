//! A backlog that waits in the inbox is not replayed over and over.

use postack::{Scope, Side};
use postack_tests::prelude::*;

use crate::{PENDING, orders};

/// A shop whose 200 postings wait in the inbox of a paused bank, and have been replayed once.
async fn held(world: &World) -> Pair {
    let (shop, bank) = world.shop_and_bank().await;
    let quick = shop.config().replay_after(Duration::from_millis(500));
    bank.admin().await.pause(&Scope::all().side(Side::Inbox)).await.unwrap();
    let ((producer, relay), consumer) = tokio::join!(shop.produce_with(quick), bank.consume(apply));
    producer.send_many(orders("a", 200)).await.unwrap();
    shop.until_count("postack.sent WHERE lane = 'bank/held' OR held_copy > 0", 200).await;
    Pair { shop, bank, producer, relay, consumer }
}

#[tokio::test]
async fn postings_that_the_consumer_holds_are_only_probed_also_after_a_restart() {
    let world = World::new().await;
    let Pair { shop, bank, relay, producer, .. } = held(&world).await;
    relay.shutdown().await;
    let replays = "SELECT sum(replays)::BIGINT FROM postack.outbox";
    let before: i64 = shop.scalar(replays).await;
    let _relay = producer.start().await.unwrap();
    shop.until("SELECT count(*) >= 5 FROM postack.outbox WHERE audit::TEXT LIKE '%a probe%'").await;
    assert!(shop.scalar::<i64>(replays).await < before + 50);
    assert_eq!(bank.count(PENDING).await, 200);
}

#[tokio::test]
async fn their_results_are_all_recovered_when_they_are_lost_unseen() {
    let world = World::new().await;
    let (Pair { shop, bank, relay, producer, consumer }, wire) = (held(&world).await, world.wire().await);
    relay.shutdown().await;
    Admin::from(&consumer).resume(&Scope::all()).await.unwrap();
    bank.until_count("postack.inbox WHERE ack = 'ACKED_RESULT'", 200).await;
    wire.purge("RESULTS.shop.bank").await;
    let _relay = producer.start().await.unwrap();
    shop.assert_settled_once(&bank, 200).await;
}

#[tokio::test]
async fn an_answer_that_comes_only_after_the_next_replay_still_ends_the_replays() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let (producer, _relay) = shop.produce_with(shop.config().replay_after(Duration::from_millis(100))).await;
    producer.send(Posting::to("bank").id("a")).await.unwrap();
    shop.until("SELECT replays >= 2 FROM postack.outbox").await;
    let mut late = result("shop", "bank", "a", "PENDING");
    late["replays"] = json!(1);
    world.wire().await.send("RESULTS.shop.bank", &late).await;
    shop.until_count("postack.sent WHERE held_copy >= 2", 1).await;
}

#[tokio::test]
async fn a_backlog_that_is_overdue_all_at_once_is_replayed_a_thousand_a_second() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    bank.admin().await.pause(&Scope::all().side(Side::Inbox)).await.unwrap();
    let config = shop.config().replay_after(Duration::from_secs(4));
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce_with(config), bank.consume(apply));
    producer.send_many(orders("a", 1500)).await.unwrap();
    shop.until_count("postack.sent WHERE replays > 0", 1500).await;
    let most_in_a_second = "
        WITH replays AS (SELECT last_datum AS at, count(*) AS postings FROM postack.sent GROUP BY 1)
        SELECT max((SELECT sum(postings) FROM replays WHERE at BETWEEN first.at AND first.at + '0.9 s'))::BIGINT
        FROM replays AS first";
    assert!(shop.scalar::<i64>(most_in_a_second).await <= 1001, "a thousand and a probe");
}
