//! Who may ask.

use postack_tests::prelude::*;

use crate::{
    api::{Api, Ask},
    openapi::operations,
};

#[tokio::test]
async fn the_token_is_asked_for_everywhere_but_on_the_health_routes() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let api = Api::start(&shop, &["producer", "--token", "open-sesame", "--log-level", "debug"]).await;
    api.until_status("/readyz", 200).await;
    let document = api.get("/openapi.json").bearer_auth("open-sesame").ask().await.is(200);
    for (method, path, operation) in operations(&document) {
        let is_open = matches!(&*path, "/healthz" | "/readyz");
        assert_eq!(operation["security"] == json!([]), is_open, "{path}");
        let request = || api.request(method.clone(), &path);
        assert_eq!(request().ask().await.status == 401, !is_open, "{method} {path}");
        for wrong in ["Bearer", "Bearer open", "Bearer open-sesame2", "Basic open-sesame", "open-sesame"] {
            let answer = request().header("authorization", wrong).ask().await;
            assert_eq!(answer.status == 401 && answer.header("www-authenticate") == "Bearer", !is_open, "{answer:#?}");
        }
        assert_ne!(request().header("authorization", "bearer open-sesame").ask().await.status, 401, "{path}");
    }
    api.get("/healthz/more").ask().await.is(401);
    api.posting("a", "1").ask().await.is(401);
    let posting = || api.posting("a", "1").bearer_auth("open-sesame").header("host", "postack.example");
    posting().header("origin", "https://other.example").ask().await.is(403);
    assert_eq!(shop.count("postack.outbox").await, 0);
    posting().ask().await.is(202);
    assert!(!api.process.log().contains("sesame"));
}

#[tokio::test]
async fn an_address_other_than_loopback_is_refused_without_a_token() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    // The port is taken, so an attempt to bind it would fail with another message.
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("0.0.0.0:{}", taken.local_addr().unwrap().port());
    shop.run(&["producer", "--listen", &address]).await.fails_with("needs --token");
    shop.run(&["producer", "--listen", &address, "--token", ""]).await.fails_with("token");
    shop.run(&["producer", "--listen", &taken.local_addr().unwrap().to_string()]).await.fails_with("in use");
}

#[tokio::test]
async fn another_sites_page_is_refused() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let api = Api::start(&shop, &["producer"]).await;
    for (name, value) in [
        ("host", "other.example"),
        ("host", "localhost.other.example"),
        ("host", "127.0.0.1.other.example:80"),
        ("origin", "https://other.example"),
        ("origin", "http://127.0.0.1:1"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
    ] {
        api.posting("a", "1").header(name, value).ask().await.is(403);
        api.get("/v1/postings/a").header(name, value).ask().await.is(403);
    }
    assert_eq!(shop.count("postack.outbox").await, 0);
    let ours = format!("http://{}", api.address);
    for (name, value) in [("host", "localhost:80"), ("host", "[::1]:80"), ("origin", &ours)] {
        let answer = api.posting("a", "1").header(name, value).ask().await;
        answer.is(202);
        assert_eq!(answer.header("x-content-type-options"), "nosniff");
        assert_eq!(answer.header("access-control-allow-origin"), "");
    }
}
