//! A producer of one release, and a consumer of the other.

use postack_tests::prelude::*;

use crate::{CONSUMER, HANDLER, Release, assert_keys_in_order};

pub async fn check(producers: &Release, consumers: &Release) {
    let mut world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    bank.execute(HANDLER).await;
    let _running =
        tokio::join!(producers.start(&shop, &["producer", "--replay-after", "2s"]), consumers.start(&bank, &CONSUMER));
    let post = |round: u32| {
        format!(
            "SELECT count(postack.post('bank', CASE WHEN n % 7 = 0 THEN 'no' ELSE 'yes' END, ({round} * 1000 + n)::TEXT,
                 key => CASE WHEN n % 3 = 0 THEN (n % 5)::TEXT END, expires_at => CASE WHEN n % 11 = 0 THEN now() END))
             FROM generate_series(1, 200) AS n"
        )
    };
    shop.execute(&post(1)).await;
    shop.assert_settled_once(&bank, 200).await;

    shop.execute(&post(2)).await;
    world.nats.wipe().await.expect("wipe the broker");
    shop.assert_settled_once(&bank, 400).await;

    producers.run(&shop, &["replay", "--since", "1h"]).await.ok();
    shop.until_count("postack.sent WHERE step <> 'DONE'", 0).await;
    shop.assert_settled_once(&bank, 400).await;
    if producers.run(&shop, &["reconcile", "--help"]).await.code == 0 {
        let ran = producers.run(&shop, &["reconcile"]).await;
        assert!(ran.code == 1 && ran.err.contains("too old"), "{ran:?}");
    }
    assert_keys_in_order(&bank).await;
    assert_eq!((shop.count("postack.issues").await, bank.count("postack.issues").await), (0, 0));
}
