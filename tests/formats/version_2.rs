//! What version 2 added: deferrals, recalls, pauses, limits, forced rejections and notes.

use base64::{Engine, prelude::BASE64_STANDARD};
use postack_tests::prelude::*;

use crate::{
    fixture,
    stored::restored,
    wire::{POSTINGS, RESULTS, sample},
};

#[tokio::test]
async fn unfinished_work_finishes_exactly_once_and_what_was_held_stays_held() {
    let (_world, shop, bank) = restored("v2").await;
    let _running = tokio::join!(shop.produce(), bank.consume(apply));
    let pending = "SELECT id FROM postack.outbox WHERE processing = 'PENDING' ORDER BY id";
    shop.until_rows(pending, &["dead", "deferred", "paused", "scheduled"]).await;
    let status = bank.run(&["status", "--json"]).await.json();
    assert_eq!([&status["pauses"][0]["type"], &status["limits"][0]["at_once"]], [&json!("paused"), &json!(2)]);

    bank.run(&["resume", "--type", "paused"]).await.ok();
    bank.execute("SELECT postack.answer('shop', 'deferred', true, 'at last')").await;
    shop.until_rows(pending, &["dead", "scheduled"]).await;
    let effects = "SELECT string_agg(id, ' ' ORDER BY id) FROM effects";
    assert_eq!(bank.rows(effects).await, ["failed key-a key-b key-c paused published received unpublished"]);
    assert_eq!(bank.rows("SELECT id FROM effects WHERE id LIKE 'key-%' ORDER BY n").await, ["key-c", "key-b", "key-a"]);
    assert_eq!((shop.count("postack.issues").await, bank.count("postack.issues").await), (0, 2));
}

#[tokio::test]
async fn a_recall_and_a_deferral_on_the_wire_are_understood() {
    let world = World::new().await;
    let ((shop, bank), wire) = tokio::join!(world.shop_and_bank(), world.wire());
    let consumer = bank.consume(apply).await;
    wire.publish(POSTINGS, sample("v2", "posting-recall")).await;
    bank.until_rows("SELECT id, reason FROM postack.inbox WHERE ack = 'ACKED_RESULT'", &["recalled|recalled"]).await;
    consumer.shutdown().await;
    wire.purge(RESULTS).await;

    shop.admin().await;
    shop.execute("SELECT postack.post('bank', '{}', id, type => id) FROM unnest(ARRAY['deferred', 'recalled']) id")
        .await;
    let _running = shop.produce().await;
    shop.until_count("postack.outbox WHERE ack = 'ACKED_POSTING'", 2).await;
    for name in ["result-deferred", "result-recalled"] {
        wire.publish(RESULTS, sample("v2", name)).await;
    }
    let states = "SELECT id, deferred_at IS NOT NULL, reason FROM postack.outbox ORDER BY id";
    shop.until_rows(states, &["deferred|t|", "recalled|f|recalled"]).await;
}

/// The sums must stay the same, or peers of two releases would disagree on every posting.
#[tokio::test]
async fn a_question_gets_the_reply_that_it_got() {
    let (world, _shop, bank) = restored("v2").await;
    let (_consumer, wire) = tokio::join!(bank.consume(apply), world.wire());
    let notes = fixture("v2", "wire/notes.jsonl");
    let note = |kind: &str| notes.lines().find(|line| line.contains(kind)).expect("a note");
    let mut headers = async_nats::HeaderMap::new();
    headers.insert("Postack-Note", BASE64_STANDARD.encode(note("question")).as_str());
    wire.jetstream.publish_with_headers(POSTINGS, headers, "[]".into()).await.unwrap().await.unwrap();

    let reply = BASE64_STANDARD.encode(note("reply"));
    eventually("the recorded reply", async || {
        let messages = wire.messages(RESULTS).await;
        messages.iter().any(|it| it.headers.get("Postack-Note").is_some_and(|note| note.as_str() == reply))
    })
    .await;
}
