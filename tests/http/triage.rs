//! Finding out what is wrong and mending it, with a token for each.

use postack_tests::prelude::*;
use reqwest::Method;

use crate::{
    api::{Api, Ask},
    openapi::operations,
    operator::{get, post},
};

#[tokio::test]
async fn a_forced_rejection_ends_what_its_dry_run_counted_and_no_more() {
    let world = World::new().await;
    let api = Api::start(&world.party("shop").await, &["producer"]).await;
    api.posting("order-1", "1").ask().await.is(202);
    let code = async || get(&api, "/v1/message?id=order-1").await.is(200)["waiting"]["code"].clone();
    eventually("nobody is seen to read", async || code().await == "no_consumer").await;

    let reject = "/v1/messages/reject?force=true&id_prefix=order";
    let counted = post(&api, &format!("{reject}&dry_run=true&remember=true")).await.is(200);
    api.posting("order-2", "1").ask().await.is(202);
    assert_eq!(post(&api, &format!("{reject}&counted={}", counted["counted"])).await.is(200)["count"], 1);
    assert_eq!(get(&api, "/v1/messages?status=pending").await.is(200)[0]["id"], "order-2");

    post(&api, "/v1/messages/reject?force=true&id_prefix=").await.refuses(400, "name the messages");
    post(&api, "/v1/messages/redrive?force=true&all=true").await.refuses(400, "only reject");
}

#[tokio::test]
async fn failures_are_grouped_and_chosen_by_their_cause() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let consumer = bank.consume_with(bank.config().max_attempts(1), apply);
    let (api, _consumer) = tokio::join!(Api::start(&shop, &["producer"]), consumer);
    for (id, payload) in [("a", "fail"), ("b", "fail"), ("c", "fine")] {
        api.posting(id, payload).ask().await.is(202);
    }
    let first = async || get(&api, "/v1/failures").await.is(200)[0].clone();
    eventually("both are known", async || first().await["at_consumer"] == 2).await;
    let listed = get(&api, &format!("/v1/messages?failure={}", first().await["id"].as_str().unwrap())).await.is(200);
    assert_eq!(listed.as_array().unwrap().len(), 2);
}

#[tokio::test]
async fn the_read_token_reads_everything_and_changes_nothing() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let api = Api::start(&shop, &["producer", "--token", "open-sesame", "--read-token", "just-looking"]).await;
    let document = api.get("/openapi.json").bearer_auth("just-looking").ask().await.is(200);
    for (method, path, _) in operations(&document) {
        let status = api.request(method.clone(), &path).bearer_auth("just-looking").ask().await.status;
        assert!(status != 401 && (status == 403) == (method != Method::GET), "{method} {path}: {status}");
    }
    for (token, read_only) in [("open-sesame", false), ("just-looking", true)] {
        assert_eq!(api.get("/v1/access").bearer_auth(token).ask().await.is(200)["read_only"], read_only);
    }
    assert!(!api.process.log().contains("just-looking"));
    shop.run(&["producer", "--listen", "127.0.0.1:0", "--read-token", "alone"]).await.fails_with("--token");
}
