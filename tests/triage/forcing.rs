//! `reject --force`: the producer ends postings without their consumer.

use postack::{Action, Filter};
use postack_tests::prelude::*;

use crate::{act, named, order};

const IN_THE_BROKER: &str = "postack.outbox WHERE ack = 'ACKED_POSTING'";

#[tokio::test]
async fn a_posting_to_a_mistyped_name_is_ended_and_leaves_the_broker_and_its_key() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    let (producer, _relay) = shop.produce().await;
    producer.send_many(["a", "b"].map(|id| Posting::to("bnak").id(id).key("k"))).await.unwrap();
    shop.until_count(IN_THE_BROKER, 1).await;
    shop.run(&["reject", "a"]).await.fails_with("no dead letter");

    let ran = shop.run(&["reject", "--force", "a"]).await;
    assert!(ran.code == 0 && ran.err.contains("may have handled"), "{ran:?}");
    assert_eq!(shop.verdict(&producer, "a").await.reason(), Some(&Reason::Forced));
    let ids = async || wire.envelopes("POSTINGS.bnak.shop").await.iter().map(|it| it["id"].clone()).collect::<Vec<_>>();
    eventually("only the next of the key is in the broker", async || ids().await == ["b"]).await;
    shop.run(&["reject", "--force", "a"]).await.ok();
    shop.run(&["replay", "a"]).await.fails_with("was withdrawn");
}

#[tokio::test]
async fn the_other_postings_of_a_removed_frame_still_arrive_and_no_loss_is_reported() {
    let world = World::new().await;
    let ((shop, bank), wire) = tokio::join!(world.shop_and_bank(), world.wire());
    shop.producer().await.send_many(["a", "b", "c"].map(order)).await.unwrap();
    let relay = shop.spawn(&["producer"]).await;
    shop.until_count(IN_THE_BROKER, 3).await;
    assert_eq!(wire.messages("POSTINGS.bank.shop").await.len(), 1);

    assert_eq!(act(&shop, Action::ForceReject, &named("b")).await, 1);
    let has_gone = async || wire.envelopes("POSTINGS.bank.shop").await.iter().all(|it| it["id"] != "b");
    eventually("its copy is removed", has_gone).await;
    let _consumer = bank.consume(apply).await;
    shop.until_count("postack.outbox WHERE processing = 'OK'", 2).await;
    assert_eq!(bank.rows("SELECT id FROM effects ORDER BY id").await, ["a", "c"]);
    shop.run(&["reconcile"]).await.ok();
    assert_eq!(shop.count("postack.issues").await, 0);
    assert!(!relay.log().contains("purged"), "{}", relay.log());
}

#[tokio::test]
async fn a_verdict_that_still_comes_raises_an_issue_and_changes_nothing() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let gate = Gate::default();
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume(gate.clone()));
    producer.send_many([order("ok"), order("rejected").payload("reject")]).await.unwrap();
    gate.until_calls(2).await;

    assert_eq!(act(&shop, Action::ForceReject, &Filter::all()).await, 2);
    gate.open();
    shop.until_count("postack.issues WHERE kind = 'verdict_conflict'", 2).await;
    assert_eq!(shop.rows("SELECT DISTINCT processing, reason FROM postack.outbox").await, ["REJECTED|forced"]);
}

#[tokio::test]
async fn force_leaves_a_verdict_alone_and_runs_the_result_handler_for_what_it_ends() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let producer = shop.producer().await;
    let _running = (shop.ready(producer.start_with(apply_result).await).await, bank.consume(apply).await);
    producer.send_many([order("done"), Posting::to("bnak").id("typo")]).await.unwrap();
    shop.verdict(&producer, "done").await;

    shop.run(&["reject", "--force", "done"]).await.fails_with("too late");
    assert_eq!(act(&shop, Action::ForceReject, &Filter::all()).await, 1);
    shop.until_rows("SELECT id FROM effects ORDER BY id", &["done", "typo"]).await;
    assert_eq!(shop.verdict(&producer, "done").await, Verdict::ok(""));
}

#[tokio::test]
async fn a_copy_that_lands_after_the_first_removal_is_removed_too() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    let (producer, _relay) = shop.produce().await;
    producer.send(order("a")).await.unwrap();
    let copy = wire.until_envelopes("POSTINGS.bank.shop", 1).await.remove(0);
    act(&shop, Action::ForceReject, &named("a")).await;
    wire.until_drained("POSTINGS").await;

    wire.send("POSTINGS.bank.shop", &copy).await;
    shop.execute("UPDATE postack.probes SET forced_at = forced_at - INTERVAL '1 minute'").await;
    wire.until_drained("POSTINGS").await;
}

#[tokio::test]
async fn force_gives_up_the_replay_of_a_settled_posting_and_keeps_its_verdict() {
    let world = World::new().await;
    let it = world.pair().await;
    it.producer.send_many(["a", "b"].map(|id| order(id).key("k"))).await.unwrap();
    it.shop.assert_settled_once(&it.bank, 2).await;
    it.consumer.shutdown().await;
    it.shop.run(&["replay", "a", "b"]).await.ok();
    it.producer.send(order("c").key("k")).await.unwrap();
    it.shop.until("SELECT step = 'AWAIT' FROM postack.sent WHERE id = 'a'").await;

    it.shop.run(&["reject", "--force", "b", "a"]).await.ok();
    let ended = "SELECT id, processing, step FROM postack.sent ORDER BY id";
    it.shop.until_rows(ended, &["a|OK|DONE", "b|OK|DONE", "c|PENDING|AWAIT"]).await;
}
