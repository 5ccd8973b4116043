//! What travels, and what becomes of a body that is not an envelope.

use async_nats::jetstream::stream::{DiscardPolicy, RetentionPolicy, StorageType};
use postack_tests::prelude::*;

use crate::{POSTINGS, RESULTS, order, orders, with};

#[tokio::test]
async fn instances_create_the_streams_and_their_durables() {
    let world = World::new().await;
    let (_pair, wire) = (world.pair().await, world.wire().await);
    for (name, reader) in [("POSTINGS", "bank"), ("RESULTS", "shop")] {
        let stream = wire.stream(name).await;
        let config = &stream.cached_info().config;
        let expected = (StorageType::File, RetentionPolicy::WorkQueue, DiscardPolicy::New);
        assert_eq!((config.storage, config.retention, config.discard), expected);
        assert_eq!(stream.consumer_info(reader).await.unwrap().config.filter_subject, format!("{name}.{reader}.*"));
    }
}

#[tokio::test]
async fn published_posting_has_the_documented_fields() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    let (producer, _relay) = shop.produce().await;
    producer.send(order("a", r#"{"amount": 1200}"#).message_type("charge").metadata("tenant", "7")).await.unwrap();
    let envelope = wire.until_envelopes(POSTINGS, 1).await.remove(0);
    let at = envelope["inception_datum"].as_str().unwrap();
    assert_eq!((at.len(), &at[10..11], &at[26..]), (27, "T", "Z"));
    let expected = json!({
        "v": 1, "header": {"producer": "shop", "consumer": "bank"}, "id": "a", "type": "charge",
        "status": {"ack": "NACKED", "processing": "PENDING"}, "replays": 0, "inception_datum": at, "last_datum": at,
        "metadata": {"tenant": "7"}, "payload": {"amount": 1200},
        "digest": shop.scalar::<String>("SELECT digest FROM postack.outbox").await,
        "audit": [{"at": at, "by": "shop", "action": "recorded"}],
    });
    assert_eq!(envelope, expected);
}

#[tokio::test]
async fn payloads_travel_in_their_form_and_arrive_byte_for_byte() {
    let nested = |depth| ["[".repeat(depth), "]".repeat(depth)].concat().into_bytes();
    let cases: [(&str, Vec<u8>, Option<&str>); 10] = [
        ("json", br#"{"b": 1.0,  "a":"\u0000", "b":1e2}"#.into(), Some("payload")),
        ("null", b"null".into(), Some("payload")),
        ("deep", nested(64), Some("payload")),
        ("too-deep", nested(65), Some("payload_base64")),
        ("padded", b" 1".into(), Some("payload_base64")),
        ("two-texts", b"1 2".into(), Some("payload_base64")),
        ("text", b"hello".into(), Some("payload_base64")),
        ("not-utf8", b"\"\xff\"".into(), Some("payload_base64")),
        ("binary", (0..=255).collect(), Some("payload_base64")),
        ("empty", Vec::new(), None),
    ];
    let world = World::new().await;
    let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
    let (producer, _relay) = shop.produce().await;
    producer.send_many(cases.iter().map(|(id, payload, _)| order(id, payload.clone()))).await.unwrap();
    let envelopes = wire.until_envelopes(POSTINGS, cases.len()).await;
    let _consumer = bank.consume(apply).await;
    for (id, payload, form) in cases {
        let envelope = envelopes.iter().find(|envelope| envelope["id"] == id).unwrap();
        let forms: Vec<_> = ["payload", "payload_base64"].into_iter().filter(|it| envelope.get(it).is_some()).collect();
        assert_eq!(forms, Vec::from_iter(form), "{id}");
        assert_eq!(shop.verdict(&producer, id).await, Verdict::ok(payload), "{id}");
    }
}

#[tokio::test]
async fn plain_client_posts_with_the_least_and_with_more_than_is_known() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _consumer = bank.consume(apply).await;
    let more = json!({"payload_base64": "e30=", "inception_datum": "2026-03-01T11:30:00+02:00", "colour": ["red"]});
    wire.send(POSTINGS, &posting("shop", "bank", "least")).await;
    wire.send(POSTINGS, &with(posting("shop", "bank", "more"), more)).await;
    wire.send(POSTINGS, &with(posting("shop", "bank", "null"), json!({"payload": null}))).await;
    assert!(wire.until_envelopes(RESULTS, 3).await.iter().all(|result| result["status"]["processing"] == "OK"));
    let rows = "SELECT id, convert_from(payload, 'UTF8'), inception_datum = '2026-03-01T09:30:00Z'
                FROM postack.inbox ORDER BY id";
    assert_eq!(bank.rows(rows).await, ["least||f", "more|{}|t", "null|null|f"]);
}

#[tokio::test]
async fn frame_of_a_thousand_is_read_and_none_larger_is_written() {
    let world = World::new().await;
    let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
    let (producer, _relay) = shop.produce_with(shop.config().claim_size(2000)).await;
    producer.send_many(orders(1100)).await.unwrap();
    wire.until_envelopes(POSTINGS, 1100).await;
    let frames = wire.messages(POSTINGS).await;
    let size = |body| serde_json::from_slice::<Value>(body).unwrap().as_array().map_or(1, Vec::len);
    assert!(frames.len() < 20 && frames.iter().all(|frame| size(&frame.payload) <= 1000));

    let _consumer = bank.consume_with(bank.config().batch(100), apply).await;
    wire.send("POSTINGS.bank.depot", &(0..1000).map(|n| posting("depot", "bank", &n.to_string())).collect()).await;
    bank.until_count("effects WHERE producer = 'depot'", 1000).await;
    shop.assert_settled_once(&bank, 1100).await;
}

#[tokio::test]
async fn bad_body_is_kept_as_an_issue_with_its_bytes_and_acked() {
    let world = World::new().await;
    let (pair, wire) = (world.pair().await, world.wire().await);
    let good = || result("shop", "bank", "a", "OK");
    let text = |value: Value| value.to_string().into_bytes();
    let cases = [
        ("malformed", b"\xff\x00 not json".to_vec()),
        ("malformed", Vec::new()),
        ("malformed", b"[{\"header\":".to_vec()),
        ("malformed", text(json!({"id": "a"}))),
        ("malformed", text(with(good(), json!({"id": "a\u{0}"})))),
        ("malformed", text(with(good(), json!({"payload_base64": "!"})))),
        ("malformed", text(with(good(), json!({"last_datum": "yesterday"})))),
        ("unknown_version", text(with(good(), json!({"v": 2})))),
        ("wrong_subject", text(result("depot", "bank", "a", "OK"))),
        ("wrong_subject", text(result("shop", "depot", "a", "OK"))),
    ];
    for (party, stream, subject) in [(&pair.bank, "POSTINGS", POSTINGS), (&pair.shop, "RESULTS", RESULTS)] {
        for (_, body) in &cases {
            wire.publish(subject, body.clone()).await;
        }
        wire.until_drained(stream).await;
        let hex = |body: &[u8]| body.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let mut expected: Vec<_> = cases.iter().map(|(kind, body)| format!("{kind}|{subject}|{}", hex(body))).collect();
        let mut found = party.rows("SELECT kind, subject, encode(body, 'hex') FROM postack.issues").await;
        expected.sort();
        found.sort();
        assert_eq!(found, expected);
    }
    pair.producer.send(order("after", "x")).await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, 1).await;
}

#[tokio::test]
async fn bad_envelope_spoils_no_neighbour_in_its_frame() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _consumer = bank.consume(apply).await;
    let good = |id| posting("shop", "bank", id);
    let frame =
        json!([good("a"), 7, posting("depot", "bank", "x"), good("b"), with(good("y"), json!({"v": 9})), good("c")]);
    wire.send(POSTINGS, &frame).await;
    wire.until_drained("POSTINGS").await;
    bank.until_rows("SELECT id FROM effects ORDER BY id", &["a", "b", "c"]).await;
    let kinds = bank.rows("SELECT kind FROM postack.issues ORDER BY kind").await;
    assert_eq!(kinds, ["malformed", "unknown_version", "wrong_subject"]);
}

#[tokio::test]
async fn result_without_a_processing_status_is_an_issue() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    let (producer, _relay) = shop.produce().await;
    producer.send_many([order("a", "x"), order("b", "x")]).await.unwrap();
    wire.until_envelopes(POSTINGS, 2).await;
    wire.send(RESULTS, &json!([posting("shop", "bank", "a"), result("shop", "bank", "b", "OK")])).await;
    wire.until_drained("RESULTS").await;
    assert_eq!(shop.rows("SELECT processing FROM postack.outbox ORDER BY id").await, ["PENDING", "OK"]);
    assert_eq!(shop.rows("SELECT kind FROM postack.issues").await, ["malformed"]);
}
