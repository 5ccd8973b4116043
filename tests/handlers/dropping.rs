//! Public futures that are dropped midway.

use futures_util::FutureExt;
use postack_tests::prelude::*;

use crate::orders;

#[tokio::test]
async fn a_send_that_is_dropped_during_its_commit_travels_without_waiting_for_a_lease() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce_with(shop.config().lease(Duration::from_secs(3600))), bank.consume(apply));
    producer.verdict(&producer.send(Posting::to("bank").id("first")).await.unwrap()).await.unwrap();
    let hold = Hold::commits(&shop, "postack.sent", "NEW.id = 'dropped' AND NEW.ack = 'NACKED'").await;

    let mut send = Box::pin(producer.send(Posting::to("bank").id("dropped")));
    tokio::select! {
        _ = &mut send => panic!("the commit was not held"),
        () = hold.reached(&shop) => {}
    }
    hold.release().await;
    shop.until_count("postack.outbox", 2).await;
    drop(send);

    shop.assert_settled_once(&bank, 2).await;
}

#[tokio::test]
async fn a_dropped_batch_in_the_callers_transaction_is_recorded_whole_or_not_at_all() {
    let shop = World::new().await.party("shop").await;
    let producer = shop.producer().await;
    producer.send(Posting::to("bank").id("taken").payload("first")).await.unwrap();
    for (payload, count) in [("other", 1), ("first", 6)] {
        let mut client = shop.connect().await;
        let (tx, last) = (client.transaction().await.unwrap(), Posting::to("bank").id("taken").payload(payload));

        assert!(producer.post_many(&tx, orders("a", 5, "").into_iter().chain([last])).now_or_never().is_none());

        tx.commit().await.unwrap();
        assert_eq!(shop.count("postack.outbox").await, count);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_verdict_comes_although_an_earlier_waiters_runtime_is_gone_or_idle() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (apart, mut idle) = (shop.producer().await, Vec::new());
    let receipts = apart.send_many(orders("a", 2, "")).await.unwrap();
    for (receipt, is_dropped) in receipts.iter().zip([true, false]) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let entered = runtime.enter();
        assert!(apart.verdict(receipt).now_or_never().is_none());
        drop(entered);
        if is_dropped { runtime.shutdown_background() } else { idle.push(runtime) }
    }

    let all = async { tokio::join!(apart.verdict(&receipts[0]), shop.produce(), bank.consume(apply)) };
    let outcome = tokio::time::timeout(postack_tests::LIMIT, all).await;
    idle.into_iter().for_each(tokio::runtime::Runtime::shutdown_background);
    assert!(outcome.unwrap().0.unwrap().is_ok());
}

#[tokio::test]
async fn a_shutdown_that_is_dropped_goes_on() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    let consumer = bank.consume_with(bank.config().lease(Duration::from_secs(3600)), apply).await;
    bank.until_count("postack.instances", 1).await;

    assert!(consumer.shutdown().now_or_never().is_none());

    bank.until_count("postack.instances", 0).await;
}
