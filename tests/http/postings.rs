//! Posting and reading.

use postack_tests::prelude::*;

use crate::api::{Answer, Api, Ask};

async fn shop() -> (World, Party, Api) {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let api = Api::start(&shop, &["producer"]).await;
    (world, shop, api)
}

#[tokio::test]
async fn a_posting_is_pending_then_settled_and_its_id_has_one_effect() {
    let (world, shop, api) = shop().await;
    let first = api.posting("a", r#"{"sum":5}"#).ask().await;
    assert_eq!(first.is(202)["status"]["processing"], "PENDING");
    assert_eq!(first.header("location"), "/v1/postings/a");
    for prefer in ["wait=0.05", "wait=soon", "wait=-1", "wait=NaN", "respond-async"] {
        api.posting("a", r#"{"sum":5}"#).header("prefer", prefer).ask().await.is(202);
    }
    assert_eq!(api.get("/v1/postings/a").ask().await.is(200).get("result"), None);
    api.get("/v1/postings/b").waiting().ask().await.is(404);

    let bank = world.party("bank").await;
    let _consumer = bank.consume(apply).await;
    assert_eq!(api.get("/v1/postings/a").waiting().ask().await.is(200)["result"], json!({ "sum": 5 }));
    let trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let again = api.posting("a", r#"{"sum":5}"#).header("traceparent", trace).ask().await;
    assert_eq!(again.is(200)["status"]["processing"], "OK");
    api.posting("a", r#"{"sum":6}"#).ask().await.is(409);
    api.post("/v1/postings?consumer=other").header("idempotency-key", "a").body(r#"{"sum":5}"#).ask().await.is(409);

    let rejected = api.posting("b", "reject").header("prefer", "respond-async, Wait=\"9999\"").ask().await;
    assert_eq!(rejected.is(200)["status"]["processing"], "REJECTED");
    let unnamed = api.post("/v1/postings?consumer=bank").waiting().ask().await;
    assert_eq!(unnamed.is(200)["id"].as_str().unwrap().len(), 36);
    shop.assert_settled_once(&bank, 3).await;
}

#[tokio::test]
async fn payloads_metadata_and_options_arrive_as_they_were_sent() {
    let (world, shop, api) = shop().await;
    let bank = world.party("bank").await;
    let _consumer = bank.consume(apply).await;
    let bytes: Vec<u8> = (0..=255).collect();
    assert!(api.posting("bytes", &bytes).waiting().ask().await.is(200)["result_base64"].is_string());
    assert_eq!(bank.scalar::<Vec<u8>>("SELECT payload FROM effects").await, bytes);
    assert_eq!(shop.scalar::<Vec<u8>>("SELECT result FROM postack.outbox").await, bytes);
    assert_eq!(api.posting("short", [0, 255]).waiting().ask().await.is(200)["result_base64"], "AP8=");

    let message = (api.post("/v1/postings?consumer=bank&type=charge&key=a%20b&expires_at=2999-01-01T00:00:00Z"))
        .header("postack-metadata", r#"{"city":"Zürich","line":"a\nb"}"#.as_bytes())
        .header("content-type", "text/csv")
        .header("tracestate", "a=1")
        .header("tracestate", "b=2");
    let message = message.waiting().ask().await.is(200);
    let metadata = json!({ "city": "Zürich", "line": "a\nb", "content-type": "text/csv", "tracestate": "a=1,b=2" });
    assert_eq!([&message["type"], &message["key"], &message["metadata"]], [&json!("charge"), &json!("a b"), &metadata]);
    assert!(message["expires_at"].as_str().unwrap().starts_with("2999-01-01T00:00:00"));
    assert_eq!(bank.scalar::<i64>("SELECT count(*) FROM postack.inbox WHERE metadata->>'city' = 'Zürich'").await, 1);
    assert!(api.post("/v1/postings?consumer=bank&not_before=1h").ask().await.is(202)["not_before"].is_string());
}

#[tokio::test]
async fn any_id_is_found_again_at_its_location() {
    let (_world, _shop, api) = shop().await;
    for id in ["a/b", "a b", "50%", "%2F", "?x=1#y", "é🙂", "'; --", "<b>\"", ".", "..", "../x", &"x".repeat(200)] {
        let posted = api.posting(id, "1").ask().await;
        assert_eq!(posted.is(202)["id"], id);
        assert!(!posted.header("location").ends_with("/.") && !posted.header("location").ends_with("/.."));
        let read = Answer::read(api.raw(&format!("GET {}", posted.header("location")), "").await).await;
        assert_eq!(read.is(200)["id"], id);
    }
}

#[tokio::test]
async fn a_bad_request_is_refused_and_records_nothing() {
    let (_world, shop, api) = shop().await;
    for (query, cause) in [
        ("", "consumer"),
        ("consumer=", ""),
        ("consumer=Not.A.Name", ""),
        ("consumer=bank&consumer=other", "consumer"),
        ("consumer=bank&expires=1h", "expires"),
        ("consumer=bank&expires_at=soon", ""),
        ("consumer=bank&not_before=99999999999999d", ""),
        ("consumer=bank&type=%00", "type"),
        ("consumer=bank&key=", "key"),
    ] {
        let answer = api.post(&format!("/v1/postings?{query}")).ask().await;
        assert_eq!(answer.status, 400, "{query}: {answer:#?}");
        answer.refuses(400, cause);
    }
    for id in ["", "a\tb", &"x".repeat(201)] {
        api.posting(id, "1").ask().await.refuses(400, "id");
    }
    api.post("/v1/postings?consumer=bank").header("idempotency-key", &b"\xff"[..]).ask().await.refuses(400, "UTF-8");
    api.posting("a", "1").header("idempotency-key", "b").ask().await.refuses(400, "more than once");
    for metadata in ["[]", "{", r#"{"a":1}"#, r#"{"a":"\u0000"}"#] {
        api.posting("a", "1").header("postack-metadata", metadata).ask().await.refuses(400, "etadata");
    }
    for path in ["%00", "%ff", &"x".repeat(201)] {
        api.get(&format!("/v1/postings/{path}")).ask().await.is(400);
    }
    api.get("/v2/postings").ask().await.refuses(404, "/openapi.json");
    for size in [(512 << 10) + 1, 4 << 20] {
        api.posting("a", vec![0; size]).ask().await.refuses(413, "524288");
    }
    assert_eq!(shop.count("postack.outbox").await, 0);
    api.posting("a", vec![0; 512 << 10]).ask().await.is(202);
}

#[tokio::test]
async fn a_scheduled_posting_can_be_cancelled_and_a_published_one_cannot() {
    let (_world, shop, api) = shop().await;
    api.post("/v1/postings?consumer=bank&not_before=1h").header("idempotency-key", "later").ask().await.is(202);
    api.posting("now", "").ask().await.is(202);
    shop.until_count("postack.outbox WHERE ack = 'ACKED_POSTING'", 1).await;
    for _ in 0..2 {
        assert_eq!(api.post("/v1/postings/later/cancel").ask().await.is(200)["reason"], "cancelled");
    }
    api.post("/v1/postings/now/cancel").ask().await.refuses(409, "too late");
    api.post("/v1/postings/absent/cancel").ask().await.is(404);
}
