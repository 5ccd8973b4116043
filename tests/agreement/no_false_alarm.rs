//! Much differs between two sides that agree.

use std::time::SystemTime;

use postack::{Action, Filter, Reconcile};
use postack_tests::prelude::*;

use crate::{assert_agree, forget, named, order, reconcile, settled};

#[tokio::test]
async fn postings_that_are_pending_deferred_cancelled_expired_or_recalled_agree() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let _recorder = bank.ready(Consumer::start_for_workers(bank.config()).await).await;
    let (producer, _relay) = shop.produce().await;
    producer.send(order("deferred")).await.unwrap();
    bank.until_rows("SELECT postack.defer(receipt) FROM postack.take(1)", &["DEFERRED"]).await;
    let tomorrow = SystemTime::now() + Duration::from_secs(86_400);
    let waiting = [order("pending"), order("recalled"), order("cancelled").not_before(tomorrow)];
    producer.send_many(waiting.into_iter().chain([order("expired").expires_at(SystemTime::now())])).await.unwrap();
    bank.until_count("postack.inbox", 4).await;
    shop.execute("SELECT postack.cancel('cancelled'), postack.recall('recalled')").await;
    shop.until_count("postack.outbox WHERE processing = 'REJECTED'", 3).await;
    assert_eq!(assert_agree(&shop).await, 2);
}

#[tokio::test]
async fn either_side_may_prune_and_a_loss_among_the_rest_is_still_found() {
    let world = World::new().await;
    let it = settled(&world, 200).await;
    let ids = |range: std::ops::Range<u32>| Filter::all().ids(range.map(|n| format!("p{n}").parse().unwrap()));
    assert_eq!(Admin::from(&it.producer).prune(&ids(0..100)).await.unwrap(), 100);
    assert_eq!(Admin::from(&it.consumer).prune(&ids(50..150)).await.unwrap(), 100);
    // A pruned id may be posted again, with the same content or with other.
    it.producer.send_many([order("p0"), order("p1").payload("other"), order("p60")]).await.unwrap();
    it.shop.until_count("postack.outbox WHERE ack = 'ACKED_RESULT'", 103).await;
    assert_eq!(assert_agree(&it.shop).await, 103);

    forget(&it.bank, "id IN ('p120', 'p180')").await;
    assert_eq!(named(&reconcile(&it.shop, Reconcile::all()).await), ["p120 consumer_forgot", "p180 consumer_forgot"]);
}

#[tokio::test]
async fn a_posting_that_was_rejected_by_force_and_pruned_is_not_taken_for_forgotten() {
    let world = World::new().await;
    let it = settled(&world, 1).await;
    it.shop.until_count("postack.consumers", 1).await;
    let hold = Hold::handlers(&it.bank).await;
    it.producer.send_many([order("forced"), Posting::to("bnak").id("typo")]).await.unwrap();
    hold.reached(&it.bank).await;
    let (admin, both) =
        (Admin::from(&it.producer), Filter::all().ids(["forced", "typo"].map(|id| id.parse().unwrap())));
    assert_eq!(admin.act(Action::ForceReject, &both, "").await.unwrap(), 2);
    hold.release().await;
    it.bank.until_count("postack.inbox WHERE processing = 'OK'", 2).await;

    // An open disagreement would keep the posting.
    let is_pruned = async || {
        it.shop.execute("UPDATE postack.raised SET resolved_at = now()").await;
        admin.prune(&both).await.unwrap();
        it.shop.count("postack.outbox").await == 1
    };
    eventually("both are pruned", is_pruned).await;
    assert_eq!(assert_agree(&it.shop).await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn live_traffic_with_pruning_on_both_sides_raises_no_alarm() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let brisk =
        |party: &Party| party.config().retention(Duration::from_millis(300)).replay_after(Duration::from_secs(3));
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce_with(brisk(&shop)), bank.consume_with(brisk(&bank), apply));
    let traffic = async {
        loop {
            let receipts = producer.send_many((0..10).map(|_| Posting::to("bank"))).await.unwrap();
            drop(producer.verdict(&receipts[0]).await);
        }
    };
    let checks = async {
        let watched = "SELECT checked_until > pruned_until - INTERVAL '1 second' FROM postack.consumers";
        shop.until(watched).await;
        let mut compared = 0;
        while compared < 500 {
            compared += assert_agree(&shop).await;
        }
    };
    tokio::select! { () = traffic => {}, () = within("the comparisons", checks) => {} }
    assert_eq!(shop.count("postack.issues WHERE kind <> 'unknown_posting'").await, 0);
}
