//! Who may use a schema, and how it comes to be.

use futures_util::future::join_all;
use postack_tests::prelude::*;

use crate::orders;

#[tokio::test]
async fn eight_instances_start_at_once_on_an_empty_database() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (relays, _consumers) =
        tokio::join!(join_all((0..8).map(|_| shop.produce())), join_all((0..8).map(|_| bank.consume(apply))));
    assert_eq!(bank.rows("SELECT participant, version FROM postack.migration").await, ["bank|2"]);
    relays[0].0.send_many(orders(10)).await.unwrap();
    shop.assert_settled_once(&bank, 10).await;
}

#[tokio::test]
async fn schema_of_another_participant_is_refused() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    shop.producer().await;
    let config = || Config::new("bank", &shop.url).nats(&shop.nats_url);
    let consumer = Consumer::new(config()).handler(apply).start().await;
    for error in [Producer::connect(config()).await.unwrap_err(), consumer.unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::Schema);
        assert!(error.to_string().contains("belongs to shop"), "{error}");
    }
    assert_eq!(Producer::connect(Config::existing(&shop.url)).await.unwrap().name().as_str(), "shop");
}

#[tokio::test]
async fn newer_schema_is_used_unless_a_step_has_marked_it_as_breaking() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    shop.producer().await;
    shop.execute("UPDATE postack.migration SET version = version + 1").await;
    let ((producer, relay), _consumer) = tokio::join!(shop.produce(), bank.consume(apply));
    producer.send_many(orders(3)).await.unwrap();
    shop.assert_settled_once(&bank, 3).await;

    shop.execute("UPDATE postack.migration SET compatible_from = version").await;
    let error = Producer::connect(shop.config()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Schema);
    assert!(error.to_string().contains("newer"), "{error}");
    eventually("the instance says so", async || relay.check().await.is_err_and(|it| it.to_string().contains("newer")))
        .await;
}

#[tokio::test]
async fn missing_schema_is_not_created_when_migrating_is_off() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    assert_eq!(Producer::connect(shop.config().migrate(false)).await.unwrap_err().kind(), ErrorKind::Schema);
    assert_eq!(shop.count("information_schema.schemata WHERE schema_name = 'postack'").await, 0);
    shop.producer().await;
    Producer::connect(shop.config().migrate(false)).await.unwrap();
}
