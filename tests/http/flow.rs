//! Pauses and limits over HTTP, and in the metrics.

use postack_tests::prelude::*;

use crate::{
    api::{Api, Ask},
    openapi::assert_documented,
};

#[tokio::test]
async fn pauses_and_limits_are_set_shown_and_ended() {
    let world = World::new().await;
    let api = Api::start(&world.party("bank").await, &["consumer", "--handler", "echo"]).await;
    let document = api.get("/openapi.json").ask().await.is(200);
    let post = async |target: &str| {
        let answer = api.post(target).ask().await;
        assert_documented(&document, &document["paths"][target.split('?').next().unwrap()]["post"], &answer);
        answer
    };
    assert_eq!(post("/v1/pause?side=inbox&type=say%20%22no%22").await.is(200)["count"], 1);
    assert_eq!(post("/v1/limits?peer=shop&at_once=3&rate=30/m").await.is(200)[0]["rate"], "30/m");
    for wrong in ["/v1/limits", "/v1/limits?at_once=-1", "/v1/limits?rate=0/s", "/v1/pause?typ=a", "/v1/resume?type="] {
        post(wrong).await.is(400);
    }
    api.post("/v1/pause").body(r#"{"type":"a"}"#).ask().await.is(400);
    let status = api.get("/v1/status").ask().await;
    assert_documented(&document, &document["paths"]["/v1/status"]["get"], &status);
    assert_eq!(status.json["pauses"], api.get("/v1/pauses").ask().await.is(200));
    assert_eq!(status.json["limits"], api.get("/v1/limits").ask().await.is(200));
    let metrics = api.get("/metrics").ask().await.text;
    for series in [
        r#"postack_pauses{participant="bank"} 1"#,
        r#"postack_paused_since_seconds{participant="bank",side="inbox",peer="",type="say \"no\""} 1"#,
        r#"postack_limit_at_once{participant="bank",side="inbox",peer="shop",type=""} 3"#,
        r#"postack_limit_per_second{participant="bank",side="inbox",peer="shop",type=""} 0.5"#,
    ] {
        assert!(metrics.contains(series), "{series} is not in {metrics}");
    }
    assert_eq!(post("/v1/resume").await.is(200), json!({"count": 1, "pauses": []}));
    assert_eq!(post("/v1/limits/clear?peer=shop").await.is(200), json!({"count": 1, "limits": []}));
}
