//! A clock that was fast and has been set back, and a sequence that a move has left behind.

use std::time::SystemTime;

use postack::Counter;
use postack_tests::prelude::*;

/// Makes all rows look as if the clock had been an hour fast when they were written.
const WRITTEN_AHEAD: &str = "
    UPDATE postack.sent SET due_at = greatest(now() + INTERVAL '1 hour', not_before),
        trail = postack.entry(now() + INTERVAL '1 hour', 'shop', 'recorded', NULL)";

#[tokio::test]
async fn postings_from_a_fast_clock_go_out_and_scheduled_ones_keep_their_time() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let after = |minutes: u64| SystemTime::now() + Duration::from_secs(60 * minutes);
    let postings = [
        Posting::to("bank").id("plain"),
        Posting::to("bank").id("keyed").key("k"),
        Posting::to("bank").id("soon").not_before(after(30)),
        Posting::to("bank").id("tomorrow").not_before(after(1440)),
    ];
    shop.producer().await.send_many(postings).await.unwrap();
    shop.execute(WRITTEN_AHEAD).await;
    // The first look meets a row that another transaction has locked.
    let holder = shop.connect().await;
    holder.batch_execute("BEGIN; SELECT FROM postack.sent WHERE id = 'keyed' FOR UPDATE").await.unwrap();

    let _running = tokio::join!(shop.produce(), bank.consume(apply));

    let settled = "SELECT id FROM postack.outbox WHERE processing = 'OK' ORDER BY id";
    shop.until_rows(settled, &["plain"]).await;
    drop(holder);
    shop.until_rows(settled, &["keyed", "plain"]).await;
    assert_eq!(
        shop.rows("SELECT id FROM postack.sent WHERE due_at = not_before ORDER BY id").await,
        ["soon", "tomorrow"]
    );
}

#[tokio::test]
async fn a_loss_that_was_noted_by_a_fast_clock_causes_no_loop_of_replays() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let (producer, relay) = shop.produce().await;
    shop.execute("UPDATE postack.participant SET lost_at = now() + INTERVAL '1 hour'").await;

    for id in ["a", "b"] {
        producer.send(Posting::to("bank").id(id)).await.unwrap();
        shop.until(&format!("SELECT ack = 'ACKED_POSTING' FROM postack.outbox WHERE id = '{id}'")).await;
    }

    assert_eq!(relay.stats().get(Counter::Replays), 0);
}

#[tokio::test]
async fn a_sequence_that_was_left_behind_reorders_no_key_and_loses_no_issue() {
    let world = World::new().await;
    let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
    let (producer, _) = tokio::join!(shop.producer(), bank.admin());
    let (keyed, left_behind) =
        (|id: &str| Posting::to("bank").id(id).key("k"), "SELECT setval('postack.counter', 1, false)");
    producer.send_many(["1", "2", "3"].map(keyed)).await.unwrap();
    shop.execute(&format!("{left_behind}; SELECT postack.post('bank', 'x', '4', key => 'k'); {left_behind}")).await;
    producer.send_many(["5", "6"].map(keyed)).await.unwrap();
    bank.execute(
        "INSERT INTO postack.raised (id, kind, subject, detail, body) SELECT generate_series(1, 5000), '', '', '', ''",
    )
    .await;

    let _running = tokio::join!(shop.produce(), bank.consume(apply));
    wire.publish("POSTINGS.bank.shop", "not JSON").await;

    shop.assert_settled_once(&bank, 6).await;
    assert_eq!(bank.rows("SELECT string_agg(id, '' ORDER BY n) FROM effects").await, ["123456"]);
    bank.until_count("postack.issues WHERE kind = 'malformed'", 1).await;
}
