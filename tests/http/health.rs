//! Liveness and readiness.

use postack_testkit::Postgres;
use postack_tests::{database, prelude::*};

use crate::api::{Api, Ask};

#[tokio::test]
async fn an_instance_is_alive_throughout_and_ready_only_with_both_servers() {
    let (mut world, mut postgres) =
        (World::new().await, Postgres::builder().setting("fsync", "off").start().await.unwrap());
    let shop = Party::at("shop", &database::create_on(&postgres, "shop").await, &world.nats.url()).await;
    postgres.stop().await.unwrap();
    world.nats.stop().await.unwrap();
    let api = Api::listening(&shop, &["producer", "--server-timeout", "3s"]).await;
    let not_ready = async || {
        api.until_status("/readyz", 503).await;
        api.get("/healthz").ask().await.is(200);
    };
    let records = async |id| eventually(id, async || api.posting(id, "1").ask().await.status == 202).await;
    not_ready().await;
    api.posting("a", "1").ask().await.refuses(503, "database");

    postgres.restart().await.unwrap();
    records("before the broker is up").await;
    api.get("/readyz").ask().await.refuses(503, "broker");
    world.nats.restart().await.unwrap();
    api.until_status("/readyz", 200).await;

    world.nats.stop().await.unwrap();
    not_ready().await;
    records("while the broker is away").await;
    world.nats.restart().await.unwrap();
    api.until_status("/readyz", 200).await;

    postgres.stop().await.unwrap();
    not_ready().await;
    api.posting("a", "1").ask().await.refuses(503, "database");
    postgres.restart().await.unwrap();
    api.until_status("/readyz", 200).await;
    records("after both are back").await;
}

#[tokio::test]
async fn only_the_token_tells_why_an_instance_is_not_ready() {
    let mut world = World::new().await;
    let bank = world.party("bank").await;
    let api = Api::start(&bank, &["consumer", "--handler", "echo", "--token", "open-sesame"]).await;
    api.until_status("/readyz", 200).await;
    world.nats.stop().await.unwrap();
    api.until_status("/readyz", 503).await;
    api.get("/readyz").ask().await.refuses(503, "ask with the token");
    api.get("/readyz").bearer_auth("open-sesame").ask().await.refuses(503, "broker");
}
