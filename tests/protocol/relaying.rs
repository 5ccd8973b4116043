//! The relay claims postings, publishes them, and retries what fails.

use postack_tests::prelude::*;

use crate::{POSTINGS, order, orders};

#[tokio::test]
async fn postings_are_published_oldest_first_and_marked_as_acked() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    without_short_claims(&shop).await;
    let (producer, ids) = (shop.producer().await, ["e", "c", "a", "d", "b"]);
    for id in ids {
        producer.send(order(id, "x")).await.unwrap();
    }
    let _relay = shop.produce_with(shop.config().claim_size(2)).await;
    let states = "SELECT DISTINCT ack, processing, delivery, published_at IS NOT NULL FROM postack.outbox";
    shop.until_rows(states, &["ACKED_POSTING|PENDING|SENT|t"]).await;
    assert_eq!(wire.envelopes(POSTINGS).await.iter().map(|it| it["id"].as_str().unwrap()).collect::<Vec<_>>(), ids);
}

#[tokio::test]
async fn locked_posting_holds_up_no_other() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    shop.producer().await.send_many(orders(5)).await.unwrap();
    let mut client = shop.connect().await;
    let tx = client.transaction().await.unwrap();
    tx.batch_execute("SELECT 1 FROM postack.sent WHERE id = 'o0000' FOR UPDATE").await.unwrap();
    let _relay = shop.produce().await;
    shop.until_rows("SELECT id FROM postack.outbox WHERE ack = 'NACKED'", &["o0000"]).await;
    tx.rollback().await.unwrap();
    shop.until_count("postack.outbox WHERE ack = 'ACKED_POSTING'", 5).await;
}

#[tokio::test]
async fn claim_of_a_vanished_instance_is_taken_over_when_its_lease_ends() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let _consumer = bank.consume(apply).await;
    shop.producer().await.send(order("a", "x")).await.unwrap();
    let claim = "UPDATE postack.sent SET lease = 1, due_at = now() + INTERVAL '700 milliseconds' RETURNING due_at";
    let ends_at = shop.rows(claim).await.remove(0);
    assert_eq!(shop.rows("SELECT delivery FROM postack.outbox").await, ["CLAIMED"]);
    let _relay = shop.produce().await;
    shop.assert_settled_once(&bank, 1).await;
    assert!(shop.scalar::<bool>(&format!("SELECT settled_at >= '{ends_at}' FROM postack.outbox")).await);
}

#[tokio::test]
async fn publish_to_a_full_subject_is_retried_for_free_while_others_go_on() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    let (producer, _relay) = shop.produce().await;
    let mut config = wire.stream("POSTINGS").await.cached_info().config.clone();
    (config.max_messages_per_subject, config.discard_new_per_subject) = (1, true);
    wire.jetstream.update_stream(&config).await.unwrap();
    wire.send(POSTINGS, &posting("shop", "bank", "in-the-way")).await;

    producer.send_many([order("a", "x"), Posting::to("depot").id("b")]).await.unwrap();
    let rows = "SELECT id, ack, delivery, retry_count, last_error IS NOT NULL, next_retry_at IS NOT NULL
                FROM postack.outbox ORDER BY id";
    shop.until_rows(rows, &["a|NACKED|FAILED|0|t|t", "b|ACKED_POSTING|SENT|0|f|f"]).await;
    wire.purge(POSTINGS).await;
    shop.until("SELECT ack = 'ACKED_POSTING' AND last_error IS NULL FROM postack.outbox WHERE id = 'a'").await;
    assert_eq!(wire.envelopes(POSTINGS).await[0]["id"], "a");
}

#[tokio::test]
async fn refused_publish_uses_up_retries_at_growing_intervals_and_is_no_replay() {
    // An instance that may look at the stream sees that it is sealed, and stops publishing.
    let users = r#"no_auth_user: admin, authorization { users: [
        { user: admin, password: x }, { user: shop, password: x, permissions { publish { deny: "$JS.API.>" } } }
    ] }"#;
    let world = World::with(postack_testkit::Nats::builder().config(users).start().await.unwrap());
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    let (producer, provisioner) = shop.produce().await;
    provisioner.shutdown().await;
    let as_shop = postack::Nats::new(world.nats.url()).user("shop", "x");
    let relay = Producer::connect(shop.config().nats(as_shop).retry_base(Duration::from_millis(50))).await.unwrap();
    let _relay = relay.start().await.unwrap();
    let mut config = wire.stream("POSTINGS").await.cached_info().config.clone();
    config.sealed = true;
    wire.jetstream.update_stream(&config).await.unwrap();
    producer.send(order("a", "x")).await.unwrap();
    shop.until("SELECT retry_count >= 5 AND delivery = 'FAILED' FROM postack.outbox").await;
    // Five doubling delays, each cut by jitter to no less than half.
    let row = "SELECT ack, replays, last_error LIKE '%sealed%',
        coalesce(next_retry_at, now()) - inception_datum >= '775 milliseconds' FROM postack.outbox";
    assert_eq!(shop.rows(row).await, ["NACKED|0|t|t"]);
}

#[tokio::test]
async fn verdict_that_arrives_before_the_publish_is_marked_is_kept() {
    let world = World::new().await;
    let pair = world.pair().await;
    // The mark is put off for longer than a result takes, and shutdown stores all marks that are left.
    for n in 0..10 {
        let receipt = pair.producer.send(order(&format!("o{n}"), "reject")).await.unwrap();
        within("a verdict", pair.producer.verdict(&receipt)).await.unwrap();
    }
    pair.relay.shutdown().await;
    let states = "SELECT DISTINCT ack, processing, delivery, published_at IS NOT NULL FROM postack.outbox";
    assert_eq!(pair.shop.rows(states).await, ["ACKED_RESULT|REJECTED|SENT|t"]);
    pair.shop.assert_settled_once(&pair.bank, 10).await;
}

#[tokio::test]
async fn an_ack_is_stored_although_verdicts_on_other_postings_keep_coming() {
    let world = World::new().await;
    let Pair { shop, producer, .. } = &world.pair().await;
    let traffic = async {
        loop {
            producer.verdict(&producer.send(Posting::to("bank")).await.unwrap()).await.unwrap();
        }
    };
    producer.send(Posting::to("absent")).await.unwrap();
    tokio::select! {
        () = traffic => {}
        () = shop.until("SELECT ack = 'ACKED_POSTING' FROM postack.outbox WHERE consumer = 'absent'") => {}
    }
}
