//! `reconcile` names what differs, and repairs what it can.

use std::time::SystemTime;

use postack::Reconcile;
use postack_tests::{binary, prelude::*};

use crate::{assert_agree, forget, named, order, reconcile, settled};

#[tokio::test]
async fn each_kind_of_difference_is_named_among_many_that_agree_for_few_bytes() {
    let world = World::new().await;
    let Pair { shop, bank, consumer: _consumer, relay, .. } = settled(&world, 3000).await;
    relay.shutdown().await;
    assert_eq!(assert_agree(&shop).await, 3000);

    forget(&bank, "id = 'p1'").await;
    shop.execute("DELETE FROM postack.sent WHERE id = 'p2000'").await;
    bank.execute(
        "UPDATE postack.received SET digest = 'other' WHERE id = 'p3';
         UPDATE postack.received SET processing = 'REJECTED' WHERE id = 'p4';
         UPDATE postack.received SET answer = 'other' WHERE id = 'p5'",
    )
    .await;
    let report = reconcile(&shop, Reconcile::all()).await;
    assert_eq!(
        named(&report),
        [
            "p1 consumer_forgot",
            "p2000 producer_forgot",
            "p3 content_differs",
            "p4 verdict_differs",
            "p5 verdict_differs"
        ]
    );
    assert!(report.bytes < 40_000, "{report:#?}");

    let (text, json) = (shop.run(&["reconcile"]).await, shop.run(&["reconcile", "--json"]).await);
    assert_eq!((text.code, json.code), (3, 3), "{text:?}");
    assert!(text.out.contains("consumer_forgot  p1 ") && text.out.contains("among 2999 settled postings"), "{text:?}");
    let json: Value = serde_json::from_str(&json.out).unwrap();
    assert_eq!((&json["outcome"], json["differences"].as_array().unwrap().len()), (&json!("differ"), 5));
    assert_eq!(shop.count("postack.issues").await + bank.count("postack.issues").await, 0);
}

#[tokio::test]
async fn a_repair_replays_exactly_what_was_forgotten_in_the_order_of_its_key() {
    let world = World::new().await;
    let Pair { shop, bank, producer, consumer: _consumer, relay: _relay } = settled(&world, 50).await;
    let keyed = ["k5", "k4", "k3", "k2", "k1"];
    producer.send_many(keyed.map(|id| order(id).key("k"))).await.unwrap();
    shop.assert_settled_once(&bank, 55).await;
    forget(&bank, "id IN ('p7', 'k4', 'k2', 'k1')").await;

    assert!(shop.run(&["reconcile", "--repair"]).await.ok().contains("4 forgotten by the consumer, 4 replayed"));
    shop.assert_settled_once(&bank, 55).await;
    assert_eq!(
        shop.rows("SELECT id FROM postack.outbox WHERE replays > 0 ORDER BY id").await,
        ["k1", "k2", "k4", "p7"]
    );
    assert_eq!(bank.rows("SELECT id FROM effects WHERE id LIKE 'k%' ORDER BY n").await, ["k5", "k3", "k4", "k2", "k1"]);
    assert_eq!(shop.count("postack.issues").await, 0);
}

#[tokio::test]
async fn what_a_repair_cannot_mend_becomes_one_issue_that_says_what_to_do() {
    let world = World::new().await;
    let it = settled(&world, 5).await;
    forget(&it.bank, "id = 'p0'").await;
    it.shop.execute("DELETE FROM postack.sent WHERE id = 'p1'").await;
    it.bank.execute("UPDATE postack.received SET processing = 'REJECTED' WHERE id = 'p2'").await;
    for _ in 0..2 {
        let ran = it.shop.run(&["reconcile", "--repair"]).await;
        let left = ran.out.split_once("These still differ").map_or("", |(_, left)| left);
        assert!(ran.code == 3 && left.contains(" p1 ") && left.contains(" p2 ") && !left.contains(" p0 "), "{ran:?}");
        assert_eq!(
            it.shop.rows("SELECT kind FROM postack.issues ORDER BY 1").await,
            ["disagreement", "verdict_conflict"]
        );
    }
    let detail: String = it.shop.scalar("SELECT detail FROM postack.issues WHERE kind = 'disagreement'").await;
    assert!(detail.contains("that shop has forgotten: 1. Post each again") && !detail.contains("bank has"), "{detail}");
}

#[tokio::test]
async fn since_reaches_what_was_posted_earlier_and_settled_later() {
    let world = World::new().await;
    let Pair { shop, bank, producer, consumer, relay: _relay } = settled(&world, 5).await;
    consumer.shutdown().await;
    let consumer = bank.ready(Consumer::start_for_workers(bank.config()).await).await;
    producer.send(order("slow")).await.unwrap();
    bank.until_count("postack.inbox", 6).await;
    let since: SystemTime = shop.scalar("SELECT now()").await;
    consumer.shutdown().await;
    let _consumer = bank.consume(apply).await;
    shop.assert_settled_once(&bank, 6).await;
    forget(&bank, "id = 'slow'").await;
    assert_eq!(named(&reconcile(&shop, Reconcile::all().since(since)).await), ["slow consumer_forgot"]);
}

#[tokio::test]
async fn a_producer_learns_nothing_of_anothers_postings() {
    let world = World::new().await;
    let mall = world.party("mall").await;
    let (producer, _relay) = mall.produce().await;
    let it = settled(&world, 5).await;
    producer.send(order("p0").payload("other")).await.unwrap();
    mall.assert_settled_once(&it.bank, 1).await;
    assert_eq!((assert_agree(&mall).await, assert_agree(&it.shop).await), (1, 5));
}

#[tokio::test]
async fn it_cannot_tell_if_the_consumer_is_away_or_does_not_know_of_notes() {
    let world = World::new().await;
    let (Pair { shop, consumer, .. }, wire) = (settled(&world, 1).await, world.wire().await);
    consumer.shutdown().await;
    let away = shop.run(&["reconcile"]).await;
    assert!(away.code == 1 && away.err.contains("bank has not answered") && away.err.contains("away"), "{away:?}");
    // The first release reads each question as a frame that holds nothing.
    let questions = wire.messages("POSTINGS.bank.shop").await;
    assert!(!questions.is_empty() && questions.iter().all(|it| it.payload == "[]"));

    let swallow = async {
        loop {
            wire.purge("POSTINGS.bank.shop").await;
        }
    };
    let old =
        tokio::select! { ran = binary::run(shop.command(&["reconcile"]), b"") => ran, () = swallow => unreachable!() };
    assert!(old.code == 1 && old.err.contains("too old"), "{old:?}");
}

#[tokio::test]
async fn a_broker_of_small_messages_carries_the_comparison_too() {
    let world = World::with(postack_testkit::Nats::builder().config("max_payload: 4096").start().await.unwrap());
    let it = settled(&world, 300).await;
    forget(&it.bank, "id LIKE 'p1%'").await;
    assert_eq!(reconcile(&it.shop, Reconcile::all()).await.consumer_forgot, 111);
}

#[tokio::test]
async fn postings_of_one_instant_are_all_compared_however_many() {
    let world = World::new().await;
    let it = settled(&world, 1).await;
    it.relay.shutdown().await;
    for (party, table, peer) in [(&it.shop, "sent", "bank"), (&it.bank, "received", "shop")] {
        let history = format!(
            "INSERT INTO postack.{table} (id, peer, payload, digest, trail, inception_datum, last_datum, step, lane, due_at,
                 ack, processing, answer, settled_at)
             SELECT n, '{peer}', '', '', '', '2020-01-01Z', now(), 'DONE', 'OK', now(), 'ACKED_RESULT', 'OK', '', now()
             FROM generate_series(1, 10000) AS n"
        );
        party.execute(&history).await;
    }
    assert_eq!(assert_agree(&it.shop).await, 10_001);
    forget(&it.bank, "id = '9999'").await;
    assert_eq!(named(&reconcile(&it.shop, Reconcile::all()).await), ["9999 consumer_forgot"]);
}

#[tokio::test]
async fn a_new_database_has_forgotten_all_that_the_old_one_posted() {
    let world = World::new().await;
    let it = settled(&world, 2).await;
    it.relay.shutdown().await;
    let successor = world.party("shop").await;
    let report = reconcile(&successor, Reconcile::all().peer("bank".parse().unwrap())).await;
    assert_eq!(named(&report), ["p0 producer_forgot", "p1 producer_forgot"]);
}

#[tokio::test]
async fn a_comparison_of_nothing_is_an_error() {
    let world = World::new().await;
    let it = settled(&world, 1).await;
    let wrong =
        [(&it.bank, "1h", "against a producer's database"), (&it.shop, "2999-01-01T00:00:00Z", "is still to come")];
    assert!(it.bank.admin().await.reconcile(&Reconcile::all()).await.unwrap_err().to_string().contains("--peer"));
    for (party, since, cause) in wrong {
        let ran = party.run(&["reconcile", "--since", since]).await;
        assert!(ran.code == 1 && ran.err.contains(cause), "{ran:?}");
    }
}

#[tokio::test]
async fn a_repair_says_that_no_producer_runs_to_send_its_replays() {
    let world = World::new().await;
    let it = settled(&world, 1).await;
    it.relay.shutdown().await;
    forget(&it.bank, "true").await;
    it.shop.run(&["reconcile", "--repair"]).await.fails_with("no producer instance is running");
}
