use postack::{Action, BatchHandler, Filter, Handler};
use postack_tests::prelude::*;

use crate::in_millis;

#[tokio::test]
async fn only_the_consumer_expires_a_posting_and_no_handler_runs() {
    let world = World::new().await;
    let ((shop, bank), gate) = (world.shop_and_bank().await, Gate::default());
    let (producer, _relay) = shop.produce().await;
    producer.send(Posting::to("bank").id("late").expires_at(in_millis(100))).await.unwrap();
    shop.until("SELECT expires_at < now() AND ack = 'ACKED_POSTING' AND processing = 'PENDING' FROM postack.outbox")
        .await;

    let _consumer = bank.consume(gate.clone()).await;
    assert_eq!(shop.verdict(&producer, "late").await.reason(), Some(&Reason::Expired));
    shop.assert_settled_once(&bank, 1).await;
    assert_eq!(gate.calls(), 0);
}

#[tokio::test]
async fn an_attempt_that_began_in_time_counts_and_one_that_waited_for_a_worker_does_not() {
    let world = World::new().await;
    let ((shop, bank), gate) = (world.shop_and_bank().await, Gate::default());
    without_restarts(&bank).await;
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce(), bank.consume_with(bank.config().concurrency(1), gate.clone()));
    let deadline = in_millis(3000);
    producer.send(Posting::to("bank").id("begun").expires_at(deadline)).await.unwrap();
    gate.until_calls(1).await;
    producer.send(Posting::to("bank").id("queued").expires_at(deadline)).await.unwrap();

    assert_eq!(shop.verdict(&producer, "queued").await.reason(), Some(&Reason::Expired));
    gate.open();
    assert!(shop.verdict(&producer, "begun").await.is_ok());
    shop.assert_settled_once(&bank, 2).await;
}

#[tokio::test]
async fn a_retry_that_would_begin_too_late_expires_the_posting_at_once() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let slow = bank.config().retry_base(Duration::from_secs(3600));
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume_with(slow, apply));
    producer.send(Posting::to("bank").id("a").payload("fail").expires_at(in_millis(600_000))).await.unwrap();

    shop.assert_settled_once(&bank, 1).await;
    assert_eq!(bank.rows("SELECT reason, attempts, last_error FROM postack.inbox").await, ["expired|1|told to fail"]);
}

#[tokio::test]
async fn after_an_attempt_outside_the_database_expiry_makes_a_dead_letter_that_can_be_redriven() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let called = std::sync::atomic::AtomicBool::new(false);
    let handler = Handling::external(move |_| {
        let again = called.swap(true, std::sync::atomic::Ordering::SeqCst);
        std::future::ready(if again { Ok(Verdict::ok("done")) } else { Err(HandlerError::new("no answer")) })
    });
    let slow = bank.config().retry_base(Duration::from_secs(3600));
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume_with(slow, handler));
    producer.send(Posting::to("bank").id("a").expires_at(in_millis(3000))).await.unwrap();

    let state =
        "SELECT processing, delivery, last_error LIKE '%effect is unknown', expires_at < now() FROM postack.inbox";
    bank.until_rows(state, &["PENDING|DEAD_LETTER|t|t"]).await;
    bank.admin().await.act(Action::Redrive, &Filter::all(), "").await.unwrap();
    assert_eq!(shop.verdict(&producer, "a").await, Verdict::ok("done"));
}

#[tokio::test]
async fn workers_are_not_given_what_has_expired_and_it_is_rejected_without_them() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.spawn(&["consumer", "--handler", "pull"]));
    shop.run(&["post", "bank", "--id", "late", "--expires-at", "2020-01-01T01:00:00+01:00"]).await.ok();
    shop.run(&["post", "bank", "--id", "timely", "--expires-at", "1h"]).await.ok();
    bank.until_count("postack.inbox", 2).await;

    assert_eq!(bank.rows("SELECT id FROM postack.take(10)").await, ["timely"]);
    assert_eq!(shop.verdict(&producer, "late").await.reason(), Some(&Reason::Expired));
}

/// Takes a batch as a whole, so the call is not cut short while it waits at the gate.
struct Whole(Gate);

impl BatchHandler for Whole {
    async fn handle(&self, tx: &Transaction<'_>, postings: &[Message]) -> Result<Vec<Verdict>, HandlerError> {
        let mut verdicts = Vec::new();
        for posting in postings {
            verdicts.push(Handler::handle(&self.0, tx, posting).await?);
        }
        Ok(verdicts)
    }
}

#[tokio::test]
async fn the_halves_of_a_failed_batch_do_not_run_past_their_deadline() {
    let world = World::new().await;
    let ((shop, bank), gate) = (world.shop_and_bank().await, Gate::default());
    // The four must be one batch.
    tokio::join!(without_short_claims(&shop), without_short_claims(&bank));
    without_restarts(&bank).await;
    let (batched, handler) = (bank.config().batch(4).concurrency(1), Handling::batch(Whole(gate.clone())));
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume_with(batched, handler));
    let deadline = in_millis(3000);
    producer
        .send_many(["fail", "", "", ""].map(|payload| Posting::to("bank").payload(payload).expires_at(deadline)))
        .await
        .unwrap();
    gate.until_calls(1).await;
    bank.until("SELECT max(expires_at) < now() FROM postack.inbox").await;
    gate.open();

    shop.until_count("postack.outbox WHERE reason = 'expired'", 4).await;
    assert_eq!(gate.calls(), 1);
}
