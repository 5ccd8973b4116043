//! Requests that wait for a verdict.

use std::process::Command;

use postack_tests::prelude::*;
use tokio::net::TcpStream;

use crate::{
    api::{Answer, Api, Ask},
    connections,
};

/// Posts `count` postings, each on a connection that waits for its verdict.
async fn waiters(api: &Api, shop: &Party, count: usize) -> Vec<TcpStream> {
    let mut streams = Vec::new();
    for n in 0..count {
        let headers = format!("Idempotency-Key: w{n}\r\nPrefer: wait=300\r\nContent-Length: 0\r\n");
        streams.push(api.raw("POST /v1/postings?consumer=bank", &headers).await);
    }
    shop.until_count("postack.outbox", count).await;
    streams
}

/// If this process may open too few files, runs the current test in one that may open more, and returns true.
fn ran_with_more_files() -> bool {
    let limit = Command::new("sh").args(["-c", "ulimit -n"]).output().unwrap().stdout;
    if !String::from_utf8_lossy(&limit).trim().parse().is_ok_and(|limit: u64| limit < 4096) {
        return false;
    }
    let mut again = Command::new("sh");
    again.args(["-c", r#"ulimit -n 4096 && exec "$0" --exact "$1""#]).arg(std::env::current_exe().unwrap());
    let output = again.arg(std::thread::current().name().unwrap()).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"), "{output:#?}");
    true
}

#[tokio::test]
async fn two_thousand_waiters_share_a_few_connections_and_all_get_their_verdict() {
    if ran_with_more_files() {
        return;
    }
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let api = Api::start(&shop, &["producer"]).await;
    let streams = waiters(&api, &shop, 2000).await;
    let held = connections(&shop, "true").await;
    assert!(held <= 20, "{held} connections");
    api.get("/v1/postings/w0").ask().await.is(200);

    let _consumer = bank.spawn(&["consumer", "--handler", "echo", "--batch", "100"]).await;
    for (n, stream) in streams.into_iter().enumerate() {
        let message = Answer::read(stream).await.is(200);
        assert_eq!([&message["id"], &message["status"]["processing"]], [&json!(format!("w{n}")), &json!("OK")]);
    }
}

#[tokio::test]
async fn sigterm_answers_waiters_as_they_stand_and_exits_cleanly() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let mut api = Api::start(&shop, &["producer"]).await;
    let streams = waiters(&api, &shop, 20).await;
    assert_eq!(api.process.terminate().await.unwrap().code(), Some(0), "{}", api.process.log());
    for stream in streams {
        assert_eq!(Answer::read(stream).await.is(202)["status"]["processing"], "PENDING");
    }
}

#[tokio::test]
async fn a_waiter_hears_of_a_verdict_that_another_process_recorded() {
    let world = World::new().await;
    let Pair { shop, bank, relay: _relay, consumer: _consumer, .. } = world.pair().await;
    let api = Api::start(&shop, &["consumer", "--handler", "echo"]).await;
    assert_eq!(api.posting("a", "7").waiting().ask().await.is(200)["result"], 7);
    shop.assert_settled_once(&bank, 1).await;
}
