//! The consumer records a posting, handles it in one transaction, and publishes the result.

use postack_tests::prelude::*;

use crate::{POSTINGS, RESULTS, order, orders, with};

#[tokio::test]
async fn posting_is_recorded_and_acked_before_its_writes_and_verdict_commit_together() {
    let world = World::new().await;
    let (bank, wire, gate) = (world.party("bank").await, world.wire().await, Gate::default());
    let _consumer = bank.consume(gate.clone()).await;
    wire.send(POSTINGS, &with(posting("shop", "bank", "a"), json!({"payload": 7, "digest": "d"}))).await;
    gate.until_calls(1).await;
    wire.until_drained("POSTINGS").await;
    let state = "SELECT producer, id, ack, processing, (SELECT count(*) FROM effects) FROM postack.inbox";
    assert_eq!(bank.rows(state).await, ["shop|a|ACKED_POSTING|PENDING|0"]);
    gate.open();
    bank.until_rows(state, &["shop|a|ACKED_RESULT|OK|1"]).await;
    let result = wire.envelopes(RESULTS).await.remove(0);
    assert_eq!(
        json!([result["header"], result["id"], result["status"]["processing"], result["payload"], result["digest"]]),
        json!([{"producer": "shop", "consumer": "bank"}, "a", "OK", 7, "d"])
    );
}

#[tokio::test]
async fn rejection_commits_the_handlers_writes() {
    let world = World::new().await;
    let pair = world.pair().await;
    pair.producer.send(order("a", "reject")).await.unwrap();
    assert_eq!(pair.shop.verdict(&pair.producer, "a").await, Verdict::rejected("reject"));
    assert_eq!(pair.bank.rows("SELECT id FROM effects").await, ["a"]);
}

#[tokio::test]
async fn error_panic_and_time_out_roll_back_and_are_retried() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _relay) = shop.produce().await;
    let _consumer = bank.consume_with(bank.config().handler_timeout(Duration::from_secs(1)), apply).await;
    producer.send_many([order("error", "fail 2"), order("panic", "panic 2"), order("slow", "hang 1")]).await.unwrap();
    shop.assert_settled_once(&bank, 3).await;
    assert_eq!(bank.rows("SELECT id, attempt FROM effects ORDER BY id").await, ["error|3", "panic|3", "slow|2"]);
    assert_eq!(bank.rows("SELECT attempts, last_error FROM postack.inbox ORDER BY id").await, ["3|", "3|", "2|"]);
}

#[tokio::test]
async fn failed_attempt_waits_for_its_back_off_while_others_go_on() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _relay) = shop.produce().await;
    let _consumer = bank.consume_with(bank.config().retry_base(Duration::from_secs(200)).concurrency(1), apply).await;
    producer.send(order("a", "fail")).await.unwrap();
    let waiting = "SELECT processing, delivery, attempts, last_error,
        next_retry_at - now() BETWEEN '60 seconds' AND '200 seconds' FROM postack.inbox WHERE id = 'a'";
    bank.until_rows(waiting, &["PENDING|FAILED|1|told to fail|t"]).await;
    producer.send_many(orders(5)).await.unwrap();
    bank.until_count("effects", 5).await;
    assert_eq!(bank.rows(waiting).await, ["PENDING|FAILED|1|told to fail|t"]);
}

#[tokio::test]
async fn swallowed_sql_error_stores_and_sends_no_verdict() {
    async fn swallow(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        write_effect(tx, posting).await?;
        let _ = tx.batch_execute("SELECT 1 / 0").await;
        Ok(Verdict::ok("all is well"))
    }
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _consumer = bank.consume(swallow).await;
    wire.send(POSTINGS, &posting("shop", "bank", "a")).await;
    bank.until("SELECT attempts >= 2 AND processing = 'PENDING' AND last_error IS NOT NULL FROM postack.inbox").await;
    assert_eq!(bank.count("effects").await, 0);
    assert!(wire.envelopes(RESULTS).await.iter().all(|result| result["status"]["processing"] == "PENDING"));
}

#[tokio::test]
async fn start_up_resumes_unhandled_postings() {
    let world = World::new().await;
    let ((shop, bank), wire, gate) = (world.shop_and_bank().await, world.wire().await, Gate::default());
    let ((producer, _relay), first) = (shop.produce().await, bank.consume(gate.clone()).await);
    producer.send_many(orders(20)).await.unwrap();
    gate.until_calls(1).await;
    wire.until_drained("POSTINGS").await;
    first.shutdown().await;
    assert_eq!((bank.count("postack.inbox WHERE processing = 'PENDING'").await, bank.count("effects").await), (20, 0));
    let _second = bank.consume(apply).await;
    shop.assert_settled_once(&bank, 20).await;
    assert_eq!(bank.rows("SELECT DISTINCT attempts, replays FROM postack.inbox").await, ["1|0"]);
}

#[tokio::test]
async fn start_up_publishes_unacked_results() {
    let mut world = World::new().await;
    let ((shop, bank), wire, gate) = (world.shop_and_bank().await, world.wire().await, Gate::default());
    let config = bank.config().server_timeout(Duration::from_secs(1));
    let ((producer, _relay), first) = (shop.produce().await, bank.consume_with(config, gate.clone()).await);
    producer.send(order("a", "x")).await.unwrap();
    gate.until_calls(1).await;
    wire.until_drained("POSTINGS").await;
    world.nats.stop().await.unwrap();
    gate.open();
    bank.until("SELECT processing = 'OK' FROM postack.inbox").await;
    first.shutdown().await;
    assert_eq!(bank.rows("SELECT ack FROM postack.inbox").await, ["ACKED_POSTING"]);
    world.nats.restart().await.unwrap();
    let _second = bank.consume(apply).await;
    shop.assert_settled_once(&bank, 1).await;
}
