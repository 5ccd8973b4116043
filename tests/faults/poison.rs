//! One posting that its handler cannot cope with, among others that it can.

use std::process::Command;

use postack::{Action, Filter};
use postack_testkit::Process;
use postack_tests::{binary, prelude::*};

use crate::{DEAD, POSTINGS, assert_others_settled_once, order, orders};

/// Posts `bad` in the middle of six others, and waits until the broker has them all.
async fn post_among_others(shop: &Party, payload: &str) -> Instance {
    let (producer, relay) = shop.produce().await;
    producer.send_many(orders("a", 3).chain([order("bad", payload)]).chain(orders("z", 3))).await.unwrap();
    shop.until_count("postack.outbox WHERE delivery = 'SENT'", 7).await;
    relay
}

async fn assert_only_bad_is_dead(shop: &Party, bank: &Party, cause: &str) {
    bank.until_rows(&format!("SELECT id, processing, attempts FROM {DEAD}"), &["bad|PENDING|2"]).await;
    assert_others_settled_once(shop, bank, 6).await;
    assert_eq!(shop.rows("SELECT id FROM postack.outbox WHERE processing <> 'OK'").await, ["bad"]);
    let error: String = bank.scalar(&format!("SELECT last_error FROM {DEAD}")).await;
    assert!(error.contains(cause), "{error}");
}

async fn spoil_a_batch(payload: &str, cause: &str, timeout: Duration) {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let _relay = post_among_others(&shop, payload).await;
    let config = bank.config().batch(4).concurrency(2).max_attempts(2).handler_timeout(timeout);
    let _consumer = bank.consume_with(config, Handling::batch(apply_batch)).await;
    assert_only_bad_is_dead(&shop, &bank, cause).await;
}

#[tokio::test]
async fn posting_that_panics_is_a_dead_letter_and_its_batch_is_not() {
    spoil_a_batch("panic", "panicked: told to panic", Duration::from_secs(60)).await;
}

#[tokio::test]
async fn posting_that_hangs_is_a_dead_letter_and_its_batch_is_not() {
    spoil_a_batch("hang", "timed out", Duration::from_secs(1)).await;
}

#[tokio::test]
async fn posting_that_kills_its_process_is_a_dead_letter_and_those_claimed_or_batched_with_it_are_not() {
    let run = async |batch: &str| {
        let world = World::new().await;
        let (shop, bank) = world.shop_and_bank().await;
        let (_relay, _admin) = tokio::join!(post_among_others(&shop, "die"), bank.admin());
        let start = || {
            let mut command = Command::new(binary::path("dying-consumer"));
            command.args([&bank.url, &bank.nats_url, batch]);
            Process::spawn(command).unwrap()
        };
        let (mut process, mut deaths) = (start(), 0);
        eventually("a dead letter", async || {
            if !process.is_running() {
                assert_eq!(process.wait().await.unwrap().code(), Some(9), "{}", process.log());
                (process, deaths) = (start(), deaths + 1);
            }
            bank.count(DEAD).await > 0
        })
        .await;
        assert_only_bad_is_dead(&shop, &bank, "its instance died").await;
        assert!((2..=4).contains(&deaths), "{deaths} deaths: two in company and two alone are the most");
        assert!(process.is_running());
    };
    tokio::join!(run("1"), run("10"));
}

#[tokio::test]
async fn answer_too_large_for_the_limit_or_the_broker_fails_before_the_commit() {
    async fn inflate(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        write_effect(tx, posting).await?;
        Ok(Verdict::ok(vec![0xff; posting.json().unwrap_or(1)]))
    }
    // A stock broker takes 1 MiB, which the second answer exceeds only as base64.
    for (limit, size) in [(1000, "1001"), (4 << 20, "900000")] {
        let world = World::new().await;
        let (shop, bank) = world.shop_and_bank().await;
        let _relay = post_among_others(&shop, size).await;
        let _consumer = bank.consume_with(bank.config().batch(4).max_attempts(2).max_payload(limit), inflate).await;
        assert_only_bad_is_dead(&shop, &bank, &format!("too large to publish: it has {size} bytes")).await;
    }
}

#[tokio::test]
async fn duplicate_of_a_posting_that_waits_for_a_retry_changes_nothing_and_holds_up_nobody() {
    let world = World::new().await;
    let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
    let (producer, _relay) = shop.produce().await;
    producer.send(order("late", "fail 1")).await.unwrap();
    let copy = wire.until_envelopes(POSTINGS, 1).await.remove(0);
    let _consumer = bank.consume_with(bank.config().retry_base(Duration::from_secs(300)), apply).await;
    bank.until_rows("SELECT delivery, attempts FROM postack.inbox", &["FAILED|1"]).await;
    let state = "SELECT delivery, attempts, next_retry_at, last_error FROM postack.inbox WHERE id = 'late'";
    let before = bank.rows(state).await;

    wire.send(POSTINGS, &json!([copy, copy])).await;
    shop.until("SELECT delivery = 'SENT' FROM postack.outbox").await;
    assert_eq!(shop.admin().await.act(Action::Replay, &Filter::all(), "").await.unwrap(), 1);
    producer.send_many(orders("a", 10)).await.unwrap();
    shop.until_count("postack.outbox WHERE processing = 'OK'", 10).await;
    shop.until("SELECT audit::TEXT LIKE '%told to fail%' FROM postack.outbox WHERE id = 'late'").await;
    wire.until_drained("POSTINGS").await;
    assert_eq!(bank.rows(state).await, before);

    bank.execute("UPDATE postack.received SET due_at = now() WHERE id = 'late'").await;
    shop.assert_settled_once(&bank, 11).await;
    assert_eq!(bank.count("postack.issues").await, 0);
}
