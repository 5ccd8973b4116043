use postack::Provision;
use postack_testkit::{Nats, Proxy};
use postack_tests::{database, prelude::*};

use crate::post;

#[tokio::test]
async fn a_broker_that_is_down_for_longer_than_all_retries_makes_no_dead_letter() {
    let mut world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let gate = Gate::default();
    let (producer, _relay) = shop.produce_with(shop.config().max_retries(1)).await;
    let _consumer = bank.consume_with(bank.config().max_retries(1), gate.clone()).await;
    post(&producer, "bank", "early", 5).await;
    gate.until_calls(5).await;

    world.nats.kill().await.unwrap();
    gate.open();
    post(&producer, "bank", "meanwhile", 20).await;
    // One retry is 10 ms.
    bank.until_count("postack.inbox WHERE settled_at < now() - INTERVAL '1 second' AND ack = 'ACKED_POSTING'", 5).await;
    world.nats.restart().await.unwrap();

    shop.assert_settled_once(&bank, 25).await;
    assert_eq!(
        shop.count("postack.outbox WHERE retry_count > 0").await
            + bank.count("postack.inbox WHERE retry_count > 0").await,
        0
    );
}

#[tokio::test]
async fn publishes_whose_acks_are_lost_use_up_no_retries_and_take_effect_once() {
    let world = World::new().await;
    let ((shop, bank), proxy) = (world.shop_and_bank().await, Proxy::start(world.nats.port()).await.unwrap());
    let config = shop
        .config()
        .nats(format!("nats://127.0.0.1:{}", proxy.port()))
        .max_retries(0)
        .server_timeout(Duration::from_secs(2));
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce_with(config), bank.consume(apply));

    proxy.lose_replies();
    post(&producer, "bank", "a", 10).await;
    shop.until_count(
        "postack.outbox WHERE delivery = 'FAILED' AND last_error LIKE '%no answer%' AND retry_count = 0",
        10,
    )
    .await;
    bank.until_count("effects", 10).await;
    proxy.heal();

    shop.assert_settled_once(&bank, 10).await;
}

#[tokio::test]
async fn work_goes_on_when_the_streams_leader_is_killed() {
    let mut nodes = Nats::cluster(3).await.unwrap();
    let urls = nodes.iter().map(Nats::url).collect::<Vec<_>>().join(",");
    let (shop, bank) = (
        Party::at("shop", &database::create("shop").await, &urls).await,
        Party::at("bank", &database::create("bank").await, &urls).await,
    );
    let (names, three) = (
        ["shop", "bank"].map(|name| name.parse().unwrap()),
        Provision::default().replicas(3).ack_wait(Duration::from_secs(2)),
    );
    eventually("the streams are placed", async || postack::Nats::new(&urls).provision(&names, &three).await.is_ok())
        .await;
    let quick =
        |party: &Party| party.config().replay_after(Duration::from_secs(2)).server_timeout(Duration::from_secs(3));
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce_with(quick(&shop)), bank.consume_with(quick(&bank), apply));

    post(&producer, "bank", "before", 500).await;
    bank.until("SELECT count(*) > 0 FROM effects").await;
    let stream = Wire::connect(&nodes[0].url()).await.stream("POSTINGS").await;
    let leader = stream.cached_info().cluster.as_ref().unwrap().leader.clone().unwrap();
    nodes.iter_mut().find(|node| node.name() == leader).unwrap().kill().await.unwrap();
    post(&producer, "bank", "after", 500).await;

    shop.assert_settled_once(&bank, 1000).await;
}
