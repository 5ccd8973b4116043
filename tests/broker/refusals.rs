use postack::{Action, Filter};
use postack_testkit::Nats;
use postack_tests::{binary, prelude::*};

use crate::{provision, reconfigure};

#[tokio::test]
async fn a_posting_that_the_broker_can_never_take_is_a_dead_letter_at_once_and_logged_once() {
    let world = World::with(Nats::builder().config("max_payload: 65536").start().await.unwrap());
    let (shop, bank) = world.shop_and_bank().await;
    let (relay, _consumer) = tokio::join!(shop.spawn(&["producer"]), bank.consume(apply));
    let (producer, large) = (shop.producer().await, Posting::to("bank").id("large").payload(vec![0; 100_000]));
    producer.send_many([Posting::to("bank").id("before"), large, Posting::to("bank").id("after")]).await.unwrap();

    shop.until_count("postack.outbox WHERE processing = 'OK'", 2).await;
    shop.until_rows(
        "SELECT id, retry_count, last_error LIKE '%payload%' FROM postack.outbox WHERE delivery = 'DEAD_LETTER'",
        &["large|0|t"],
    )
    .await;
    binary::until_logged(&relay, "dead letter").await;

    assert_eq!(shop.admin().await.act(Action::Reject, &Filter::all(), "").await.unwrap(), 1);
    assert_eq!(shop.verdict(&producer, "large").await.reason(), Some(&Reason::Abandoned));
    assert_eq!(relay.log().matches("ERROR").count(), 1, "{}", relay.log());
}

#[tokio::test]
async fn a_streams_limit_on_size_refuses_only_the_large_posting_of_a_frame_until_it_is_redriven() {
    let world = World::new().await;
    let (Pair { shop, bank, producer, relay: _relay, consumer: _consumer }, wire) =
        (world.pair().await, world.wire().await);
    reconfigure(&wire, json!({"max_msg_size": 2000})).await;
    let sizes = [10, 10, 3000, 10].into_iter().enumerate();
    producer
        .send_many(sizes.map(|(n, size)| Posting::to("bank").id(n.to_string()).payload(vec![0; size])))
        .await
        .unwrap();
    shop.until_count("postack.outbox WHERE processing = 'OK'", 3).await;
    shop.until_rows("SELECT id FROM postack.outbox WHERE delivery = 'DEAD_LETTER'", &["2"]).await;

    reconfigure(&wire, json!({"max_msg_size": -1})).await;
    assert_eq!(shop.admin().await.act(Action::Redrive, &Filter::all(), "").await.unwrap(), 1);
    shop.assert_settled_once(&bank, 4).await;
}

#[tokio::test]
async fn other_refusals_are_retried_and_then_dead_letters_that_cannot_be_abandoned() {
    // An instance that may look at the stream sees that it is sealed, and publishes nothing.
    let users = r#"no_auth_user: admin, authorization { users: [
        { user: admin, password: x }, { user: shop, password: x, permissions { publish { deny: "$JS.API.>" } } }
    ] }"#;
    let world = World::with(Nats::builder().config(users).start().await.unwrap());
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    provision(&world.nats.url(), &[]).await.ok();
    let (producer, _relay) = (shop.producer().await, {
        let config = shop.config().nats(postack::Nats::new(world.nats.url()).user("shop", "x")).max_retries(2);
        Producer::connect(config).await.unwrap().start().await.unwrap()
    });
    reconfigure(&wire, json!({"sealed": true, "max_age": 0, "deny_delete": true, "deny_purge": true})).await;
    producer.send(Posting::to("bank").id("a")).await.unwrap();

    shop.until_rows(
        "SELECT delivery, retry_count, last_error LIKE '%sealed%' FROM postack.outbox",
        &["DEAD_LETTER|2|t"],
    )
    .await;
    assert_eq!(shop.admin().await.act(Action::Reject, &Filter::all(), "").await.unwrap(), 0);
}

#[tokio::test]
async fn rejecting_the_dead_letter_of_a_settled_postings_replay_keeps_its_verdict_and_frees_its_key() {
    let world = World::new().await;
    let (Pair { shop, bank, producer, relay: _relay, consumer: _consumer }, wire) =
        (world.pair().await, world.wire().await);
    producer.send(Posting::to("bank").id("large").key("k").payload(vec![0; 3000])).await.unwrap();
    shop.assert_settled_once(&bank, 1).await;
    reconfigure(&wire, json!({"max_msg_size": 2000})).await;
    shop.run(&["replay", "large"]).await.ok();
    shop.until_count("postack.outbox WHERE delivery = 'DEAD_LETTER'", 1).await;
    producer.send(Posting::to("bank").id("next").key("k")).await.unwrap();

    assert_eq!(shop.run(&["reject", "large"]).await.ok(), "1 rejected.\n");
    shop.assert_settled_once(&bank, 2).await;
}
