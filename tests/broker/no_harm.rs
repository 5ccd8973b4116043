//! What is not ours, or is sound, is left alone.

use futures_util::StreamExt;
use postack::Provision;
use postack_tests::prelude::*;

use crate::{api, durable_created, make_durable, make_streams, post, provision, stream_config, until_unready};

#[tokio::test]
async fn another_applications_stream_is_named_and_neither_changed_nor_read() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    api(&wire, "STREAM.CREATE.RESULTS", json!({"name": "RESULTS", "subjects": ["lab.results"]})).await;
    for _ in 0..5 {
        wire.jetstream.publish("lab.results", "x".into()).await.unwrap().await.unwrap();
    }
    let before = stream_config(&wire, "RESULTS").await;

    provision(&world.nats.url(), &["--max-per-subject", "1"]).await.fails_with("lab.results");
    assert!(wire.jetstream.get_stream("POSTINGS").await.is_err());
    until_unready(&shop.producer().await.start().await.unwrap(), "lab.results").await;

    let state = wire.state("RESULTS").await;
    assert_eq!((state.messages, state.consumer_count, stream_config(&wire, "RESULTS").await), (5, 0, before));
}

#[tokio::test]
async fn a_stream_that_is_shared_with_another_application_is_used_but_not_changed() {
    let world = World::new().await;
    let config = json!({"name": "RESULTS", "subjects": ["RESULTS.>", "lab.results"], "retention": "workqueue"});
    api(&world.wire().await, "STREAM.CREATE.RESULTS", config).await;
    provision(&world.nats.url(), &["--max-bytes", "1MiB"]).await.fails_with("lab.results");
    provision(&world.nats.url(), &[]).await.ok();

    let pair = world.pair().await;
    post(&pair.producer, "bank", "a", 3).await;
    pair.shop.assert_settled_once(&pair.bank, 3).await;
}

#[tokio::test]
async fn a_stream_that_is_no_work_queue_is_refused_by_name_until_it_is_replaced() {
    for retention in ["limits", "interest"] {
        let world = World::new().await;
        let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
        make_streams(&wire, json!({"retention": retention})).await;
        provision(&world.nats.url(), &[]).await.fails_with(&format!("retention \"{retention}\""));
        let producer = shop.producer().await;
        let relay = producer.start().await.unwrap();
        post(&producer, "bank", "a", 3).await;
        until_unready(&relay, "retention").await;
        assert_eq!(wire.state("POSTINGS").await.last_sequence, 0);

        for stream in ["POSTINGS", "RESULTS"] {
            wire.jetstream.delete_stream(stream).await.unwrap();
        }
        let _consumer = bank.consume(apply).await;
        shop.assert_settled_once(&bank, 3).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn provision_under_traffic_replaces_no_durable() {
    let world = World::new().await;
    let (pair, wire) = (world.pair().await, world.wire().await);
    let (created, names) = (durable_created(&wire).await, ["bank".parse().unwrap()]);
    let traffic = async {
        loop {
            pair.producer.send(Posting::to("bank")).await.unwrap();
        }
    };
    let provisions = async {
        for _ in 0..100 {
            postack::Nats::new(world.nats.url()).provision(&names, &Provision::default()).await.unwrap();
        }
    };
    tokio::select! {
        () = traffic => {}
        () = provisions => {}
    }
    assert_eq!(durable_created(&wire).await, created);
}

#[tokio::test]
async fn a_durable_that_is_spoiled_again_at_once_is_not_fought_over() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    make_streams(&wire, json!({})).await;
    make_durable(&wire, json!({"headers_only": true})).await;
    let consumer = bank.consume(apply).await;

    let ours = api(&wire, "CONSUMER.INFO.POSTINGS.bank", json!({})).await["config"].take();
    let created = make_durable(&wire, crate::merged(ours, json!({"headers_only": true}))).await;

    until_unready(&consumer, "has the wrong headers_only again").await;
    assert_eq!(durable_created(&wire).await, created);
}

#[tokio::test]
async fn a_sealed_stream_is_named() {
    let world = World::new().await;
    let (_, relay) = world.party("shop").await.produce().await;
    let sealed = json!({"sealed": true, "max_age": 0, "deny_delete": true, "deny_purge": true});
    crate::reconfigure(&world.wire().await, sealed).await;
    until_unready(&relay, "is sealed").await;
    provision(&world.nats.url(), &[]).await.fails_with("is sealed");
}

#[tokio::test]
async fn a_durable_that_is_made_to_leave_out_the_bodies_costs_no_posting() {
    let world = World::new().await;
    let (pair, wire) = (world.pair().await, world.wire().await);
    let ours = api(&wire, "CONSUMER.INFO.POSTINGS.bank", json!({})).await["config"].take();
    make_durable(&wire, crate::merged(ours, json!({"headers_only": true}))).await;

    post(&pair.producer, "bank", "a", 10).await;

    pair.shop.assert_settled_once(&pair.bank, 10).await;
    assert_eq!(pair.bank.count("postack.issues").await + pair.shop.count("postack.outbox WHERE replays > 0").await, 0);
}

/// That question crashes nats-server 2.9 if it meets a stream which another instance is creating.
#[tokio::test]
async fn an_empty_stream_is_not_asked_for_the_count_of_a_subject() {
    let world = World::new().await;
    let client = async_nats::connect(world.nats.url()).await.unwrap();
    let mut requests = client.subscribe("$JS.API.STREAM.INFO.*").await.unwrap();
    client.flush().await.unwrap();

    let _pair = world.pair().await;

    // A start takes fewer than these, so some are from the regular checks.
    for _ in 0..24 {
        let request = within("a request", requests.next()).await.unwrap();
        assert_eq!(request.payload, "", "{}", request.subject);
    }
}
