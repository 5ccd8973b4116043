//! The audit trail.

use postack::{Action, Filter};
use postack_tests::prelude::*;

use crate::{POSTINGS, order};

async fn trail(party: &Party, view: &str) -> Vec<Value> {
    serde_json::from_str(&party.scalar::<String>(&format!("SELECT audit::TEXT FROM postack.{view}")).await).unwrap()
}

/// How many entries with this action a trail has or stands for, given that it left out no others.
fn told(trail: &[Value], action: &str) -> u64 {
    let weight = |entry: &Value| entry["count"].as_u64().unwrap_or(u64::from(entry["action"] == action));
    trail.iter().map(weight).sum()
}

#[tokio::test]
async fn producer_ends_up_with_both_sides_entries_in_order() {
    let world = World::new().await;
    let pair = world.pair().await;
    pair.producer.send(order("a", "fail 1")).await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, 1).await;
    let trail = trail(&pair.shop, "outbox").await;
    let step = |entry: &Value| format!("{} {}", entry["by"].as_str().unwrap(), entry["action"].as_str().unwrap());
    let mut steps: Vec<_> = trail.iter().map(step).collect();
    // The broker's ack races with the consumer.
    steps.remove(steps.iter().position(|step| step == "shop published").expect("no entry for the publish"));
    assert_eq!(steps, ["shop recorded", "bank received", "bank failed", "bank handled", "shop settled"]);
    assert!(trail.iter().any(|entry| entry["detail"] == "told to fail"));
}

#[tokio::test]
async fn trail_of_many_attempts_keeps_its_first_and_latest_entries_and_counts_the_rest() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _relay) = shop.produce().await;
    let _consumer = Consumer::start_for_workers(bank.config().max_attempts(1000)).await.unwrap();
    producer.send(order("a", "x")).await.unwrap();
    bank.until_count("postack.inbox", 1).await;
    for n in 1..=100 {
        // Skips the back-off, which would grow to minutes.
        bank.execute("UPDATE postack.received SET due_at = now()").await;
        bank.until(&format!("SELECT postack.fail(receipt, 'error {n}') = 'FAILED' FROM postack.take(1)")).await;
    }
    bank.execute("UPDATE postack.received SET due_at = now()").await;
    bank.until("SELECT postack.settle(receipt, true, 'done') = 'OK' FROM postack.take(1)").await;
    shop.verdict(&producer, "a").await;
    for trail in [trail(&bank, "inbox").await, trail(&shop, "outbox").await] {
        assert!(trail.len() <= 40, "{} entries", trail.len());
        assert_eq!(told(&trail, "failed"), 100, "{trail:#?}");
        assert!(["error 1", "error 100"].iter().all(|detail| trail.iter().any(|entry| entry["detail"] == *detail)));
    }
}

#[tokio::test]
async fn trail_of_many_replays_stays_bounded_in_the_outbox_and_on_the_wire() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    let ((producer, _relay), admin) =
        (shop.produce_with(shop.config().lease(Duration::from_millis(200))).await, shop.admin().await);
    producer.send(order("a", "x")).await.unwrap();
    for _ in 0..45 {
        shop.until("SELECT delivery = 'SENT' FROM postack.outbox").await;
        assert_eq!(admin.act(Action::Replay, &Filter::all(), "again").await.unwrap(), 1);
    }
    let last = wire.until_envelopes(POSTINGS, 46).await.pop().unwrap();
    for trail in [last["audit"].as_array().unwrap(), &trail(&shop, "outbox").await] {
        assert!(trail.len() <= 32 && told(trail, "replayed") >= 45, "{trail:#?}");
        assert_eq!(trail[0]["action"], "recorded");
    }
}
