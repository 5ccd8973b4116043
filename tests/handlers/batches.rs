//! A batch that is slow, hangs, or has large answers.

use std::{
    sync::{Arc, Mutex},
    time::SystemTime,
};

use postack::BatchHandler;
use postack_tests::prelude::*;

use crate::{deliver, obedient_handlers, orders, shop_and_bank};

/// The number of effects in each transaction that wrote any, largest first.
const BATCH_SIZES: &str = "SELECT count(*) FROM effects GROUP BY xmin::TEXT ORDER BY 1 DESC";

#[tokio::test]
async fn no_posting_of_a_batch_begins_after_its_deadline() {
    for handler in obedient_handlers() {
        let world = World::new().await;
        let (shop, bank, producer, _relay) = shop_and_bank(&world).await;
        let far = SystemTime::now() + Duration::from_secs(3600);
        deliver(&producer, &bank, orders("a", 12, "sleep 0.3").into_iter().map(|it| it.expires_at(far)).collect())
            .await;
        // The deadline is set only once the handler is found, so that it falls inside the first batch.
        bank.execute("UPDATE postack.received SET due_at = now() + INTERVAL '1 hour'").await;
        let _consumer = bank
            .consume_with(bank.config().batch(12).concurrency(1).poll_interval(Duration::from_millis(1)), handler)
            .await;
        let soon = "now() + INTERVAL '0.75 seconds'";
        bank.execute(&format!("UPDATE postack.received SET due_at = now(), deadline = {soon}, expires_at = {soon}"))
            .await;

        shop.assert_settled_once(&bank, 12).await;
        let late = "effects JOIN postack.inbox AS i USING (id) WHERE began > i.expires_at + INTERVAL '0.1 seconds'";
        assert_eq!(bank.count(late).await, 0);
        assert!(bank.count("postack.inbox WHERE reason = 'expired'").await >= 9);
    }
}

#[tokio::test]
async fn a_slow_batch_commits_what_it_has_done_and_leaves_the_rest_to_other_workers() {
    for handler in obedient_handlers() {
        let world = World::new().await;
        let (shop, bank, producer, _relay) = shop_and_bank(&world).await;
        deliver(&producer, &bank, orders("a", 12, "sleep 0.4")).await;
        let _consumer = bank.consume_with(bank.config().batch(100), handler).await;

        shop.assert_settled_once(&bank, 12).await;
        assert!(bank.rows(BATCH_SIZES).await[0].parse::<u32>().unwrap() <= 3);
        assert_eq!(bank.count("postack.inbox WHERE attempts <> 1").await, 0);
    }
}

#[tokio::test]
async fn the_answers_of_one_transaction_are_bounded_also_when_they_suddenly_grow() {
    for handler in obedient_handlers() {
        let world = World::new().await;
        let (shop, bank, producer, _relay) = shop_and_bank(&world).await;
        deliver(&producer, &bank, [orders("a", 60, "answer 1"), orders("b", 60, "answer 400000")].concat()).await;
        let _consumer = bank.consume_with(bank.config().batch(60).concurrency(1), handler).await;

        shop.until_count("postack.outbox WHERE processing = 'OK'", 120).await;
        let largest = BATCH_SIZES.replace("GROUP", "WHERE id LIKE 'b%' GROUP");
        assert!(bank.rows(&largest).await[0].parse::<usize>().unwrap() * 400_000 < 9 << 20);
        assert_eq!(bank.rows("SELECT count(*), count(DISTINCT id) FROM effects").await, ["120|120"]);
        assert_eq!(bank.count("postack.inbox WHERE attempts <> 1").await, 0);
    }
}

/// Notes the size of each batch that holds the posting which hangs.
struct Hanging(Arc<Mutex<Vec<usize>>>);

impl BatchHandler for Hanging {
    async fn handle(&self, tx: &Transaction<'_>, postings: &[Message]) -> Result<Vec<Verdict>, HandlerError> {
        self.0.lock().unwrap().extend(postings.iter().any(|it| it.payload() == b"hang").then_some(postings.len()));
        apply_batch(tx, postings).await
    }
}

#[tokio::test]
async fn a_posting_that_hangs_holds_up_its_neighbours_for_one_time_out_only() {
    let world = World::new().await;
    let (shop, bank, producer, _relay) = shop_and_bank(&world).await;
    deliver(&producer, &bank, [orders("a", 1, "hang"), orders("b", 31, "")].concat()).await;
    let (sizes, config) =
        (Arc::default(), bank.config().batch(32).max_attempts(3).handler_timeout(Duration::from_secs(1)));
    let _consumer = bank.consume_with(config, Handling::batch(Hanging(Arc::clone(&sizes)))).await;

    bank.until_rows("SELECT id FROM postack.inbox WHERE delivery = 'DEAD_LETTER'", &["a000"]).await;
    shop.until_count("postack.outbox WHERE processing = 'OK'", 31).await;
    assert_eq!(*sizes.lock().unwrap(), [32, 1, 1, 1]);
}

#[tokio::test]
async fn postings_do_not_wait_in_a_batch_for_one_that_takes_long() {
    for handler in obedient_handlers() {
        let world = World::new().await;
        let (shop, bank, producer, _relay) = shop_and_bank(&world).await;
        deliver(&producer, &bank, [orders("a", 1, "sleep 50"), orders("b", 19, "")].concat()).await;
        let _consumer = bank.consume_with(bank.config().batch(20), handler).await;

        shop.until_count("postack.outbox WHERE processing = 'OK'", 19).await;
        assert_eq!(bank.count("postack.inbox WHERE last_error IS NOT NULL OR attempts > 1").await, 0);
    }
}

/// The same handler, which the server's own time-out ends.
struct Sleeping(Arc<Mutex<Vec<usize>>>);

impl BatchHandler for Sleeping {
    async fn handle(&self, tx: &Transaction<'_>, postings: &[Message]) -> Result<Vec<Verdict>, HandlerError> {
        if postings.iter().any(|it| it.payload() == b"hang") {
            self.0.lock().unwrap().push(postings.len());
            tx.batch_execute("SET LOCAL statement_timeout = 50; SELECT pg_sleep(60)").await?;
        }
        apply_batch(tx, postings).await
    }
}

#[tokio::test]
async fn a_time_out_of_the_servers_counts_as_one_of_ours() {
    let world = World::new().await;
    let (_shop, bank, producer, _relay) = shop_and_bank(&world).await;
    deliver(&producer, &bank, [orders("a", 1, "hang"), orders("b", 31, "")].concat()).await;
    let (sizes, config) = (Arc::default(), bank.config().batch(32).max_attempts(1));
    let _consumer = bank.consume_with(config, Handling::batch(Sleeping(Arc::clone(&sizes)))).await;

    bank.until_count("postack.inbox WHERE delivery = 'DEAD_LETTER'", 1).await;
    assert_eq!(*sizes.lock().unwrap(), [32, 1]);
}
