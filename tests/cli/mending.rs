use postack_tests::prelude::*;

#[tokio::test]
async fn dead_letters_are_redriven_or_rejected_and_the_producer_reads_why() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _relay) = shop.produce().await;
    let broken = bank.consume_with(bank.config().max_attempts(1), apply).await;
    producer.send_many(["a", "b"].map(|id| Posting::to("bank").id(id).payload("fail"))).await.unwrap();
    bank.until_count("postack.inbox WHERE delivery = 'DEAD_LETTER'", 2).await;
    shop.until_count("postack.outbox WHERE delivery = 'SENT'", 2).await;
    shop.until_count("postack.outbox, postack.why(id) WHERE code = 'dead_at_consumer'", 2).await;
    broken.shutdown().await;
    let _mended = bank.spawn(&["consumer", "--handler", "echo"]).await;

    bank.run(&["redrive"]).await.fails_with("--all");
    bank.run(&["redrive", "a", "absent"]).await.fails_with("\"absent\": no such message");
    shop.run(&["redrive", "a"]).await.fails_with("It is a dead letter at bank");
    assert!(shop.run(&["redrive", "--all"]).await.err.contains("It is a dead letter at bank"));
    assert_eq!(bank.run(&["reject", "--all", "--dry-run", "--json"]).await.json()["count"], 2);
    assert_eq!(bank.run(&["reject", "b", "--note", "no such account"]).await.ok(), "1 rejected.\n");
    assert_eq!(bank.run(&["redrive", "--all"]).await.ok(), "1 redriven.\n");

    assert_eq!(shop.verdict(&producer, "a").await, Verdict::ok("fail"));
    assert_eq!(shop.verdict(&producer, "b").await.reason(), Some(&Reason::Abandoned));
    let (a, b) = (shop.run(&["show", "a"]).await.ok(), shop.run(&["show", "b"]).await.ok());
    assert!(a.contains("told to fail") && a.contains("redriven") && b.contains("no such account"), "{a}{b}");
    bank.run(&["redrive", "a"]).await.fails_with("no dead letter");
}

#[tokio::test]
async fn replaying_settled_postings_catches_up_a_consumer_that_was_restored_from_a_backup() {
    let world = World::new().await;
    let Pair { shop, producer, relay: _relay, consumer, .. } = world.pair().await;
    producer.verdict(&producer.send(Posting::to("bank").id("before")).await.unwrap()).await.unwrap();
    let backup: String =
        shop.scalar(r#"SELECT to_char(now() AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')"#).await;
    producer.verdict(&producer.send(Posting::to("bank").id("after")).await.unwrap()).await.unwrap();
    consumer.shutdown().await;

    assert_eq!(shop.run(&["replay", "--all"]).await.ok(), "0 replayed.\n");
    assert_eq!(shop.run(&["replay", "--peer", "bank", "--since", &backup]).await.ok(), "1 replayed.\n");
    // The replay is lost too, and must be made again like any other.
    let wire = world.wire().await;
    wire.until_envelopes("POSTINGS.bank.shop", 1).await;
    wire.purge("POSTINGS.bank.shop").await;
    let restored = world.party("bank").await;
    let _consumer = restored.consume(apply).await;

    restored.until_rows("SELECT id FROM effects", &["after"]).await;
    shop.until_rows(
        "SELECT id, processing, replays > 0 FROM postack.outbox ORDER BY id",
        &["after|OK|t", "before|OK|f"],
    )
    .await;
    let admin = shop.admin().await;
    eventually("the replay is answered", async || admin.count_prunable(&postack::Filter::all()).await.unwrap() == 2)
        .await;
    assert_eq!(shop.count("postack.issues").await, 0);
}
