//! Running instances notice that a database has gone back in time.

use std::time::SystemTime;

use postack::Filter;
use postack_tests::prelude::*;

use crate::order;

const OPEN: &str = "postack.issues WHERE kind = 'disagreement' AND resolved_at IS NULL";

/// Checks come every second.
async fn watching(world: &World, auto_repair: bool) -> Pair {
    let (shop, bank) = world.shop_and_bank().await;
    let brisk = |party: &Party| party.config().replay_after(Duration::from_secs(3));
    let ((producer, relay), consumer) =
        tokio::join!(shop.produce_with(brisk(&shop).auto_repair(auto_repair)), bank.consume_with(brisk(&bank), apply));
    Pair { shop, bank, producer, relay, consumer }
}

/// Settles postings, and waits until a check has found that both sides agree on them.
async fn settle_and_check(it: &Pair, ids: &[&str]) {
    for id in ids {
        it.producer.send(order(id)).await.unwrap();
        it.shop.verdict(&it.producer, id).await;
    }
    let settled_at: SystemTime = it.shop.scalar("SELECT now()").await;
    until_agreed(it, settled_at).await;
}

async fn until_agreed(it: &Pair, time: SystemTime) {
    let admin = Admin::from(&it.producer);
    let has_passed = async || admin.overview().await.unwrap().agreements.iter().any(|it| it.agreed_until > time.into());
    eventually("both sides are known to agree", has_passed).await;
}

/// Copies tables, and returns the statements that put them back as they are now.
async fn back_up(party: &Party, tables: &[&str]) -> String {
    let mut restore = format!("LOCK {};", tables.join(", "));
    for (number, table) in tables.iter().enumerate() {
        party.execute(&format!("CREATE TABLE backup_{number} AS TABLE {table}")).await;
        restore += &format!("DELETE FROM {table}; INSERT INTO {table} OVERRIDING SYSTEM VALUE TABLE backup_{number};");
    }
    restore
}

async fn restore_consumer_from_before_b_and_c(it: &Pair) {
    settle_and_check(it, &["a"]).await;
    let restore = back_up(&it.bank, &["postack.producers", "effects", "postack.received"]).await;
    settle_and_check(it, &["b", "c"]).await;
    it.bank.execute(&restore).await;
}

#[tokio::test]
async fn a_restored_consumer_raises_one_issue_whose_command_repairs_and_resolves_it() {
    let world = World::new().await;
    let it = watching(&world, false).await;
    restore_consumer_from_before_b_and_c(&it).await;
    it.shop.until_count(OPEN, 1).await;
    it.shop.until("SELECT checked_until > (SELECT max(at) FROM postack.issues) FROM postack.consumers").await;
    assert_eq!((it.shop.count("postack.issues").await, it.bank.count("effects").await), (1, 1));
    let posted_at: SystemTime = it.shop.scalar("SELECT inception_datum FROM postack.outbox WHERE id = 'b'").await;
    assert!(Admin::from(&it.producer).overview().await.unwrap().agreements[0].agreed_until <= posted_at.into());

    assert_eq!(Admin::from(&it.producer).prune(&Filter::all()).await.unwrap(), 1, "the repair needs b and c");
    let detail: String = it.shop.scalar("SELECT detail FROM postack.issues").await;
    assert!(detail.contains("that bank has forgotten: 2."), "{detail}");
    let command: Vec<_> = detail.split('`').nth(1).unwrap().split(' ').skip(1).collect();
    it.shop.run(&command).await.ok();
    assert_eq!(it.bank.rows("SELECT id FROM effects ORDER BY id").await, ["a", "b", "c"]);
    it.shop.until_count(OPEN, 0).await;
    assert_eq!(Admin::from(&it.producer).prune(&Filter::all()).await.unwrap(), 2);
    until_agreed(&it, posted_at).await;
}

#[tokio::test]
async fn a_producer_that_may_repairs_by_itself() {
    let world = World::new().await;
    let it = watching(&world, true).await;
    restore_consumer_from_before_b_and_c(&it).await;
    it.shop.assert_settled_once(&it.bank, 3).await;
    it.shop.until_rows("SELECT kind, resolved_at IS NOT NULL FROM postack.issues", &["disagreement|t"]).await;
    assert_eq!(it.shop.rows("SELECT id FROM postack.outbox WHERE replays > 0 ORDER BY id").await, ["b", "c"]);
}

#[tokio::test]
async fn a_restored_producer_is_noticed_even_from_before_it_knew_its_consumer_and_posting_again_mends_it() {
    for earlier in [&["a"][..], &[]] {
        let world = World::new().await;
        let it = watching(&world, true).await;
        if !earlier.is_empty() {
            settle_and_check(&it, earlier).await;
        }
        let restore = back_up(&it.shop, &["postack.consumers", "postack.sent"]).await;
        settle_and_check(&it, &["b", "c"]).await;
        it.shop.execute(&restore).await;
        it.shop.until_count(&format!("{OPEN} AND detail LIKE '%that shop has forgotten: 2.%'"), 1).await;
        it.producer.send_many(["b", "c"].map(order)).await.unwrap();
        it.shop.until_count(OPEN, 0).await;
    }
}

#[tokio::test]
async fn a_consumer_that_has_lost_all_marks_is_compared_from_the_beginning() {
    let world = World::new().await;
    let it = watching(&world, true).await;
    settle_and_check(&it, &["old"]).await;
    let long_ago = "inception_datum = '2020-01-01Z', settled_at = '2020-01-01Z', due_at = '2020-01-01Z'";
    it.shop.execute(&format!("UPDATE postack.sent SET {long_ago}")).await;
    it.bank.execute("DELETE FROM postack.producers; DELETE FROM postack.received; DELETE FROM effects").await;
    it.bank.until_rows("SELECT id FROM effects", &["old"]).await;
}

#[tokio::test]
async fn a_slow_check_is_not_begun_again_by_another_instance() {
    let world = World::new().await;
    let it = watching(&world, false).await;
    let _other = it.shop.produce_with(it.shop.config().replay_after(Duration::from_secs(3))).await;
    settle_and_check(&it, &["a"]).await;
    let migration = it.bank.connect().await;
    migration.batch_execute("BEGIN; LOCK postack.producers").await.unwrap();
    it.shop.until("SELECT next_check_at < now() - INTERVAL '1 second' FROM postack.consumers").await;
    assert_eq!(it.shop.rows("SELECT misses FROM postack.consumers").await, ["1"]);
}

#[tokio::test]
async fn a_consumer_that_is_found_restored_gets_its_deferred_postings_again() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    // Probes would bring them back too, one every three seconds.
    let (producer, relay) = shop.produce_with(shop.config().replay_after(Duration::from_secs(3))).await;
    let consumer = bank.ready(Consumer::start_for_workers(bank.config()).await).await;
    let it = Pair { shop, bank, producer, relay, consumer };
    let restore = back_up(&it.bank, &["postack.producers", "postack.received"]).await;
    it.producer.send_many((0..50).map(|n| order(&n.to_string()))).await.unwrap();
    it.bank.until_count("postack.inbox", 50).await;
    it.bank.execute("SELECT postack.defer(receipt) FROM postack.take(50)").await;
    it.shop.until_count("postack.outbox WHERE deferred_at IS NOT NULL", 50).await;
    until_agreed(&it, it.shop.scalar("SELECT now()").await).await;

    it.bank.execute(&restore).await;

    it.bank.until_count("postack.inbox", 50).await;
}
