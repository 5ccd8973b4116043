//! Hints that are lost or come too early.

use postack_tests::prelude::*;

use crate::{order, orders};

#[tokio::test]
async fn posting_and_its_waiter_finish_when_no_hint_reaches_either() {
    let world = World::new().await;
    let pair = world.pair().await;
    // Hints do not pass between producers that connected separately.
    let apart = pair.shop.producer().await;
    for receipt in apart.send_many([order("plain", "x"), order("keyed", "x").key("k")]).await.unwrap() {
        assert_eq!(within("the verdict", apart.verdict(&receipt)).await.unwrap(), Verdict::ok("x"));
    }
    pair.shop.assert_settled_once(&pair.bank, 2).await;
}

#[tokio::test]
async fn posting_and_its_waiter_finish_when_the_hint_comes_before_the_commit() {
    let world = World::new().await;
    let Pair { shop, bank, producer, relay: _relay, consumer: _consumer } = world.pair().await;
    let mut client = shop.connect().await;
    let tx = client.transaction().await.unwrap();
    let plain = producer.post(&tx, order("plain", "x")).await.unwrap();
    let keyed = producer.post(&tx, order("keyed", "x").key("k")).await.unwrap();
    let commit_late = async {
        // Once later postings have gone all the way, every loop has acted on the hints and moved past these two.
        producer.send_many(orders("later", 5).chain([order("other", "x").key("l")])).await.unwrap();
        shop.assert_settled_once(&bank, 6).await;
        tx.commit().await.unwrap();
    };
    let all = async { tokio::join!(producer.verdict(&plain), producer.verdict(&keyed), commit_late) };
    let (plain, keyed, ()) = within("the verdicts", all).await;
    assert_eq!([plain.unwrap(), keyed.unwrap()], [Verdict::ok("x"), Verdict::ok("x")]);
    shop.assert_settled_once(&bank, 8).await;
}
