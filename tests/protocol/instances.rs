//! Several instances, and several participants.

use futures_util::future::join_all;
use postack::Counter;
use postack_tests::prelude::*;

use crate::{order, orders};

#[tokio::test]
async fn instances_of_each_kind_share_the_work_and_do_none_twice() {
    let world = World::new().await;
    let ((shop, bank), gates) = (world.shop_and_bank().await, [(); 3].map(|()| Gate::default()));
    without_restarts(&bank).await;
    let relays = join_all((0..3).map(|_| shop.produce_with(shop.config().claim_size(5)))).await;
    let config = || bank.config().claim_size(5).concurrency(2);
    let _consumers = join_all(gates.iter().map(|gate| bank.consume_with(config(), gate.clone()))).await;
    shop.producer().await.send_many(orders(600)).await.unwrap();
    for gate in &gates {
        gate.until_calls(1).await;
    }
    gates.iter().for_each(Gate::open);
    shop.assert_settled_once(&bank, 600).await;
    assert_eq!(gates.iter().map(Gate::calls).sum::<usize>(), 600);
    let published: Vec<_> = relays.iter().map(|(_, relay)| relay.stats().get(Counter::Published)).collect();
    assert!(published.iter().filter(|count| **count > 0).count() > 1, "{published:?}");
    assert_eq!(shop.count("postack.issues").await + bank.count("postack.issues").await, 0);
}

#[tokio::test]
async fn two_participants_in_one_database_post_to_each_other_without_cross_talk() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let bank = shop.beside("bank").await;
    let ((to_bank, _relay), (to_shop, _other_relay)) = tokio::join!(shop.produce(), bank.produce());
    let _consumers = tokio::join!(shop.consume(apply), bank.consume(apply));
    to_bank.send(order("a", "for the bank")).await.unwrap();
    to_shop.send(Posting::to("shop").id("a").payload("reject")).await.unwrap();
    assert_eq!(shop.verdict(&to_bank, "a").await, Verdict::ok("for the bank"));
    assert_eq!(bank.verdict(&to_shop, "a").await, Verdict::rejected("reject"));
    shop.assert_settled_once(&bank, 1).await;
    bank.assert_settled_once(&shop, 1).await;
    assert_eq!(shop.count("effects").await, 2);
}

#[tokio::test]
async fn participant_posts_to_itself() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    let ((producer, _relay), _consumer) = tokio::join!(bank.produce(), bank.consume(apply));
    producer.send_many(orders(3)).await.unwrap();
    bank.assert_settled_once(&bank, 3).await;
}
