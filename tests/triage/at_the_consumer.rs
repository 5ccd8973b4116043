//! Causes that only the consumer sees, and tells the producer.

use postack::{Action, Delivery, Filter};
use postack_tests::prelude::*;

use crate::{act, impatient, named, order, problems, until_waiting};

/// Nothing becomes overdue here, so no replay can have asked.
#[tokio::test]
async fn the_producer_is_told_of_a_dead_letter_and_of_its_redrive_unasked() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), broken) =
        tokio::join!(shop.produce(), bank.consume_with(bank.config().max_attempts(1), apply));
    producer.send(order("a").payload("fail")).await.unwrap();

    assert!(until_waiting(&shop, "a", "dead_at_consumer").await.sentence.contains("told to fail"));
    assert!(until_waiting(&bank, "a", "dead_letter").await.sentence.contains("told to fail"));
    let (admin, dead) = (shop.admin().await, Filter::all().delivery(Delivery::DeadLetter));
    assert_eq!(admin.list(&dead, 10).await.unwrap().len(), 1);
    assert_eq!(admin.overview().await.unwrap().peers[0].dead_letters, 1);
    assert_eq!(problems(&admin).await, [("dead_at_consumer".into(), 1)]);
    assert_eq!(act(&shop, Action::Reject, &dead).await, 0, "only the consumer may end it");

    broken.shutdown().await;
    let gate = Gate::default();
    let _mended = bank.consume(gate.clone()).await;
    assert_eq!(act(&bank, Action::Redrive, &named("a")).await, 1);
    eventually("it is no dead letter", async || admin.list(&dead, 10).await.unwrap().is_empty()).await;
    assert_eq!(problems(&admin).await, []);
    assert_eq!(shop.count("postack.outbox WHERE replays > 0").await, 0);
}

#[tokio::test]
async fn both_sides_know_what_holds_a_posting_up_at_the_consumer() {
    async fn by_id(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        match posting.id().as_str() {
            "deferred" => Ok(Verdict::defer()),
            "unanswered" => Ok(Verdict::defer_until(std::time::SystemTime::now())),
            "snoozed" => Err(HandlerError::snooze_until(std::time::SystemTime::now() + Duration::from_secs(3600))),
            "failing" => Err(HandlerError::new("the ledger is closed")),
            "handling" => std::future::pending().await,
            _ => apply(tx, posting).await,
        }
    }
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let _consumer = bank.consume_with(bank.config().retry_base(Duration::from_secs(600)), by_id).await;
    bank.run(&["pause", "--type", "paused"]).await.ok();
    bank.run(&["limit", "--type", "limited", "--rate", "1/h"]).await.ok();
    let (producer, _relay) = impatient(&shop).await;
    producer.send(order("takes the turn").message_type("limited")).await.unwrap();
    shop.verdict(&producer, "takes the turn").await;

    let codes = ["deferred", "unanswered", "snoozed", "failing", "handling", "paused", "limited"];
    producer.send_many(codes.map(|code| order(code).message_type(code))).await.unwrap();
    for code in codes {
        assert_eq!(until_waiting(&bank, code, code).await, until_waiting(&shop, code, code).await);
    }
}

#[tokio::test]
async fn a_posting_says_when_no_worker_takes_its_type() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), _consumer) =
        tokio::join!(impatient(&shop), bank.spawn(&["consumer", "--handler", "pull", "--lease", "10m"]));
    producer
        .send_many([("a", "charge"), ("b", "charge"), ("c", "refund")].map(|it| order(it.0).message_type(it.1)))
        .await
        .unwrap();
    bank.run(&["limit", "--at-once", "100"]).await.ok();
    bank.until_count("postack.inbox", 3).await;
    let taken = bank.scalar::<String>("SELECT id FROM postack.take(1, '{charge}')").await;

    until_waiting(&shop, "c", "no_worker").await;
    until_waiting(&bank, &taken, "handling").await;
    until_waiting(&bank, if taken == "a" { "b" } else { "a" }, "waiting_for_worker").await;
}

#[tokio::test]
async fn an_earlier_failure_does_not_hide_that_the_worker_has_died() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), consumer) = tokio::join!(shop.produce(), bank.spawn(&["consumer", "--handler", "pull"]));
    producer.send(order("a")).await.unwrap();
    bank.until_rows("SELECT postack.fail(receipt, 'once') FROM postack.take()", &["FAILED"]).await;
    bank.until_count("postack.take()", 1).await;
    drop(consumer);
    until_waiting(&bank, "a", "consumer_away").await;
}
