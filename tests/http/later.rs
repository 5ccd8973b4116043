//! Deferring, answering and recalling over HTTP.

use postack::Scope;
use postack_tests::prelude::*;

use crate::{
    api::{Api, Ask},
    endpoint::Endpoint,
    openapi::assert_documented,
};

#[tokio::test]
async fn a_url_defers_by_a_header_and_is_answered_and_a_waiting_posting_is_recalled() {
    let (world, endpoint) = (World::new().await, Endpoint::start().await);
    let ((shop, bank), url) = (world.shop_and_bank().await, endpoint.url());
    bank.admin().await.pause(&Scope::all().message_type("paused")).await.unwrap();
    let consumer = ["consumer", "--handler", &url];
    let (at_shop, at_bank) = tokio::join!(Api::start(&shop, &["producer"]), Api::start(&bank, &consumer));
    let document = at_bank.get("/openapi.json").ask().await.is(200);
    shop.execute(
        "SELECT postack.post('bank', 'defer', 'a'), postack.post('bank', '202', 'b'), postack.post('bank', '', 'c', 'paused')",
    )
    .await;
    bank.until_rows("SELECT delivery FROM postack.inbox ORDER BY id", &["DEFERRED", "SENT", "PENDING"]).await;

    for (query, status) in [
        ("id=a", 400),
        ("id=z&ok=true", 404),
        ("id=c&ok=true", 425),
        ("id=a&ok=true", 200),
        ("id=a&ok=true", 200),
        ("id=a&ok=false", 409),
    ] {
        let answer = at_bank.post(&format!("/v1/answers?producer=shop&{query}")).body("[1]").ask().await;
        assert_documented(&document, &document["paths"]["/v1/answers"]["post"], &answer);
        answer.is(status);
    }
    assert!(at_shop.post("/v1/postings/c/recall").ask().await.is(200)["recall_asked_at"].is_string());
    let verdicts = "SELECT processing, reason, convert_from(result, 'UTF8') FROM postack.outbox ORDER BY id";
    shop.until_rows(verdicts, &["OK||[1]", "OK||", "REJECTED|recalled|"]).await;
    at_shop.post("/v1/postings/b/recall").ask().await.is(409);
}
