//! What an operator sees of the protocol's work.

use postack::{Filter, Processing, Side};
use postack_tests::prelude::*;

use crate::{POSTINGS, order};

#[tokio::test]
async fn admin_sees_settled_and_pending_postings_and_live_instances() {
    let world = World::new().await;
    let pair = world.pair().await;
    pair.producer.send_many([order("a", "x"), order("b", "reject"), Posting::to("depot").id("c")]).await.unwrap();
    pair.shop.assert_settled_once(&pair.bank, 2).await;
    for (party, side, pending) in [(&pair.shop, Side::Outbox, 1), (&pair.bank, Side::Inbox, 0)] {
        let admin = party.admin().await;
        eventually("the instance is listed", async || admin.overview().await.unwrap().instances.len() == 1).await;
        assert_eq!(admin.overview().await.unwrap().peers.iter().map(|peer| peer.pending).sum::<u64>(), pending);
        assert_eq!(admin.list(&Filter::all(), 10).await.unwrap().len() as u64, 2 + pending);
        let rejected = admin.list(&Filter::all().side(side).processing(Processing::Rejected), 10).await.unwrap();
        assert_eq!(rejected.iter().map(|summary| summary.id.as_str()).collect::<Vec<_>>(), ["b"]);
        let record = admin.show(&Filter::all().id("a".parse().unwrap())).await.unwrap();
        assert_eq!((record.payload, record.verdict), (b"x".to_vec(), Some(Verdict::ok("x"))));
        eventually("the stretch with the verdicts has ended", async || {
            let activity = admin.activity(Duration::from_secs(1), 60).await.unwrap();
            activity.iter().map(|stretch| stretch.settled).sum::<u64>() == 2
        })
        .await;
    }
}

#[tokio::test]
async fn issue_stays_open_until_it_is_resolved() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let (_consumer, admin) = (bank.consume(apply).await, bank.admin().await);
    wire.publish(POSTINGS, "one").await;
    wire.publish(POSTINGS, "two").await;
    wire.until_drained("POSTINGS").await;
    assert_eq!(admin.overview().await.unwrap().open_issues, 2);
    admin.resolve(admin.issues(&postack::IssueFilter::open(), 10).await.unwrap()[0].id, "a typo").await.unwrap();
    assert_eq!(admin.resolve_all("noise").await.unwrap(), 1);
    assert!(admin.issues(&postack::IssueFilter::open(), 10).await.unwrap().is_empty());
    assert_eq!(bank.rows("SELECT resolution FROM postack.issues ORDER BY 1").await, ["a typo", "noise"]);
}
