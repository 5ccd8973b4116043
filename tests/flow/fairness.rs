//! Peers take turns, and so do the types of each peer.

use postack::{Limit, Scope};
use postack_tests::prelude::*;

use crate::{Pulling, orders};

/// A backlog of two types from the shop, and behind it three postings from the mall.
async fn crowded() -> Pulling {
    let it = Pulling::start().await;
    let (mall, _relay) = it.world.party("mall").await.produce().await;
    it.deliver(orders("a", 100)).await;
    it.deliver(orders("b", 100)).await;
    it.deliver_from(&mall, orders("m", 3)).await;
    it
}

/// Checks the first ids that were served. The mall's must be among the first `within`.
fn assert_fair(ids: &[String], within: usize) {
    let of = |letter, first: usize| {
        ids[..first].iter().filter(|id| id.starts_with(letter)).take(3).cloned().collect::<Vec<_>>()
    };
    assert_eq!(of('m', within), ["m0000", "m0001", "m0002"], "{ids:?}");
    assert_eq!(of('a', ids.len()), ["a0000", "a0001", "a0002"], "{ids:?}");
    assert_eq!(of('b', ids.len()), ["b0000", "b0001", "b0002"], "{ids:?}");
}

/// Takes and settles, and counts what `column` was.
async fn served(bank: &Party, takes: &[&str], column: &str) -> Vec<usize> {
    let mut values = Vec::new();
    for take in takes.iter().cycle().take(40) {
        values.extend(
            bank.rows(&format!("SELECT {column}, postack.settle(receipt, true) FROM postack.take({take})")).await,
        );
    }
    values.sort();
    values.chunk_by(|a, b| a == b).map(<[_]>::len).collect()
}

#[tokio::test]
async fn handlers_serve_producers_and_their_types_in_turn_and_each_lane_in_order() {
    let Pulling { bank, .. } = &crowded().await;
    without_short_claims(bank).await;
    without_restarts(bank).await;
    let _consumer = bank.consume_with(bank.config().concurrency(1).claim_size(1), apply).await;
    bank.until("SELECT count(*) >= 12 FROM effects").await;
    assert_fair(&bank.rows("SELECT id FROM effects ORDER BY n LIMIT 12").await, 6);
}

#[tokio::test]
async fn take_does_the_same_and_fills_up_from_the_lanes_that_have_more() {
    let Pulling { bank, .. } = &crowded().await;
    let mut taken = Vec::new();
    for _ in 0..12 {
        taken.extend(bank.rows("SELECT id FROM postack.take()").await);
    }
    assert_fair(&taken, 8);
    let by_type = |n| format!("SELECT type, count(*) FROM postack.take({n}) GROUP BY 1 ORDER BY 1");
    assert_eq!(bank.rows(&by_type(20)).await, ["a|10", "b|10"]);
    assert_eq!(bank.count("postack.take(1000)").await, 171);
}

#[tokio::test]
async fn workers_that_ask_for_different_things_in_turn_starve_no_lane() {
    for takes in [["1, '{a,b}'", "1, '{c,d}'"], ["1", "2"]] {
        let it = Pulling::start().await;
        it.deliver(["a", "b", "c", "d"].map(|name| orders(name, 40)).concat()).await;
        let counts = served(&it.bank, &takes, "type").await;
        assert!(counts.len() == 4 && counts.iter().all(|&count| count >= 8), "{takes:?}: {counts:?}");
    }
}

#[tokio::test]
async fn under_one_limit_a_producer_gains_nothing_by_having_more_types() {
    let it = Pulling::start().await;
    let (mall, _relay) = it.world.party("mall").await.produce().await;
    it.deliver((0..20).flat_map(|name| orders(&format!("{name}-"), 3)).collect()).await;
    it.deliver_from(&mall, orders("m", 40)).await;
    Admin::from(&it.recorder).set_limit(&Scope::all(), Limit::new().at_once(1)).await.unwrap();
    let counts = served(&it.bank, &["50"], "producer").await;
    assert!(counts.len() == 2 && counts.iter().all(|&count| count >= 18), "{counts:?}");
}

#[tokio::test]
async fn take_with_types_takes_only_those() {
    let it = crowded().await;
    it.deliver(vec![Posting::to("bank").id("untyped")]).await;
    let taken = async |types: &str| {
        it.bank.rows(&format!("SELECT type, count(*) FROM postack.take(200, {types}) GROUP BY 1 ORDER BY 1")).await
    };
    assert_eq!(taken("'{}'").await, [""; 0]);
    assert_eq!(taken("ARRAY['m', 'b', 'none']").await, ["b|100", "m|3"]);
    assert_eq!(taken("ARRAY['']").await, ["|1"]);
    assert_eq!(taken("NULL").await, ["a|100"]);
}

#[tokio::test]
async fn a_quiet_producer_passes_a_flood_that_came_while_every_worker_was_busy() {
    let (world, gate) = (World::new().await, Gate::default());
    let ((shop, bank), mall) = (world.shop_and_bank().await, world.party("mall").await);
    let ((shop, _relay), (mall, _mall_relay)) = tokio::join!(shop.produce(), mall.produce());
    let _consumer = bank.consume_with(bank.config().concurrency(1).claim_size(10), gate.clone()).await;
    shop.send_many(orders("a", 500)).await.unwrap();
    mall.send_many(orders("m", 1)).await.unwrap();
    bank.until_count("postack.inbox", 501).await;
    gate.open();
    bank.until_count("effects WHERE producer = 'mall'", 1).await;
    assert!(bank.scalar::<i64>("SELECT n FROM effects WHERE producer = 'mall'").await < 100);
}

#[tokio::test]
async fn the_relay_serves_consumers_in_turn() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    without_short_claims(&shop).await;
    let producer = shop.producer().await;
    producer.send_many(orders("a", 200)).await.unwrap();
    producer.send(Posting::to("fund").id("quiet")).await.unwrap();
    let _relay = shop.produce_with(shop.config().claim_size(10)).await;
    shop.until_count("postack.outbox WHERE ack = 'ACKED_POSTING'", 201).await;
    let before = "postack.outbox WHERE published_at < (SELECT published_at FROM postack.outbox WHERE id = 'quiet')";
    assert!(shop.count(before).await < 10, "it was not in the first claim");
}

#[tokio::test]
async fn result_handlers_serve_types_in_turn() {
    let world = World::new().await;
    let Pair { shop, producer, .. } = &world.pair().await;
    without_short_claims(shop).await;
    producer.start_with(apply_result).await.unwrap().shutdown().await;
    for (postings, settled) in [(orders("a", 100), 100), (orders("b", 1), 101)] {
        producer.send_many(postings).await.unwrap();
        shop.until_count("postack.outbox WHERE result_handler = 'PENDING'", settled).await;
    }
    let one_at_a_time = Producer::connect(shop.config().concurrency(1)).await.unwrap();
    let _handling = one_at_a_time.start_with(apply_result).await.unwrap();
    shop.until_count("effects WHERE id = 'b0000'", 1).await;
    assert!(shop.scalar::<i64>("SELECT n FROM effects WHERE id = 'b0000'").await < 10);
}
