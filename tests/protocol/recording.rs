//! A posting is recorded in the caller's transaction.

use postack_tests::{database, prelude::*};

use crate::{order, orders};

#[tokio::test]
async fn posting_is_recorded_as_nacked_and_pending_when_its_transaction_commits() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let (producer, mut client) = (shop.producer().await, shop.connect().await);
    let tx = client.transaction().await.unwrap();
    producer.post(&tx, order("a", "x")).await.unwrap();
    assert_eq!(shop.count("postack.outbox").await, 0);
    tx.commit().await.unwrap();
    let row =
        "SELECT id, consumer, ack, processing, delivery, replays, inception_datum = last_datum FROM postack.outbox";
    assert_eq!(shop.rows(row).await, ["a|bank|NACKED|PENDING|PENDING|0|t"]);
}

#[tokio::test]
async fn postings_in_a_driver_transaction_get_their_verdicts() {
    let world = World::new().await;
    let pair = world.pair().await;
    let mut client = pair.shop.connect().await;
    let tx = client.transaction().await.unwrap();
    let one = pair.producer.post(&tx, order("one", "reject")).await.unwrap();
    let many = pair.producer.post_many(&tx, orders(3)).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(within("a verdict", pair.producer.verdict(&one)).await.unwrap(), Verdict::rejected("reject"));
    for (n, receipt) in many.iter().enumerate() {
        assert_eq!(within("a verdict", pair.producer.verdict(receipt)).await.unwrap(), Verdict::ok(n.to_string()));
    }
    pair.shop.assert_settled_once(&pair.bank, 4).await;
}

#[tokio::test]
async fn postings_in_a_pooled_transaction_or_on_their_own_are_settled() {
    let world = World::new().await;
    let pair = world.pair().await;
    let mut client = database::pool(&pair.shop.url).get().await.unwrap();
    let tx = client.transaction().await.unwrap();
    pair.producer.post(&tx, order("pooled", "x")).await.unwrap();
    pair.producer.post_many(&tx, orders(3)).await.unwrap();
    tx.commit().await.unwrap();
    pair.producer.send(order("alone", "x")).await.unwrap();
    pair.producer.send_many([order("b", "x"), order("c", "")]).await.unwrap();
    assert!(pair.producer.send_many([]).await.unwrap().is_empty());
    pair.shop.assert_settled_once(&pair.bank, 7).await;
}

#[tokio::test]
async fn rolled_back_posting_is_never_sent() {
    let world = World::new().await;
    let pair = world.pair().await;
    let mut client = pair.shop.connect().await;
    let tx = client.transaction().await.unwrap();
    let undone = pair.producer.post(&tx, order("undone", "x")).await.unwrap();
    pair.producer.post_many(&tx, orders(3)).await.unwrap();
    tx.rollback().await.unwrap();
    pair.producer.send(order("kept", "x")).await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, 1).await;
    assert_eq!(pair.producer.verdict_of(undone.id()).await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn posting_that_commits_after_later_ones_is_still_sent() {
    let world = World::new().await;
    let pair = world.pair().await;
    let mut client = pair.shop.connect().await;
    let tx = client.transaction().await.unwrap();
    pair.producer.post(&tx, order("slow", "x")).await.unwrap();
    pair.producer.send_many(orders(20)).await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, 20).await;
    tx.commit().await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, 21).await;
}

#[tokio::test]
async fn same_id_with_the_same_content_returns_the_first() {
    let world = World::new().await;
    let pair = world.pair().await;
    pair.producer.send_many([order("a", "x").metadata("try", "1"), order("a", "x")]).await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, 1).await;
    let again = pair.producer.send(order("a", "x").metadata("try", "2")).await.unwrap();
    assert_eq!(within("a verdict", pair.producer.verdict(&again)).await.unwrap(), Verdict::ok("x"));
    assert_eq!(pair.shop.rows("SELECT metadata ->> 'try', replays FROM postack.outbox").await, ["1|0"]);
}

#[tokio::test]
async fn same_id_with_other_content_is_an_error_that_records_nothing_and_spares_the_transaction() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let (producer, mut client) = (shop.producer().await, shop.connect().await);
    producer.send(order("a", "x")).await.unwrap();
    let tx = client.transaction().await.unwrap();
    let elsewhere = Posting::to("depot").id("a").payload("x");
    for other in [order("a", "y"), order("a", "x").message_type("t"), order("a", "x").key("k"), elsewhere] {
        assert_eq!(producer.post(&tx, other).await.unwrap_err().kind(), ErrorKind::IdConflict);
    }
    let batches = || [[order("b", "x"), order("a", "y")], [order("b", "x"), order("b", "y")]];
    for batch in batches() {
        assert_eq!(producer.send_many(batch).await.unwrap_err().kind(), ErrorKind::IdConflict);
    }
    for batch in batches() {
        assert_eq!(producer.post_many(&tx, batch).await.unwrap_err().kind(), ErrorKind::IdConflict);
    }
    producer.post(&tx, order("c", "x")).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(shop.rows("SELECT id, payload = 'x' FROM postack.outbox ORDER BY id").await, ["a|t", "c|t"]);
}

#[tokio::test]
async fn bad_fields_are_refused_and_the_limits_themselves_are_not() {
    let world = World::new().await;
    let pair = world.pair().await;
    let bad_metadata = order("a", "").metadata("k", "v".repeat(8192));
    for bad in [Posting::to("Bank"), order("", ""), order(&"i".repeat(201), ""), order("a\n", ""), bad_metadata] {
        assert_eq!(pair.producer.send(bad).await.unwrap_err().kind(), ErrorKind::Invalid);
    }
    let too_large = order("a", vec![0xff; (512 << 10) + 1]);
    assert_eq!(pair.producer.send(too_large).await.unwrap_err().kind(), ErrorKind::TooLarge);
    pair.producer.send(order(&"é".repeat(100), vec![0xff; 512 << 10])).await.unwrap();
    let unnamed = pair.producer.send(Posting::to("bank")).await.unwrap();
    assert_eq!((unnamed.id().as_str().len(), &unnamed.id().as_str()[14..15]), (36, "7"));
    pair.shop.assert_settled_once(&pair.bank, 2).await;
}
