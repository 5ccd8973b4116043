//! Today's instances and the envelopes that releases sent.

use postack_tests::prelude::*;

use crate::{VERSIONS, fixture};

pub const POSTINGS: &str = "POSTINGS.bank.shop";
pub const RESULTS: &str = "RESULTS.shop.bank";

/// The postings that the samples are about.
const POST: &str = r#"
    SELECT postack.post('bank', '{"amount": 1200}', id => 'ok', type => 'charge', key => 'account-7',
        metadata => '{"note":"Grüße"}', not_before => '2020-01-01Z', expires_at => '2999-01-01Z');
    SELECT postack.post('bank', '\x00ff80'::bytea, id => 'binary');
    SELECT postack.post('bank', '"no funds"', id => 'rejected');
    SELECT postack.post('bank', '{}', id => 'expired', expires_at => '2020-01-01Z');
    SELECT postack.post('bank', '{"amount":1}', id => 'pruned');
    SELECT postack.post('bank', '{}', id => 'dead');
    SELECT postack.post('bank', '', id => 'minimal')"#;

pub fn sample(version: &str, name: &str) -> String {
    fixture(version, &format!("wire/{name}.json"))
}

/// The envelope of a sample, and today's with the same id.
fn then_and_now(version: &str, name: &str, today: &[Value]) -> (Value, Value) {
    let body: Value = serde_json::from_str(&sample(version, name)).expect("JSON");
    let then = body.get(0).unwrap_or(&body).clone();
    let now = today.iter().find(|it| it["id"] == then["id"]).expect("an envelope with the sample's id").clone();
    (then, now)
}

/// Checks that `now` has each field of `then`, with the same value unless that tells of one run.
fn assert_keeps(then: &Value, now: &Value) {
    for (field, value) in then.as_object().expect("an object") {
        match field.as_str() {
            "at" | "inception_datum" | "last_datum" => assert!(now[field].is_string(), "{field} in {now}"),
            "header" | "status" => assert_keeps(value, &now[field]),
            "audit" => assert_keeps(&value[0], &now[field][0]),
            _ => assert_eq!(now.get(field), Some(value), "{field} in {now}"),
        }
    }
}

#[tokio::test]
async fn old_postings_are_stored_as_they_were_sent() {
    for version in VERSIONS {
        let world = World::new().await;
        let (bank, wire) = tokio::join!(world.party("bank"), world.wire());
        let _consumer = bank.consume(apply).await;
        for name in ["posting-full", "posting-base64", "posting-frame", "posting-minimal"] {
            wire.publish(POSTINGS, sample(version, name)).await;
        }
        bank.until_rows(
            "SELECT id, processing, encode(payload, 'escape') FROM postack.inbox ORDER BY id",
            &[r"binary|OK|\000\377\200", "failed|OK|2", "minimal|OK|", r#"ok|OK|{"amount": 1200}"#, "unanswered|OK|1"],
        )
        .await;
        let fields = "SELECT producer, type, key, metadata ->> 'note', not_before = '2020-01-01Z',
        expires_at = '2999-01-01Z', audit @> '[{\"action\":\"recorded\"}]' FROM postack.inbox WHERE id = 'ok'";
        assert_eq!(bank.rows(fields).await, ["shop|charge|account-7|Grüße|t|t|t"]);
        assert_eq!((bank.count("effects").await, bank.count("postack.issues").await), (5, 0));
    }
}

#[tokio::test]
async fn old_results_settle_todays_postings() {
    for version in VERSIONS {
        let world = World::new().await;
        let (shop, wire) = tokio::join!(world.party("shop"), world.wire());
        let _running = shop.produce().await;
        shop.execute(POST).await;
        wire.until_envelopes(POSTINGS, 7).await;
        for name in ["ok", "base64", "rejected", "reason", "pending", "pruned", "minimal"] {
            wire.publish(RESULTS, sample(version, &format!("result-{name}"))).await;
        }
        shop.until_rows(
            "SELECT id, processing, reason, result_pruned, encode(result, 'escape') FROM postack.outbox ORDER BY id",
            &[
                r"binary|OK||f|\000\377\200",
                "dead|PENDING||f|",
                "expired|REJECTED|expired|f|",
                "minimal|OK||f|",
                r#"ok|OK||f|{"amount": 1200}"#,
                "pruned|OK||t|",
                r#"rejected|REJECTED||f|"no funds""#,
            ],
        )
        .await;
        shop.until(r#"SELECT audit @> '[{"action":"omitted"}]' FROM postack.outbox WHERE id = 'dead'"#).await;
        assert_eq!(shop.count("postack.issues").await, 0);
    }
}

#[tokio::test]
async fn todays_envelopes_have_every_field_of_the_old_ones() {
    for version in VERSIONS {
        let world = World::new().await;
        let ((shop, bank), wire) = tokio::join!(world.shop_and_bank(), world.wire());
        let (_producer, relay) = shop.produce().await;
        shop.execute(POST).await;
        let postings = wire.until_envelopes(POSTINGS, 7).await;
        for name in ["posting-full", "posting-base64"] {
            let (then, now) = then_and_now(version, name, &postings);
            assert_keeps(&then, &now);
        }

        // With no producer, the results stay in the broker.
        relay.shutdown().await;
        let _consumer = bank.consume(apply).await;
        bank.until_count("postack.inbox WHERE ack = 'ACKED_RESULT'", 7).await;
        let results = wire.until_envelopes(RESULTS, 7).await;
        for name in ["result-ok", "result-base64", "result-reason"] {
            let (then, now) = then_and_now(version, name, &results);
            assert_keeps(&then, &now);
        }
    }
}
