//! Both sides can show that they agree: on command, unasked, and with one database to a name.

mod differences;
mod no_false_alarm;
mod one_name;
mod watching;

use postack::{Outcome, Reconcile, Reconciliation};
use postack_tests::prelude::*;

fn order(id: &str) -> Posting {
    Posting::to("bank").id(id)
}

/// A shop and a bank that have settled the postings `p0`, `p1` and so on.
async fn settled(world: &World, count: usize) -> Pair {
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, relay), consumer) =
        tokio::join!(shop.produce(), bank.consume_with(bank.config().batch(100), apply));
    producer.send_many((0..count).map(|n| order(&format!("p{n}")))).await.unwrap();
    shop.assert_settled_once(&bank, count).await;
    Pair { shop, bank, producer, relay, consumer }
}

/// The consumer loses these postings, and their handler's writes with them.
async fn forget(bank: &Party, which: &str) {
    bank.execute(&format!("DELETE FROM postack.received WHERE {which}; DELETE FROM effects WHERE {which}")).await;
}

async fn reconcile(shop: &Party, what: Reconcile) -> Reconciliation {
    let mut reports = shop.admin().await.reconcile(&what).await.unwrap();
    assert_eq!(reports.len(), 1, "{reports:#?}");
    reports.remove(0)
}

/// Returns how many postings were compared.
async fn assert_agree(shop: &Party) -> u64 {
    let report = reconcile(shop, Reconcile::all()).await;
    assert_eq!(report.outcome, Outcome::Agree, "{report:#?}");
    report.compared
}

/// Each difference as `ID KIND`, by id.
fn named(report: &Reconciliation) -> Vec<String> {
    let mut named: Vec<_> = report.differences.iter().map(|it| format!("{} {}", it.id, it.kind)).collect();
    named.sort();
    named
}
