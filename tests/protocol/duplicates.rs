//! A duplicate never runs the handler again.

use postack_tests::prelude::*;

use crate::{POSTINGS, RESULTS, order, with};

fn copy(fields: Value) -> Value {
    with(with(posting("shop", "bank", "a"), json!({"payload": 1})), fields)
}

#[tokio::test]
async fn duplicate_of_a_settled_posting_gets_the_stored_result_again() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _consumer = bank.consume(apply).await;
    for (count, replays) in [(1, 0), (2, 0), (3, 0), (4, 1)] {
        wire.send(POSTINGS, &copy(json!({"replays": replays}))).await;
        let result = wire.until_envelopes(RESULTS, count).await.pop().unwrap();
        assert_eq!((&result["status"]["processing"], &result["payload"]), (&json!("OK"), &json!(1)));
    }
    assert_eq!(bank.count("effects").await, 1);
}

#[tokio::test]
async fn replay_of_an_unsettled_posting_is_answered_pending_with_the_audit() {
    async fn refuse(_: &Transaction<'_>, _: &Message) -> Result<Verdict, HandlerError> {
        Err(HandlerError::new("the ledger is closed"))
    }
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _consumer = bank.consume_with(bank.config().retry_base(Duration::from_secs(200)), refuse).await;
    wire.send(POSTINGS, &copy(json!({}))).await;
    bank.until("SELECT delivery = 'FAILED' FROM postack.inbox").await;
    wire.send(POSTINGS, &copy(json!({"replays": 1}))).await;
    let result = wire.until_envelopes(RESULTS, 1).await.remove(0);
    assert_eq!(result["status"]["processing"], "PENDING");
    assert!(result["audit"].to_string().contains("the ledger is closed"), "{result}");
    let state = "SELECT ack, processing, attempts, replays FROM postack.inbox";
    assert_eq!(bank.rows(state).await, ["ACKED_POSTING|PENDING|1|1"]);
}

#[tokio::test]
async fn replay_is_answered_while_the_handler_is_running() {
    let world = World::new().await;
    let (bank, wire, gate) = (world.party("bank").await, world.wire().await, Gate::default());
    without_restarts(&bank).await;
    let _consumer = bank.consume(gate.clone()).await;
    wire.send(POSTINGS, &copy(json!({}))).await;
    gate.until_calls(1).await;
    wire.send(POSTINGS, &copy(json!({"replays": 1}))).await;
    assert_eq!(wire.until_envelopes(RESULTS, 1).await[0]["status"]["processing"], "PENDING");
    gate.open();
    assert_eq!(wire.until_envelopes(RESULTS, 2).await[1]["status"]["processing"], "OK");
    assert_eq!((gate.calls(), bank.count("effects").await), (1, 1));
}

#[tokio::test]
async fn same_id_with_other_content_is_rejected_and_leaves_the_first_alone_on_both_sides() {
    let world = World::new().await;
    let (pair, wire) = (world.pair().await, world.wire().await);
    pair.producer.send(order("a", "1")).await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, 1).await;
    let before = pair.bank.rows("SELECT * FROM postack.inbox").await;
    wire.send(POSTINGS, &copy(json!({"payload": 2}))).await;
    pair.bank.until_rows("SELECT kind FROM postack.issues", &["id_conflict"]).await;
    let rejection = "SELECT kind, convert_from(body, 'UTF8')::JSONB #>> '{status,processing}',
        convert_from(body, 'UTF8')::JSONB ->> 'reason' FROM postack.issues";
    pair.shop.until_rows(rejection, &["digest_mismatch|REJECTED|id_conflict"]).await;
    assert_eq!(pair.bank.rows("SELECT * FROM postack.inbox").await, before);
    pair.shop.assert_settled_once(&pair.bank, 1).await;
}

#[tokio::test]
async fn copies_and_a_conflict_in_one_frame_make_one_effect() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _consumer = bank.consume(apply).await;
    wire.send(POSTINGS, &json!([copy(json!({})), copy(json!({})), copy(json!({"payload": 2}))])).await;
    wire.until_drained("POSTINGS").await;
    bank.until("SELECT ack = 'ACKED_RESULT' FROM postack.inbox").await;
    assert_eq!(bank.rows("SELECT convert_from(payload, 'UTF8') FROM effects").await, ["1"]);
    assert_eq!(bank.rows("SELECT kind FROM postack.issues").await, ["id_conflict"]);
}

#[tokio::test]
async fn two_producers_with_the_same_id_make_two_effects() {
    let world = World::new().await;
    let (pair, depot) = (world.pair().await, world.party("depot").await);
    let (other, _relay) = depot.produce().await;
    pair.producer.send(order("a", "x")).await.unwrap();
    other.send(order("a", "reject")).await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, 1).await;
    depot.assert_settled_once(&pair.bank, 1).await;
    let verdicts = "SELECT producer, processing FROM postack.inbox ORDER BY 1";
    assert_eq!(pair.bank.rows(verdicts).await, ["depot|REJECTED", "shop|OK"]);
}

#[tokio::test]
async fn duplicates_at_two_instances_commit_once_even_if_the_first_attempt_rolls_back() {
    async fn fail_once(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        let verdict = apply(tx, posting).await?;
        if posting.attempt() == 1 { Err(HandlerError::new("not yet")) } else { Ok(verdict) }
    }
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let config = || bank.config().claim_size(1);
    let _both = (bank.consume_with(config(), fail_once).await, bank.consume_with(config(), fail_once).await);
    for n in 0..30 {
        let twin = posting("shop", "bank", &format!("o{n}"));
        futures_util::future::join_all((0..4).map(|_| wire.send(POSTINGS, &twin))).await;
    }
    wire.until_drained("POSTINGS").await;
    bank.until_count("postack.inbox WHERE ack = 'ACKED_RESULT'", 30).await;
    assert_eq!(bank.rows("SELECT count(*), count(DISTINCT id), max(attempt) FROM effects").await, ["30|30|2"]);
}
