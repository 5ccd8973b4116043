//! The producer publishes pending postings again.

use postack::{Action, Filter};
use postack_testkit::Proxy;
use postack_tests::prelude::*;

use crate::{POSTINGS, RESULTS, order};

/// A shop, with nothing running, whose posting `a` the bank has settled. The result is lost.
async fn with_a_lost_result(world: &World) -> (Party, Party, Instance) {
    let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
    let (producer, relay) = shop.produce().await;
    producer.send(order("a", "x")).await.unwrap();
    shop.until("SELECT ack = 'ACKED_POSTING' FROM postack.outbox").await;
    relay.shutdown().await;
    let consumer = bank.consume(apply).await;
    wire.until_envelopes(RESULTS, 1).await;
    wire.until_drained("POSTINGS").await;
    wire.purge(RESULTS).await;
    (shop, bank, consumer)
}

#[tokio::test]
async fn start_up_replays_a_posting_whose_result_was_lost() {
    let world = World::new().await;
    let (shop, bank, _consumer) = with_a_lost_result(&world).await;
    let _relay = shop.produce().await;
    shop.assert_settled_once(&bank, 1).await;
    let replayed = r#"SELECT replays, last_datum > inception_datum, audit @> '[{"action": "replayed"}]' FROM"#;
    assert_eq!(shop.rows(&format!("{replayed} postack.outbox")).await, ["1|t|t"]);
    assert_eq!(bank.rows(&format!("{replayed} postack.inbox")).await, ["1|t|t"]);
}

#[tokio::test]
async fn overdue_posting_is_replayed_and_answered_inside_the_dedupe_window() {
    let world = World::new().await;
    let ((mut shop, bank), wire, gate) = (world.shop_and_bank().await, world.wire().await, Gate::default());
    let link = Proxy::start(world.nats.port()).await.unwrap();
    shop.nats_url = format!("nats://127.0.0.1:{}", link.port());
    let _consumer = bank.consume(gate.clone()).await;
    let (producer, _relay) = shop.produce_with(shop.config().replay_after(Duration::from_secs(1))).await;
    producer.send(order("a", "x")).await.unwrap();
    shop.until("SELECT ack = 'ACKED_POSTING' FROM postack.outbox").await;
    gate.until_calls(1).await;
    link.cut();
    gate.open();
    bank.until("SELECT ack = 'ACKED_RESULT' FROM postack.inbox").await;
    wire.purge(RESULTS).await;
    link.heal();
    shop.assert_settled_once(&bank, 1).await;
    assert_eq!(shop.count("postack.outbox WHERE replays > 0 AND audit::TEXT LIKE '%overdue%'").await, 1);
}

#[tokio::test]
async fn replay_on_command_publishes_a_copy_that_the_broker_does_not_take_for_the_original() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    let (producer, _relay) = shop.produce().await;
    producer.send(order("a", "x")).await.unwrap();
    shop.until("SELECT ack = 'ACKED_POSTING' FROM postack.outbox").await;
    assert_eq!(shop.admin().await.act(Action::Replay, &Filter::all(), "by hand").await.unwrap(), 1);
    let copies = wire.until_envelopes(POSTINGS, 2).await;
    let (original, replay) = (&copies[0], &copies[1]);
    assert_eq!((&original["replays"], &replay["replays"]), (&json!(0), &json!(1)));
    assert_eq!(replay["status"], json!({"ack": "ACKED_POSTING", "processing": "PENDING"}));
    assert!(replay["last_datum"].as_str() > original["last_datum"].as_str());
    for field in ["id", "inception_datum", "digest", "payload_base64"] {
        assert_eq!(replay[field], original[field]);
    }
}

#[tokio::test]
async fn start_up_skips_a_posting_whose_last_replay_is_still_waiting() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    // Each start replays the posting of the start before, which shows that its sweep has run.
    for (start, copies) in [(0, 1), (1, 3), (2, 5), (3, 7)] {
        let (producer, relay) = shop.produce().await;
        producer.send(order(&format!("o{start}"), "x")).await.unwrap();
        wire.until_envelopes(POSTINGS, copies).await;
        relay.shutdown().await;
    }
    assert_eq!(shop.rows("SELECT replays FROM postack.outbox ORDER BY id").await, ["1", "1", "1", "0"]);
    assert_eq!(wire.envelopes(POSTINGS).await.len(), 7);
}
