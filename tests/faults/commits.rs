//! The connection drops during COMMIT, so that only the database knows the outcome.

use postack_testkit::Proxy;
use postack_tests::prelude::*;

use crate::{order, orders, proxied};

const COMMIT: &[u8] = b"COMMIT\0";

/// Returns how often the handler was called.
async fn cut_handlers_commit(cut: fn(&Proxy, &[u8])) -> usize {
    let world = World::new().await;
    let ((shop, mut bank), gate) = (world.shop_and_bank().await, Gate::default());
    let (proxy, url) = proxied(&bank).await;
    let direct = std::mem::replace(&mut bank.url, url);
    // No lease runs out, and one failed attempt would make a dead letter.
    let config = bank.config().lease(Duration::from_secs(3600)).max_attempts(1);
    bank.url = direct;
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume_with(config, gate.clone()));
    producer.send(order("a", "x")).await.unwrap();
    gate.until_calls(1).await;
    cut(&proxy, COMMIT);
    gate.open();
    shop.assert_settled_once(&bank, 1).await;
    assert!(!proxy.is_armed());
    gate.calls()
}

async fn cut_send_many(cut: fn(&Proxy, &[u8])) {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (proxy, url) = proxied(&shop).await;
    let producer = Producer::connect(Config::new("shop", url)).await.unwrap();
    cut(&proxy, COMMIT);
    // With no ids of the caller's, only postack can know a second try for what it is.
    let unnamed = (0..3).map(|_| Posting::to("bank").payload("x"));
    let receipts = producer.send_many(orders("a", 2).chain(unnamed)).await.unwrap();
    assert!(!proxy.is_armed());
    let mut ids: Vec<_> = receipts.iter().map(|receipt| receipt.id().as_str()).collect();
    ids.sort_unstable();
    assert_eq!(shop.rows("SELECT id FROM postack.outbox ORDER BY id").await, ids);
    let _instances = tokio::join!(shop.produce(), bank.consume(apply));
    shop.assert_settled_once(&bank, 5).await;
}

#[tokio::test]
async fn handler_whose_commit_never_arrived_runs_again() {
    assert_eq!(cut_handlers_commit(Proxy::cut_before).await, 2);
}

#[tokio::test]
async fn handler_whose_commit_went_unanswered_does_not_run_again() {
    assert_eq!(cut_handlers_commit(Proxy::cut_after).await, 1);
}

#[tokio::test]
async fn send_many_whose_commit_never_arrived_records_each_posting_once() {
    cut_send_many(Proxy::cut_before).await;
}

#[tokio::test]
async fn send_many_whose_commit_went_unanswered_records_each_posting_once() {
    cut_send_many(Proxy::cut_after).await;
}
