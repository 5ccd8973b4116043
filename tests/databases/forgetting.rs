//! A consumer's database forgets its last commits, and an operator repairs that.

use std::time::SystemTime;

use postack::{Action, Filter, Timestamp};
use postack_tests::prelude::*;

use crate::{order, orders, publish};

/// What a restore from before the first posting leaves.
async fn forget_everything(bank: &Party) {
    bank.execute("DELETE FROM postack.received; DELETE FROM effects").await;
}

async fn repair(shop: &Party, since: Timestamp) -> u64 {
    let filter = Filter::all().peer("bank".parse().unwrap()).since(since);
    shop.admin().await.act(Action::Replay, &filter, "restored").await.unwrap()
}

async fn now(party: &Party) -> Timestamp {
    party.scalar::<SystemTime>("SELECT now()").await.into()
}

/// The replays have been answered, and every verdict has its one effect.
async fn assert_repaired(shop: &Party, bank: &Party, count: usize) {
    shop.until_count("postack.sent WHERE step = 'DONE'", count).await;
    shop.assert_settled_once(bank, count).await;
    assert_eq!(bank.count("effects").await, count as i64);
}

#[tokio::test]
async fn writes_for_a_posting_that_the_inbox_has_forgotten_do_not_commit() {
    for batch in [1, 4] {
        let (world, gate) = (World::new().await, Gate::default());
        let (shop, bank) = world.shop_and_bank().await;
        let _producer = publish(&shop, orders("a", 4)).await;
        let _consumer = bank.consume_with(bank.config().batch(batch), gate.clone()).await;
        gate.until_calls(1).await;
        bank.execute("DELETE FROM postack.received WHERE id = 'a-0'").await;
        gate.open();
        shop.until_count("postack.outbox WHERE processing = 'OK'", 3).await;
        shop.admin().await.act(Action::Replay, &Filter::all(), "").await.unwrap();
        shop.assert_settled_once(&bank, 4).await;
    }
}

#[tokio::test]
async fn posting_whose_verdict_is_forgotten_before_its_ack_is_stored_is_handled_again() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    bank.admin().await;
    // The first verdict leaves the row as it was, lease included, as a standby that lags would have it.
    bank.execute(
        "CREATE FUNCTION forget() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             IF nextval('forgotten') > 1 THEN RETURN NEW; END IF;
             DELETE FROM effects;
             RETURN OLD;
         END $$;
         CREATE SEQUENCE forgotten;
         CREATE TRIGGER forget BEFORE UPDATE ON postack.received FOR EACH ROW
         WHEN (OLD.step = 'HANDLE' AND NEW.step = 'PUBLISH') EXECUTE FUNCTION forget()",
    )
    .await;
    let _producer = publish(&shop, orders("a", 1)).await;
    let consumer = bank.consume(apply).await;
    shop.assert_settled_once(&bank, 1).await;
    assert_eq!(consumer.stats().get(postack::Counter::Errors), 0);
}

#[tokio::test]
async fn old_results_in_the_broker_do_not_end_a_commanded_replay() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let keyed = (0..5).map(|n| order(&format!("k-{n}"), "x").key(format!("key-{n}")));
    let (_, relay) = publish(&shop, orders("a", 20).chain(keyed)).await;
    relay.shutdown().await;
    // The postings are older than the restore point. Only their handling is not.
    let restore_point = now(&shop).await;
    let consumer = bank.consume(apply).await;
    bank.until_count("postack.inbox WHERE ack = 'ACKED_RESULT'", 25).await;
    consumer.shutdown().await;
    forget_everything(&bank).await;

    assert_eq!(repair(&shop, restore_point).await, 25);
    // The old results are stored before any replay can go out.
    shop.execute("UPDATE postack.sent SET due_at = now() + INTERVAL '1 hour'").await;
    let _producer = shop.produce().await;
    shop.until_count("postack.outbox WHERE processing = 'OK'", 25).await;
    assert!(shop.run(&["status"]).await.ok().contains("bank has yet to answer the replays of 25 settled postings"));
    let _consumer = bank.consume(apply).await;
    assert_repaired(&shop, &bank, 25).await;
    assert_eq!(shop.run(&["status", "--json"]).await.json()["peers"][0]["replaying"], 0);
    assert_eq!(shop.count("postack.issues").await, 0);
}

#[tokio::test]
async fn second_repair_reaches_what_the_first_had_handled_anew() {
    let world = World::new().await;
    let pair = world.pair().await;
    let (shop, bank) = (&pair.shop, &pair.bank);
    let mut restore_point = now(shop).await;
    pair.producer.send_many(orders("a", 3).chain(orders("k", 3).map(|it| it.key("k")))).await.unwrap();
    shop.assert_settled_once(bank, 6).await;
    for _ in 0..2 {
        forget_everything(bank).await;
        let next_restore_point = now(shop).await;
        assert_eq!(repair(shop, restore_point).await, 6);
        assert_repaired(shop, bank, 6).await;
        restore_point = next_restore_point;
    }
    assert_eq!(repair(shop, now(shop).await).await, 0);
}

#[tokio::test]
async fn handlers_verdict_overrules_the_deadline_however_the_restored_inbox_holds_the_posting() {
    let world = World::new().await;
    let Pair { shop, bank, relay: _relay, consumer, .. } = world.pair().await;
    shop.execute(
        "SELECT postack.post('bank', 'x', id, expires_at => now() + INTERVAL '1 hour')
         FROM unnest(ARRAY['absent', 'expired', 'pruned', 'waiting']) AS id;
         SELECT postack.post('bank', 'x', 'never', expires_at => now())",
    )
    .await;
    shop.assert_settled_once(&bank, 5).await;
    consumer.shutdown().await;
    shop.execute("UPDATE postack.sent SET expires_at = now()").await;
    bank.execute(
        "DELETE FROM effects; DELETE FROM postack.received WHERE id IN ('absent', 'never');
         UPDATE postack.received SET processing = 'PENDING', settled_at = NULL, answer = NULL, step = 'HANDLE', lane = '',
             ack = 'ACKED_POSTING', expires_at = now(), deadline = now()",
    )
    .await;
    let consumer = bank.consume(apply).await;
    shop.until_count("postack.issues WHERE kind = 'verdict_conflict'", 3).await;
    bank.until_count("postack.inbox WHERE ack = 'ACKED_RESULT'", 3).await;
    assert_eq!(bank.admin().await.prune(&Filter::all().id("pruned".parse().unwrap())).await.unwrap(), 1);
    bank.execute(
        "UPDATE postack.received SET processing = 'PENDING', settled_at = NULL, reason = NULL, step = 'HANDLE', lane = '',
             due_at = now() + INTERVAL '1 hour', deadline = now() + INTERVAL '1 hour' WHERE id = 'waiting'",
    )
    .await;

    assert_eq!(repair(&shop, Timestamp::MIN).await, 5);
    bank.until("SELECT deadline IS NULL FROM postack.received WHERE id = 'waiting'").await;
    bank.execute("UPDATE postack.received SET due_at = now() WHERE id = 'waiting'").await;
    shop.until_count("postack.sent WHERE step = 'DONE'", 5).await;
    shop.assert_settled_once(&bank, 5).await;
    assert_eq!(bank.rows("SELECT id FROM effects ORDER BY id").await, ["absent", "expired", "pruned", "waiting"]);
    assert_eq!(shop.count("postack.issues").await, 3);
    consumer.shutdown().await;
}

#[tokio::test]
async fn replay_of_a_posting_in_a_handlers_hands_ends_with_its_verdict() {
    let (world, gate) = (World::new().await, Gate::default());
    let (shop, bank) = world.shop_and_bank().await;
    let _producer = publish(&shop, [order("a", "x").key("k")]).await;
    let _consumer = bank.consume(gate.clone()).await;
    gate.until_calls(1).await;
    assert_eq!(repair(&shop, Timestamp::MIN).await, 1);
    shop.until("SELECT audit::TEXT LIKE '%received%' FROM postack.outbox").await;
    gate.open();
    assert_repaired(&shop, &bank, 1).await;
}
