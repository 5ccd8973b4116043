//! SIGTERM. No lease runs out here, and one failed attempt makes a dead letter, so only a clean handover passes.

use postack_tests::prelude::*;

use crate::{assert_finished_once, orders, shop_and_bank, spawn_consumer, spawn_producer, terminated};

const SETTINGS: &[&str] = &["--lease", "1h", "--max-attempts", "1", "--claim-size", "50"];

async fn assert_nothing_held(party: &Party) {
    for table in ["sent", "received"] {
        let waiting = format!("postack.{table} WHERE step IN ('PUBLISH', 'HANDLE')");
        assert_eq!(party.count(&format!("{waiting} AND (lease IS NOT NULL OR lapses > 0)")).await, 0, "{table}");
        assert_eq!(party.count(&format!("postack.{table} WHERE last_error IS NOT NULL")).await, 0, "{table}");
    }
    assert_eq!(party.count("postack.instances").await, 0);
}

#[tokio::test]
async fn instances_stopped_under_load_hand_everything_over_and_use_up_no_attempt() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world).await;
    let poster = shop.producer().await;
    for round in 0..3 {
        let (producer, consumer) = tokio::join!(spawn_producer(&shop, SETTINGS), spawn_consumer(&bank, SETTINGS));
        let handled = shop.count("effects").await;
        poster.send_many(orders(&format!("round-{round}"), 400)).await.unwrap();
        shop.until(&format!("SELECT count(*) > {handled} FROM effects")).await;
        tokio::join!(terminated(producer), terminated(consumer));
        tokio::join!(assert_nothing_held(&shop), assert_nothing_held(&bank));
    }
    let _heirs = tokio::join!(spawn_producer(&shop, SETTINGS), spawn_consumer(&bank, SETTINGS));
    assert_finished_once(&shop, &bank, 1200).await;
    assert_eq!(bank.count("postack.inbox WHERE attempts <> 1").await, 0);
    assert_eq!(shop.count("postack.outbox WHERE result_handler_attempts <> 1 OR retry_count <> 0").await, 0);
}

#[tokio::test]
async fn handler_that_outlasts_the_grace_is_rolled_back_and_uses_up_no_attempt() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world).await;
    let hold = Hold::handlers(&bank).await;
    let (_producer, consumer) = tokio::join!(spawn_producer(&shop, SETTINGS), spawn_consumer(&bank, SETTINGS));
    shop.producer().await.send_many(orders("a", 30)).await.unwrap();
    hold.reached(&bank).await;
    terminated(consumer).await;
    assert_nothing_held(&bank).await;
    assert_eq!(bank.rows("SELECT DISTINCT delivery, attempts FROM postack.inbox").await, ["PENDING|0"]);

    hold.release().await;
    let _heir = spawn_consumer(&bank, SETTINGS).await;
    assert_finished_once(&shop, &bank, 30).await;
}
