//! NUL and invalid UTF-8, which PostgreSQL's `text` and `jsonb` refuse.

use postack_tests::prelude::*;

use crate::{DEAD, POSTINGS, RESULTS, assert_others_settled_once, order, orders};

/// The insides of JSON strings.
const TEXTS: [&[u8]; 4] = [br"a\u0000b", br"a\ud800b", b"a\xff\xfeb", b"a\0b"];

/// A frame of three envelopes, the second of which has `text` in its audit trail.
fn frame(by: &str, text: &[u8], mut envelopes: [Value; 3]) -> Vec<u8> {
    envelopes[1]["audit"] = json!([{"at": "2026-03-01T09:30:00Z", "by": by, "action": "noted", "detail": "HERE"}]);
    let body = json!(envelopes).to_string();
    let (head, tail) = body.split_once("HERE").unwrap();
    [head.as_bytes(), text, tail.as_bytes()].concat()
}

fn ids(n: usize) -> [String; 3] {
    ["good-before", "odd", "good-after"].map(|name| format!("{name}-{n}"))
}

/// Each odd envelope took effect or became an issue, its neighbours took effect, and all trails can be read.
async fn assert_neighbours_untouched(party: &Party, view: &str) {
    let settled = format!("postack.{view} WHERE processing = 'OK' AND jsonb_array_length(audit) > 0");
    party.until_count(&format!("{settled} AND id LIKE 'good%'"), 2 * TEXTS.len()).await;
    let odd = format!("(SELECT 1 FROM {settled} AND id LIKE 'odd%' UNION ALL SELECT 1 FROM postack.issues) AS odd");
    party.until_count(&odd, TEXTS.len()).await;
    assert_eq!(party.count(&format!("{settled} AND id = 'odd-0' AND audit::TEXT LIKE '%noted%'")).await, 1);
}

#[tokio::test]
async fn odd_payloads_travel_there_and_back_byte_for_byte() {
    let world = World::new().await;
    let pair = world.pair().await;
    let payloads = TEXTS.into_iter().flat_map(|text| [text.to_vec(), [b"\"", text, b"\""].concat()]);
    let payloads: Vec<_> = payloads.enumerate().map(|(n, payload)| (format!("odd-{n}"), payload)).collect();
    let odd = payloads.iter().map(|(id, payload)| order(id, payload));
    pair.producer.send_many(orders("a", 2).chain(odd).chain(orders("z", 2))).await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, payloads.len() + 4).await;
    for (id, payload) in payloads {
        assert_eq!(pair.shop.verdict(&pair.producer, &id).await, Verdict::ok(payload));
    }
}

#[tokio::test]
async fn nul_in_an_error_or_a_panic_is_stored_and_spares_the_batch() {
    async fn curse(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        let text = String::from_utf8_lossy(posting.payload());
        match posting.id().as_str() {
            "error" => Err(HandlerError::new(text)),
            "panic" => panic!("{text}"),
            _ => apply(tx, posting).await,
        }
    }
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _relay) = shop.produce().await;
    let _consumer = bank.consume_with(bank.config().batch(10).max_attempts(2), curse).await;
    let odd = ["error", "panic"].map(|id| order(id, b"head\0\xff\n\"tail"));
    producer.send_many(orders("a", 3).chain(odd).chain(orders("z", 3))).await.unwrap();
    let told = format!("SELECT id FROM {DEAD} AND last_error LIKE '%head%tail' AND audit::TEXT LIKE '%head%tail%'");
    bank.until_rows(&format!("{told} ORDER BY id"), &["error", "panic"]).await;
    assert_others_settled_once(&shop, &bank, 6).await;
}

#[tokio::test]
async fn odd_audit_entry_in_a_posting_spares_its_frame() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _consumer = bank.consume(apply).await;
    for (n, text) in TEXTS.into_iter().enumerate() {
        wire.publish(POSTINGS, frame("shop", text, ids(n).map(|id| posting("shop", "bank", &id)))).await;
    }
    wire.until_drained("POSTINGS").await;
    assert_neighbours_untouched(&bank, "inbox").await;
}

#[tokio::test]
async fn odd_audit_entry_in_a_result_spares_its_frame() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    let (producer, _relay) = shop.produce().await;
    for (n, text) in TEXTS.into_iter().enumerate() {
        producer.send_many(ids(n).map(|id| order(&id, "x"))).await.unwrap();
        wire.until_envelopes(POSTINGS, 3 * (n + 1)).await;
        wire.publish(RESULTS, frame("bank", text, ids(n).map(|id| result("shop", "bank", &id, "OK")))).await;
    }
    wire.until_drained("RESULTS").await;
    assert_neighbours_untouched(&shop, "outbox").await;
}
