//! The producer stores results, tells those who wait, and runs its result handler.

use postack_tests::prelude::*;

use crate::{POSTINGS, RESULTS, order, orders, with};

const STATE: &str = "SELECT ack, processing, convert_from(result, 'UTF8') FROM postack.outbox";
const ISSUES: &str = "SELECT kind, subject FROM postack.issues ORDER BY id";

/// A shop whose posting `a` is in the broker, with the test in the bank's place.
async fn awaiting(world: &World, config: impl FnOnce(Config) -> Config) -> (Party, Wire, Instance) {
    let shop = world.party("shop").await;
    let (producer, relay) = shop.produce_with(config(shop.config())).await;
    producer.send(order("a", "x")).await.unwrap();
    shop.until_rows(STATE, &["ACKED_POSTING|PENDING|"]).await;
    (shop, world.wire().await, relay)
}

fn answer(processing: &str, fields: Value) -> Value {
    with(result("shop", "bank", "a", processing), fields)
}

#[tokio::test]
async fn result_is_stored_once_and_acked_however_often_it_comes() {
    let world = World::new().await;
    let (shop, wire, _relay) = awaiting(&world, |config| config).await;
    let ok = answer("OK", json!({"payload": 7}));
    wire.send(RESULTS, &json!([ok, ok])).await;
    wire.until_drained("RESULTS").await;
    assert_eq!(shop.rows(STATE).await, ["ACKED_RESULT|OK|7"]);
    let settled_at = shop.rows("SELECT settled_at FROM postack.outbox").await;
    wire.send(RESULTS, &ok).await;
    wire.until_drained("RESULTS").await;
    assert_eq!(shop.rows("SELECT settled_at FROM postack.outbox").await, settled_at);
    assert_eq!(shop.count("postack.issues").await, 0);
}

#[tokio::test]
async fn result_that_does_not_belong_raises_an_issue_and_changes_nothing() {
    let world = World::new().await;
    let (shop, wire, _relay) = awaiting(&world, |config| config).await;
    let before = shop.rows("SELECT * FROM postack.outbox").await;
    for (subject, stray) in [
        (RESULTS, result("shop", "bank", "unheard-of", "OK")),
        ("RESULTS.shop.depot", result("shop", "depot", "a", "OK")),
        (RESULTS, answer("OK", json!({"digest": "other"}))),
    ] {
        wire.send(subject, &stray).await;
        wire.until_drained("RESULTS").await;
    }
    let expected =
        ["unknown_posting|RESULTS.shop.bank", "wrong_consumer|RESULTS.shop.depot", "digest_mismatch|RESULTS.shop.bank"];
    assert_eq!(shop.rows(ISSUES).await, expected);
    assert_eq!(shop.rows("SELECT * FROM postack.outbox").await, before);
}

#[tokio::test]
async fn result_at_odds_with_the_stored_verdict_raises_an_issue() {
    let world = World::new().await;
    let (shop, wire, _relay) = awaiting(&world, |config| config).await;
    wire.send(RESULTS, &json!([answer("OK", json!({"payload": 1})), answer("REJECTED", json!({"payload": 2}))])).await;
    wire.until_drained("RESULTS").await;
    assert_eq!(shop.rows(ISSUES).await, ["verdict_conflict|RESULTS.shop.bank"]);
    assert_eq!(shop.rows(STATE).await, ["ACKED_RESULT|OK|1"]);
}

#[tokio::test]
async fn pending_result_only_adds_to_the_audit_whether_early_or_late() {
    let world = World::new().await;
    let (shop, wire, _relay) = awaiting(&world, |config| config.replay_after(Duration::from_millis(200))).await;
    let pending =
        |action| answer("PENDING", json!({"audit": [{"at": "2026-03-01T09:30:00Z", "by": "bank", "action": action}]}));
    wire.send(RESULTS, &pending("early")).await;
    wire.until_drained("RESULTS").await;
    assert_eq!(shop.rows(STATE).await, ["ACKED_POSTING|PENDING|"]);
    let replays: i64 = shop.scalar("SELECT replays FROM postack.outbox").await;
    shop.until(&format!("SELECT replays > {replays} FROM postack.outbox")).await;

    wire.send(RESULTS, &answer("OK", json!({}))).await;
    wire.send(RESULTS, &pending("late")).await;
    wire.until_drained("RESULTS").await;
    assert_eq!(shop.rows(STATE).await, ["ACKED_RESULT|OK|"]);
    assert_eq!(shop.count(r#"postack.outbox WHERE audit @> '[{"action": "early"}, {"action": "late"}]'"#).await, 1);
    assert_eq!(shop.count("postack.issues").await, 0);
}

#[tokio::test]
async fn rejection_keeps_a_reason_that_this_version_does_not_know() {
    let world = World::new().await;
    let (shop, wire, _relay) = awaiting(&world, |config| config).await;
    let digest = wire.envelopes(POSTINGS).await[0]["digest"].clone();
    wire.send(RESULTS, &answer("REJECTED", json!({"reason": "over_quota", "digest": digest}))).await;
    let verdict = shop.verdict(&shop.producer().await, "a").await;
    assert_eq!((verdict.is_ok(), verdict.reason().unwrap().as_str()), (false, "over_quota"));
}

#[tokio::test]
async fn verdict_is_awaited_by_a_producer_that_runs_no_instance() {
    let world = World::new().await;
    let pair = world.pair().await;
    let bystander = pair.shop.producer().await;
    let receipt = bystander.send(order("a", "x")).await.unwrap();
    let both = async { tokio::join!(bystander.verdict(&receipt), bystander.verdict(&receipt)) };
    let (first, second) = within("two waiters", both).await;
    assert_eq!([first.unwrap(), second.unwrap()], [Verdict::ok("x"), Verdict::ok("x")]);
}

#[tokio::test]
async fn verdict_is_awaited_by_its_id_after_a_restart() {
    let world = World::new().await;
    let (shop, _wire, relay) = awaiting(&world, |config| config).await;
    relay.shutdown().await;
    let bank = world.party("bank").await;
    let _consumer = bank.consume(apply).await;
    bank.until("SELECT ack = 'ACKED_RESULT' FROM postack.inbox").await;
    let (producer, _relay) = shop.produce().await;
    assert_eq!(shop.verdict(&producer, "a").await, Verdict::ok("x"));
    shop.assert_settled_once(&bank, 1).await;
}

#[tokio::test]
async fn result_handler_commits_once_per_verdict_through_failures_and_duplicates() {
    async fn fail_at_first(tx: &Transaction<'_>, result: &Message) -> Result<(), HandlerError> {
        apply_result(tx, result).await?;
        if result.id().as_str() == "no" && result.attempt() < 3 { Err(HandlerError::new("not yet")) } else { Ok(()) }
    }
    let world = World::new().await;
    let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
    let (producer, _consumer) = (shop.producer().await, bank.consume(apply).await);
    let relay = shop.ready(producer.start_with(fail_at_first).await).await;
    producer.send_many([order("yes", "1"), order("no", "reject")]).await.unwrap();
    shop.until_count("postack.outbox WHERE result_handler = 'DONE'", 2).await;
    wire.send(RESULTS, &with(result("shop", "bank", "yes", "OK"), json!({"payload": 1}))).await;
    wire.until_drained("RESULTS").await;
    assert_eq!(shop.count("postack.outbox WHERE result_handler = 'DONE'").await, 2);
    relay.shutdown().await;
    let effects = "SELECT kind, id, consumer, convert_from(payload, 'UTF8'), attempt FROM effects ORDER BY id";
    assert_eq!(shop.rows(effects).await, ["result|no|bank|reject|3", "result|yes|bank|1|1"]);
}

#[tokio::test]
async fn verdicts_stored_by_an_instance_without_the_result_handler_wait_for_one_with_it() {
    let world = World::new().await;
    let pair = world.pair().await;
    pair.producer.start_with(apply_result).await.unwrap().shutdown().await;
    pair.producer.send_many(orders(5)).await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, 5).await;
    assert_eq!(pair.shop.count("postack.outbox WHERE result_handler = 'PENDING'").await, 5);
    let _handling = pair.producer.start_with(apply_result).await.unwrap();
    pair.shop.until_count("postack.outbox WHERE result_handler = 'DONE'", 5).await;
    assert_eq!(pair.shop.count("effects").await, 5);
}
