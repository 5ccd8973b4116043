//! Postings whose instance has died under them twice.

use postack_tests::prelude::*;

use crate::{deliver, orders, shop_and_bank};

async fn with_suspects(
    world: &World,
    max_attempts: u32,
    attempts: u32,
) -> (Party, Party, Producer, Gate, [Instance; 2]) {
    let (shop, bank, producer, relay) = shop_and_bank(world).await;
    deliver(&producer, &bank, orders("suspect", 20, "").into_iter().map(|it| it.message_type("held")).collect()).await;
    bank.execute(&format!("UPDATE postack.received SET lapses = 2, attempts = {attempts}")).await;
    let gate = Gate::default();
    let consumer = Consumer::new(bank.config().concurrency(3).max_attempts(max_attempts)).route("held", gate.clone());
    let consumer = bank.ready(consumer.handler(apply).start().await).await;
    gate.until_calls(1).await;
    (shop, bank, producer, gate, [relay, consumer])
}

#[tokio::test]
async fn suspects_run_one_at_a_time_and_hold_up_no_other_posting() {
    for max_attempts in [10, 1] {
        let world = World::new().await;
        let (shop, bank, producer, gate, _running) = with_suspects(&world, max_attempts, 0).await;

        producer.send_many(orders("fresh", 50, "")).await.unwrap();

        shop.until_count("postack.outbox WHERE processing = 'OK'", 50).await;
        assert_eq!((gate.calls(), bank.count("postack.inbox WHERE id LIKE 'suspect%' AND attempts > 0").await), (1, 1));
        gate.open();
        shop.assert_settled_once(&bank, 70).await;
    }
}

#[tokio::test]
async fn a_suspects_last_attempt_has_no_company_that_could_be_at_fault() {
    let world = World::new().await;
    let (shop, bank, producer, gate, _running) = with_suspects(&world, 2, 1).await;

    producer.send_many(orders("fresh", 5, "")).await.unwrap();

    bank.until_count("postack.inbox WHERE id LIKE 'fresh%' AND last_datum < now() - INTERVAL '2 seconds'", 5).await;
    assert_eq!(bank.count("effects").await, 0);
    gate.open();
    shop.assert_settled_once(&bank, 25).await;
}

#[tokio::test]
async fn a_suspect_that_waits_to_run_alone_is_not_overtaken_meanwhile() {
    let world = World::new().await;
    let (shop, bank, producer, _relay) = shop_and_bank(&world).await;
    deliver(&producer, &bank, orders("suspect", 1, "")).await;
    bank.execute("UPDATE postack.received SET lapses = 2, attempts = 1, due_at = now() + INTERVAL '1 hour'").await;
    let gate = Gate::default();
    let consumer = Consumer::new(bank.config().max_attempts(2)).route("held", gate.clone()).handler(apply);
    let _consumer = bank.ready(consumer.start().await).await;
    producer.send(Posting::to("bank").id("slow").message_type("held")).await.unwrap();
    gate.until_calls(1).await;
    bank.execute("UPDATE postack.received SET due_at = now() WHERE id = 'suspect000'").await;
    bank.until("SELECT lease IS NOT NULL FROM postack.received WHERE id = 'suspect000'").await;
    let lease = "SELECT lease FROM postack.received WHERE id = 'suspect000'";
    let first_lease = bank.rows(lease).await;

    producer.send(Posting::to("bank").id("fresh")).await.unwrap();
    bank.until("SELECT last_datum < now() - INTERVAL '3 seconds' FROM postack.inbox WHERE id = 'fresh'").await;
    assert_eq!(bank.rows(lease).await, first_lease);
    gate.open();

    shop.assert_settled_once(&bank, 3).await;
    assert_eq!(bank.rows("SELECT id FROM effects ORDER BY n").await, ["slow", "suspect000", "fresh"]);
}
