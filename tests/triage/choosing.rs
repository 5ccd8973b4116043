//! Choosing messages: those that were counted, those of one cause, and those whose id begins so.

use postack::{Action, Filter};
use postack_tests::prelude::*;

use crate::{act, activity, order};

const DEAD: &str = "postack.inbox WHERE delivery = 'DEAD_LETTER'";

async fn fail_as_the_payload_says(_: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    Err(HandlerError::new(String::from_utf8_lossy(posting.payload()).into_owned()))
}

async fn failing_pair(world: &World) -> Pair {
    let (shop, bank) = world.shop_and_bank().await;
    let consumer = bank.consume_with(bank.config().max_attempts(1), fail_as_the_payload_says).await;
    let (producer, relay) = shop.produce().await;
    Pair { shop, bank, producer, relay, consumer }
}

#[tokio::test]
async fn an_action_touches_only_what_was_counted() {
    let world = World::new().await;
    let Pair { bank, producer, .. } = &failing_pair(&world).await;
    producer.send_many(["a", "b"].map(order)).await.unwrap();
    bank.until_count(DEAD, 2).await;
    let counted = bank.admin().await.count_and_remember(Action::Reject, &Filter::all()).await.unwrap();
    assert_eq!(counted.count, 2);

    producer.send_many((0..20).map(|n| order(&format!("late-{n}")))).await.unwrap();
    bank.until_count(DEAD, 22).await;
    assert_eq!(act(bank, Action::Reject, &Filter::all().counted(counted.number + 1)).await, 0);
    assert_eq!(act(bank, Action::Reject, &Filter::all().counted(counted.number)).await, 2);
    assert_eq!(bank.rows("SELECT id FROM postack.inbox WHERE reason = 'abandoned' ORDER BY id").await, ["a", "b"]);
}

#[tokio::test]
async fn failures_that_differ_only_in_numbers_are_one_cause_on_both_sides() {
    let world = World::new().await;
    let Pair { shop, bank, producer, .. } = &failing_pair(&world).await;
    let errors = [("a", "account 17 is locked"), ("b", "account 4711 is locked"), ("c", "the ledger is closed")];
    producer.send_many(errors.map(|(id, error)| order(id).payload(error))).await.unwrap();
    bank.until_count(DEAD, 3).await;

    let (at_shop, at_bank) = (shop.admin().await, bank.admin().await);
    let failures = at_bank.failures().await.unwrap();
    assert_eq!(failures.iter().map(|it| it.dead_letters).collect::<Vec<_>>(), [2, 1]);
    let told = async || at_shop.failures().await.unwrap().iter().map(|it| it.at_consumer).eq([2, 1]);
    eventually("the shop knows both causes", told).await;
    for admin in [&at_shop, &at_bank] {
        let failed = async || activity(admin).await.iter().map(|it| it.failed).sum::<u64>();
        eventually("the failures are in the activity", async || failed().await == 3).await;
    }

    assert_eq!(act(bank, Action::Redrive, &Filter::all().failure(&failures[0].id)).await, 2);
    let redriven = r#"SELECT id FROM postack.inbox WHERE audit @> '[{"action":"redriven"}]' ORDER BY id"#;
    assert_eq!(bank.rows(redriven).await, ["a", "b"]);
}

#[tokio::test]
async fn the_start_of_an_id_is_text_and_no_pattern() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    shop.producer().await.send_many(["a%b", "a_b", "a\\b", "axb", "b"].map(order)).await.unwrap();
    let admin = shop.admin().await;
    for (start, count) in [("a", 4), ("a%", 1), ("a_", 1), ("a\\", 1), ("axb", 1), ("x", 0), ("a\0", 0)] {
        assert_eq!(admin.list(&Filter::all().id_prefix(start), 10).await.unwrap().len(), count, "{start}");
    }
}
