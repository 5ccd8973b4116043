//! Reconciling over HTTP.

use postack_tests::prelude::*;

use crate::{
    api::{Api, Ask},
    openapi::assert_documented,
};

#[tokio::test]
async fn a_forgotten_posting_is_named_and_repaired() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (api, _consumer) = tokio::join!(Api::start(&shop, &["producer"]), bank.consume(apply));
    let document = api.get("/openapi.json").ask().await.is(200);
    shop.execute("SELECT postack.post('bank', '', 'a'), postack.post('bank', '', 'b')").await;
    shop.assert_settled_once(&bank, 2).await;
    bank.execute("DELETE FROM postack.received WHERE id = 'a'; DELETE FROM effects WHERE id = 'a'").await;

    api.post("/v1/reconcile?since=whenever").ask().await.is(400);
    for (query, outcome) in [("peer=bank", "differ"), ("since=1h&repair=true", "agree")] {
        let answer = api.post(&format!("/v1/reconcile?{query}")).ask().await;
        assert_documented(&document, &document["paths"]["/v1/reconcile"]["post"], &answer);
        let report = answer.is(200);
        assert_eq!((&report["outcome"], &report["differences"][0]["id"]), (&json!(outcome), &json!("a")));
    }
    shop.assert_settled_once(&bank, 2).await;
}
