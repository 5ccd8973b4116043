//! The routes for seeing and mending.

use postack_tests::prelude::*;
use reqwest::Method;

use crate::{
    api::{Answer, Api, Ask},
    openapi::assert_documented,
};

const DEAD: &str = "postack.inbox WHERE delivery = 'DEAD_LETTER'";

/// Asks, and checks the answer against the API's description.
async fn ask(api: &Api, method: Method, target: &str) -> Answer {
    let document = api.get("/openapi.json").ask().await.is(200);
    let parts = target.split('?').next().unwrap().split('/');
    let template: Vec<_> = parts.map(|part| if part.parse::<u64>().is_ok() { "{id}" } else { part }).collect();
    let operation = &document["paths"][template.join("/")][method.as_str().to_lowercase()];
    let answer = api.request(method, target).ask().await;
    assert_documented(&document, operation, &answer);
    answer
}

pub async fn get(api: &Api, target: &str) -> Answer {
    ask(api, Method::GET, target).await
}

pub async fn post(api: &Api, target: &str) -> Answer {
    ask(api, Method::POST, target).await
}

#[tokio::test]
async fn messages_are_listed_in_pages_shown_counted_replayed_and_cancelled() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (api, _consumer) = tokio::join!(Api::start(&shop, &["producer"]), bank.consume(apply));
    api.posting("a", "[1]").waiting().ask().await.is(200);
    api.posting("b", "reject").waiting().ask().await.is(200);

    let first = get(&api, "/v1/messages?limit=1").await.is(200);
    let cursor: String = first[0]["cursor"].as_str().unwrap().bytes().map(|byte| format!("%{byte:02x}")).collect();
    let rest = get(&api, &format!("/v1/messages?after={cursor}")).await.is(200);
    assert_eq!(json!([first[0]["id"], first[1], rest[0]["id"], rest[1]]), json!(["b", null, "a", null]));
    let message = get(&api, "/v1/message?id=a").await.is(200);
    assert_eq!([&message["payload_base64"], &message["result_base64"]], ["WzFd"; 2]);
    get(&api, "/v1/message?id=absent").await.is(404);
    get(&api, "/v1/message").await.refuses(400, "id is needed");
    get(&api, "/v1/messages?status=lost").await.refuses(400, "status");
    eventually("both verdicts are in the activity", async || {
        let activity = get(&api, "/v1/activity").await.is(200);
        activity.as_array().unwrap().iter().map(|it| it["settled"].as_u64().unwrap()).sum::<u64>() == 2
    })
    .await;

    assert_eq!(post(&api, "/v1/messages/replay?id=a").await.is(200)["count"], 1);
    shop.until_count("postack.outbox WHERE replays > 0", 1).await;
    api.post("/v1/postings?consumer=bank&type=later&not_before=1h").ask().await.is(202);
    assert_eq!(post(&api, "/v1/messages/cancel?type=later").await.is(200)["count"], 1);
    assert_eq!(shop.count("postack.outbox WHERE reason = 'cancelled'").await, 1);
}

#[tokio::test]
async fn an_action_needs_a_filter_and_our_own_site_and_touches_only_what_matches() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _relay) = shop.produce().await;
    let broken = bank.consume_with(bank.config().max_attempts(1), apply).await;
    producer.send_many(["a", "b"].map(|id| Posting::to("bank").id(id).payload("fail"))).await.unwrap();
    bank.until_count(DEAD, 2).await;
    broken.shutdown().await;
    let api = Api::start(&bank, &["consumer", "--handler", "echo"]).await;

    for action in ["replay", "redrive", "reject", "cancel"] {
        let path = format!("/v1/messages/{action}");
        post(&api, &path).await.refuses(400, "name the messages");
        post(&api, &format!("{path}?all=true&staus=ok")).await.refuses(400, "staus");
        post(&api, &format!("{path}?all=true&limit=1")).await.refuses(400, "no limit");
        for (name, value) in [("origin", "http://other.example"), ("sec-fetch-site", "cross-site")] {
            api.post(&format!("{path}?all=true")).header(name, value).ask().await.refuses(403, "another site");
        }
    }
    let counted = post(&api, "/v1/messages/reject?all=true&dry_run=true").await.is(200);
    assert_eq!(counted, json!({"count": 2, "dry_run": true}));
    assert_eq!(bank.count(DEAD).await, 2);

    assert_eq!(post(&api, "/v1/messages/reject?id=b&note=hopeless").await.is(200)["count"], 1);
    assert_eq!(post(&api, "/v1/messages/redrive?all=true").await.is(200)["count"], 1);
    assert_eq!(shop.verdict(&producer, "a").await, Verdict::ok("fail"));
    assert_eq!(shop.verdict(&producer, "b").await.reason(), Some(&Reason::Abandoned));
    assert!(get(&api, "/v1/message?id=b").await.is(200)["audit"].to_string().contains("hopeless"));
}

#[tokio::test]
async fn an_issue_is_listed_shown_with_its_bytes_and_resolved_but_not_from_another_site() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    let api = Api::start(&bank, &["consumer", "--handler", "echo"]).await;
    api.until_status("/readyz", 200).await;
    world.wire().await.publish("POSTINGS.bank.shop", [255]).await;
    bank.until_count("postack.issues", 1).await;

    let path = format!("/v1/issues/{}", get(&api, "/v1/issues").await.is(200)[0]["id"]);
    api.post(&format!("{path}/resolve")).header("sec-fetch-site", "cross-site").ask().await.is(403);
    let issue = get(&api, &path).await.is(200);
    assert_eq!(json!([issue["body_base64"], issue["resolved_at"]]), json!(["/w==", null]));
    post(&api, &format!("{path}/resolve?note=harmless")).await.is(200);
    assert_eq!(get(&api, "/v1/issues").await.is(200), json!([]));
    let all = get(&api, "/v1/issues?all=true").await.is(200);
    assert!(all[0]["resolution"].as_str().unwrap().contains("harmless"), "{all}");
    get(&api, "/v1/issues/0").await.is(404);
    post(&api, "/v1/issues/0/resolve").await.is(404);
}

#[tokio::test]
async fn an_action_on_an_id_that_two_producers_used_is_refused() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let api = Api::start(&bank, &["consumer", "--handler", "exec:false", "--max-attempts", "1"]).await;
    for producer in ["shop", "mall"] {
        wire.send(&format!("POSTINGS.bank.{producer}"), &posting(producer, "bank", "a")).await;
    }
    bank.until_count(DEAD, 2).await;

    post(&api, "/v1/messages/reject?id=a").await.refuses(409, "ambiguous");
    assert_eq!(post(&api, "/v1/messages/reject?id=a&peer=mall").await.is(200)["count"], 1);
    assert_eq!(bank.rows(&format!("SELECT producer FROM {DEAD}")).await, ["shop"]);
}
