//! Work that has not begun does not stay with a busy instance.

use std::time::SystemTime;

use postack_tests::prelude::*;

use crate::{orders, shop_and_bank};

/// An instance with two workers, which has learned that its handler is quick, and is then held up.
async fn warm_and_stuck(shop: &Party, bank: &Party, producer: &Producer, config: Config) -> (Instance, Gate) {
    let gate = Gate::default();
    let consumer = Consumer::new(config).route("held", gate.clone()).handler(apply);
    let consumer = bank.ready(consumer.start().await).await;
    producer.send_many(orders("warm", 300, "")).await.unwrap();
    shop.assert_settled_once(bank, 300).await;
    producer.send_many(orders("held", 40, "").into_iter().map(|posting| posting.message_type("held"))).await.unwrap();
    bank.until_count("postack.inbox", 340).await;
    (consumer, gate)
}

#[tokio::test]
async fn what_waits_behind_stuck_workers_goes_to_another_instance_at_no_cost() {
    let world = World::new().await;
    let (shop, bank, producer, _relay) = shop_and_bank(&world).await;
    let (_stuck, gate) = warm_and_stuck(&shop, &bank, &producer, bank.config().concurrency(2)).await;
    gate.until_calls(2).await;

    let _idle = bank.consume(apply).await;

    bank.until_count("postack.inbox WHERE processing = 'PENDING'", 2).await;
    gate.open();
    shop.assert_settled_once(&bank, 340).await;
    assert_eq!((gate.calls(), bank.count("postack.received WHERE attempts <> 1 OR lapses > 0").await), (2, 0));
}

#[tokio::test]
async fn workers_that_wait_for_a_connection_hold_no_work() {
    let world = World::new().await;
    let (shop, bank, producer, _relay) = shop_and_bank(&world).await;
    let (_stuck, gate) = warm_and_stuck(&shop, &bank, &producer, bank.config().max_connections(4)).await;
    gate.until_calls(2).await;
    let _idle = bank.consume(apply).await;
    bank.until_count("postack.inbox WHERE processing = 'PENDING'", 2).await;
}

#[tokio::test]
async fn a_deadline_is_kept_behind_a_stuck_worker_that_was_quick_before() {
    let world = World::new().await;
    let (shop, bank, producer, _relay) = shop_and_bank(&world).await;
    let gate = Gate::default();
    let _consumer = bank
        .ready(Consumer::new(bank.config().concurrency(1)).route("held", gate.clone()).handler(apply).start().await)
        .await;
    producer.send_many(orders("warm", 300, "")).await.unwrap();
    shop.assert_settled_once(&bank, 300).await;
    producer.send(Posting::to("bank").message_type("held")).await.unwrap();
    gate.until_calls(1).await;

    producer
        .send(Posting::to("bank").id("late").expires_at(SystemTime::now() + Duration::from_millis(500)))
        .await
        .unwrap();

    assert_eq!(shop.verdict(&producer, "late").await.reason(), Some(&Reason::Expired));
}

#[tokio::test]
async fn work_goes_on_after_large_postings_whose_verdicts_were_stored_late() {
    let world = World::with(postack_testkit::Nats::builder().config("max_payload: 8MB").start().await.unwrap());
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _relay) = shop.produce_with(shop.config().max_payload(4 << 20)).await;
    let (all_begun, slow) = (std::sync::Arc::new(tokio::sync::Barrier::new(5)), Duration::from_secs(1));
    let handler = Handling::external(move |posting: Message| {
        let all_begun = all_begun.clone();
        async move {
            if posting.payload().len() > 1000 {
                tokio::join!(all_begun.wait(), tokio::time::sleep(slow));
            }
            Ok(Verdict::ok(""))
        }
    });
    let _consumer = bank.consume_with(bank.config().concurrency(5), handler).await;
    let hold = Hold::commits(&bank, "postack.received", "NEW.processing = 'OK'").await;
    producer.send_many(orders("large", 5, &format!("\"{}\"", "x".repeat(3_400_000)))).await.unwrap();
    hold.reached(&bank).await;
    bank.until(
        "SELECT bool_or(wait_event = 'advisory' AND query_start < now() - INTERVAL '2 seconds') FROM pg_stat_activity",
    )
    .await;
    hold.release().await;

    producer.send_many(orders("later", 3, "")).await.unwrap();
    shop.until_count("postack.outbox WHERE processing = 'OK'", 8).await;
}
