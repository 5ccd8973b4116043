//! Replay must neither feed a backlog nor strand a posting.

use std::collections::HashMap;

use futures_util::StreamExt;
use postack::Counter;
use postack_tests::prelude::*;

use crate::{post, reconfigure};

async fn copies(wire: &Wire) -> HashMap<String, usize> {
    let mut copies = HashMap::new();
    for envelope in wire.envelopes("POSTINGS.bank.shop").await {
        *copies.entry(envelope["id"].as_str().unwrap().to_owned()).or_default() += 1;
    }
    copies
}

#[tokio::test(flavor = "multi_thread")]
async fn restarts_and_replay_periods_leave_two_copies_of_a_backlog_and_a_few_probes() {
    const PENDING: usize = 50_000;
    let world = World::new().await;
    let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
    bank.consume(apply).await.shutdown().await;
    // The whole backlog, twice over, must fit the bank's share.
    reconfigure(&wire, json!({"max_bytes": 1 << 30})).await;
    let (config, began) = (
        shop.config().lease(Duration::from_secs(30)).replay_after(Duration::from_millis(200)),
        std::time::Instant::now(),
    );
    post(&shop.producer().await, "bank", "a", PENDING).await;

    for start in 0..=10 {
        let (_, relay) = shop.produce_with(config.clone()).await;
        // A probe comes only after the start-up replay, and only once a period has passed.
        eventually("a replay", async || relay.stats().get(Counter::Replays) > 0).await;
        if start <= 1 {
            eventually("a copy of each", async || relay.stats().get(Counter::Published) >= PENDING as u64 - 200).await;
        }
        relay.shutdown().await;
    }

    let (copies, periods) = (copies(&wire).await, began.elapsed().as_millis() as usize / 200 + 1);
    let beyond_two: usize = copies.values().map(|count| count.saturating_sub(2)).sum();
    assert_eq!(copies.len(), PENDING);
    assert!(beyond_two <= periods, "{beyond_two} further copies in {periods} periods");
}

#[tokio::test]
async fn an_overdue_posting_that_still_waits_is_copied_only_as_the_periods_probe() {
    let world = World::new().await;
    let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
    let (producer, relay) = shop.produce_with(shop.config().replay_after(Duration::from_millis(100))).await;
    post(&producer, "bank", "a", 300).await;
    eventually("five probes", async || relay.stats().get(Counter::Replays) >= 5).await;
    relay.shutdown().await;

    let probes = shop
        .count("postack.outbox, jsonb_array_elements(audit) AS entry WHERE entry ->> 'detail' LIKE '%probe%'")
        .await;
    assert_eq!(relay.stats().get(Counter::Replays), probes as u64);
    assert!(copies(&wire).await.values().sum::<usize>() <= 300 + probes as usize);
    let (_relay, _consumer) = tokio::join!(shop.produce(), bank.consume(apply));
    shop.assert_settled_once(&bank, 300).await;
}

/// The reader holds the first frame for ever without acking it, so by the broker's word everything is still waiting.
#[tokio::test]
async fn an_answered_probe_frees_postings_that_the_broker_wrongly_reports_as_waiting() {
    for repeats_replays in [true, false] {
        let world = World::new().await;
        let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
        bank.consume_with(bank.config().lease(Duration::from_secs(3600)), apply).await.shutdown().await;
        let (producer, _relay) = shop.produce_with(shop.config().replay_after(Duration::from_millis(500))).await;
        post(&producer, "bank", "a", 400).await;

        let durable: async_nats::jetstream::consumer::PullConsumer =
            wire.stream("POSTINGS").await.get_consumer("bank").await.unwrap();
        let mut messages = durable.messages().await.unwrap();
        let answer_replays = async {
            while let Some(Ok(message)) = messages.next().await {
                let body: Value = serde_json::from_slice(&message.payload).unwrap();
                let frame = body.as_array().cloned().unwrap_or_else(|| vec![body]);
                for envelope in frame.iter().filter(|envelope| envelope["replays"] != 0) {
                    let mut answer = result("shop", "bank", envelope["id"].as_str().unwrap(), "OK");
                    if repeats_replays {
                        answer["replays"] = envelope["replays"].clone();
                    }
                    wire.send("RESULTS.shop.bank", &answer).await;
                }
            }
        };
        // Probes alone would take 200 s.
        tokio::select! {
            () = answer_replays => panic!("the durable ended"),
            () = shop.until_count("postack.outbox WHERE processing = 'OK'", 400) => {}
        }
    }
}

#[tokio::test]
async fn a_full_subject_holds_up_no_other_consumer_and_uses_up_no_retries() {
    let world = World::new().await;
    let ((shop, bank), away, wire) = (world.shop_and_bank().await, world.party("away").await, world.wire().await);
    let (producer, relay) = shop.produce_with(shop.config().max_retries(0).claim_size(50)).await;
    reconfigure(&wire, json!({"max_msgs_per_subject": 4})).await;
    post(&producer, "away", "stuck", 2000).await;
    shop.until_count("postack.outbox WHERE last_error LIKE '%maximum messages per subject%'", 1800).await;

    let stuck = "SELECT id FROM postack.outbox WHERE last_error IS NOT NULL LIMIT 1";
    shop.until_rows(&format!("SELECT code FROM postack.why(({stuck}))"), &["broker_full"]).await;

    let _consumer = bank.consume(apply).await;
    let before: i64 = shop.scalar("SELECT count(*) FROM postack.outbox WHERE next_retry_at IS NOT NULL").await;
    let mark: String = shop.scalar("SELECT now()::TEXT").await;
    post(&producer, "bank", "flowing", 150).await;
    shop.assert_settled_once(&bank, 150).await;
    // The full subject's backlog is not churned through meanwhile.
    assert!(
        shop.count(&format!("postack.outbox WHERE next_retry_at > '{mark}'::TIMESTAMPTZ + INTERVAL '10 milliseconds'"))
            .await
            < before / 10
    );
    assert!(relay.check().await.is_ok());

    let _back = away.consume_with(away.config().batch(100), apply).await;
    shop.assert_settled_once(&away, 2000).await;
}
