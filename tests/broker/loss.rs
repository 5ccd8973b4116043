//! Unless a test says otherwise, nothing here becomes overdue: a loss must be noticed to be mended.

use std::{path::Path, process::Command};

use postack::Counter;
use postack_testkit::Proxy;
use postack_tests::prelude::*;

use crate::{make_streams, post, provision};

const ACKED: &str = "postack.outbox WHERE ack = 'ACKED_POSTING'";

fn copy(from: &Path, to: &Path) {
    let _ = std::fs::remove_dir_all(to);
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

#[tokio::test]
async fn a_wiped_broker_is_rebuilt_and_everything_settles_on_default_settings() {
    let mut world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let stock = |party: &Party| Config::new(&party.name, &party.url).nats(&party.nats_url);
    let (producer, relay) = shop.produce_with(stock(&shop)).await;
    let _consumer = bank.consume_with(stock(&bank), apply).await;
    // The postings to the mall wait in the broker. Those to the bank are at every stage.
    let mall = world.party("mall").await;
    post(&producer, "mall", "waiting", 200).await;
    shop.until_count(ACKED, 200).await;
    post(&producer, "bank", "flowing", 1000).await;

    world.nats.wipe().await.unwrap();
    let _mall = mall.consume_with(stock(&mall), apply).await;

    shop.assert_settled_once(&bank, 1000).await;
    shop.assert_settled_once(&mall, 200).await;
    assert!(relay.stats().get(Counter::BrokerLosses) > 0);
    assert_eq!(shop.count("postack.outbox WHERE audit::TEXT LIKE '%overdue%'").await, 0);
}

#[tokio::test]
async fn a_purge_is_noticed_with_and_without_a_durable() {
    for has_durable in [false, true] {
        let world = World::new().await;
        let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
        if has_durable {
            bank.consume(apply).await.shutdown().await;
        }
        let (producer, _relay) = shop.produce().await;
        post(&producer, "bank", "a", 10).await;
        shop.until_count(ACKED, 10).await;

        wire.stream("POSTINGS").await.purge().await.unwrap();
        let _consumer = bank.consume(apply).await;

        shop.assert_settled_once(&bank, 10).await;
        assert_eq!(shop.count("postack.outbox WHERE audit::TEXT LIKE '%the broker lost data%'").await, 10);
    }
}

#[tokio::test]
async fn a_posting_whose_ack_is_stored_only_after_the_sweep_for_a_loss_is_replayed_too() {
    let world = World::new().await;
    let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
    let (producer, _relay) = shop.produce_with(shop.config().lease(Duration::from_secs(600))).await;
    post(&producer, "bank", "early", 1).await;
    shop.until_count(ACKED, 1).await;
    let late_ack = Hold::commits(&shop, "postack.sent", "NEW.id = 'late0' AND NEW.step = 'AWAIT'").await;
    post(&producer, "bank", "late", 1).await;
    late_ack.reached(&shop).await;

    wire.stream("POSTINGS").await.purge().await.unwrap();
    shop.until("SELECT replays = 1 FROM postack.outbox WHERE id = 'early0'").await;
    late_ack.release().await;
    let _consumer = bank.consume(apply).await;

    shop.assert_settled_once(&bank, 2).await;
    assert_eq!(shop.rows("SELECT DISTINCT replays FROM postack.outbox").await, ["1"]);
}

#[tokio::test]
async fn results_that_go_with_their_stream_are_asked_for_again() {
    let world = World::new().await;
    let ((shop, bank), wire, proxy) =
        (world.shop_and_bank().await, world.wire().await, Proxy::start(world.nats.port()).await.unwrap());
    let (producer, _relay) = shop.produce_with(shop.config().nats(format!("nats://127.0.0.1:{}", proxy.port()))).await;
    post(&producer, "bank", "a", 10).await;
    shop.until_count(ACKED, 10).await;
    proxy.cut();
    let _consumer = bank.consume(apply).await;
    bank.until_count("postack.inbox WHERE ack = 'ACKED_RESULT'", 10).await;

    wire.jetstream.delete_stream("RESULTS").await.unwrap();
    proxy.heal();

    shop.assert_settled_once(&bank, 10).await;
}

#[tokio::test]
async fn a_deleted_durable_is_recreated_while_connected_and_after_being_cut_off() {
    let world = World::new().await;
    let ((shop, bank), wire, proxy) =
        (world.shop_and_bank().await, world.wire().await, Proxy::start(world.nats.port()).await.unwrap());
    let through_proxy = |party: &Party| party.config().nats(format!("nats://127.0.0.1:{}", proxy.port()));
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce_with(through_proxy(&shop)), bank.consume_with(through_proxy(&bank), apply));
    for (round, cut_off) in [(1, false), (2, true)] {
        if cut_off {
            proxy.cut();
        }
        for (stream, durable) in [("POSTINGS", "bank"), ("RESULTS", "shop")] {
            wire.stream(stream).await.delete_consumer(durable).await.unwrap();
        }
        proxy.heal();
        post(&producer, "bank", &format!("{round}-"), 10).await;
        shop.assert_settled_once(&bank, 10 * round).await;
    }
}

#[tokio::test]
async fn a_misconfigured_durable_is_replaced() {
    for wrong in
        [json!({"filter_subject": "POSTINGS.bank.other"}), json!({"max_deliver": 1}), json!({"headers_only": true})]
    {
        let world = World::new().await;
        let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
        let (producer, _relay) = shop.produce().await;
        let mut config = json!({"durable_name": "bank", "ack_policy": "explicit", "filter_subject": "POSTINGS.bank.*"});
        config.as_object_mut().unwrap().extend(wrong.as_object().unwrap().clone());
        let request = json!({"stream_name": "POSTINGS", "config": config});
        let made: Value = wire.jetstream.request("CONSUMER.DURABLE.CREATE.POSTINGS.bank", &request).await.unwrap();
        post(&producer, "bank", "a", 3).await;

        let _consumer = bank.consume(apply).await;

        shop.assert_settled_once(&bank, 3).await;
        let now: Value = wire.jetstream.request("CONSUMER.INFO.POSTINGS.bank", &json!({})).await.unwrap_or_default();
        assert!(made["created"].is_string() && now["created"] != made["created"], "{wrong}");
    }
}

#[tokio::test]
async fn an_older_message_store_under_a_newer_durable_loses_nothing() {
    let (mut world, backup) = (World::new().await, tempfile::tempdir().unwrap());
    let Pair { shop, bank, producer, relay: _relay, consumer } = world.pair().await;
    let (messages, saved) =
        (world.nats.store_dir().join("jetstream/$G/streams/POSTINGS/msgs"), backup.path().join("msgs"));
    post(&producer, "bank", "first", 1).await;
    shop.assert_settled_once(&bank, 1).await;
    world.nats.stop().await.unwrap();
    copy(&messages, &saved);
    world.nats.restart().await.unwrap();
    for n in 0..20 {
        producer.verdict(&producer.send(Posting::to("bank").id(format!("later{n}"))).await.unwrap()).await.unwrap();
    }
    consumer.shutdown().await;
    post(&producer, "bank", "lost", 5).await;
    shop.until_count(ACKED, 5).await;

    world.nats.stop().await.unwrap();
    copy(&saved, &messages);
    world.nats.restart().await.unwrap();
    post(&producer, "bank", "new", 5).await;
    let _consumer = bank.consume(apply).await;

    shop.assert_settled_once(&bank, 31).await;
}

#[tokio::test]
async fn a_producer_that_starts_after_a_wipe_replays_also_what_was_replayed_before() {
    let mut world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    post(&shop.producer().await, "bank", "a", 10).await;
    for replays in 0..2 {
        let (_, relay) = shop.produce().await;
        shop.until_count(&format!("{ACKED} AND replays = {replays} AND delivery = 'SENT'"), 10).await;
        relay.shutdown().await;
    }

    world.nats.wipe().await.unwrap();
    provision(&world.nats.url(), &[]).await.ok();
    // With this in the stream, no position shows that the copies are gone.
    world.wire().await.send("POSTINGS.bank.shop", &posting("shop", "bank", "stray")).await;
    let (_, _relay) = shop.produce().await;

    shop.until_count(&format!("{ACKED} AND replays >= 2 AND delivery = 'SENT'"), 10).await;
    let _consumer = bank.consume(apply).await;
    shop.until_count("postack.outbox WHERE processing = 'OK'", 10).await;
}

/// nats-server 2.9 and 2.11 give a stream another `created` when they restart after an update.
#[tokio::test]
async fn restarts_and_updates_of_the_streams_are_no_loss() {
    for made_by_hand in [false, true] {
        let mut world = World::new().await;
        if made_by_hand {
            make_streams(&world.wire().await, json!({})).await;
        }
        let shop = world.party("shop").await;
        let (producer, relay) = shop.produce().await;
        for round in 1..=3 {
            post(&producer, "bank", &format!("{round}-"), 10).await;
            shop.until_count(ACKED, 10 * round).await;
            provision(&world.nats.url(), &["--max-per-subject", &format!("{round}00")]).await.ok();
            world.nats.stop().await.unwrap();
            eventually("the outage is noticed", async || relay.check().await.is_err()).await;
            world.nats.restart().await.unwrap();
            eventually("the streams are checked", async || relay.check().await.is_ok()).await;
        }
        assert_eq!(relay.stats().get(Counter::BrokerLosses), 0);
    }
}
