use postack::{Action, Filter, Side};
use postack_tests::prelude::*;

#[tokio::test]
async fn a_replay_that_outlives_its_inbox_row_is_answered_and_has_no_second_effect() {
    let world = World::new().await;
    let (Pair { shop, bank, producer, relay, consumer: _consumer }, wire) = (world.pair().await, world.wire().await);
    let posting = || Posting::to("bank").id("a").message_type("t").key("k").payload("reject");
    producer.send(posting()).await.unwrap();
    shop.assert_settled_once(&bank, 1).await;
    assert_eq!(bank.admin().await.prune(&Filter::all().side(Side::Inbox)).await.unwrap(), 1);
    assert_eq!(bank.count("postack.inbox").await, 0);

    let admin = Admin::from(&relay);
    assert_eq!(admin.act(Action::Replay, &Filter::all().id("a".parse().unwrap()), "").await.unwrap(), 1);
    eventually("the replay is answered", async || admin.prune(&Filter::all().side(Side::Outbox)).await.unwrap() == 1)
        .await;

    // Now the producer has forgotten it too, and posts it afresh.
    producer.send(posting()).await.unwrap();
    let verdict = shop.verdict(&producer, "a").await;
    assert!(!verdict.is_ok() && verdict.is_pruned() && verdict.payload().is_empty());
    assert_eq!(shop.run(&["show", "a", "--json"]).await.json()["result_pruned"], true);
    assert_eq!((bank.count("effects").await, shop.count("postack.issues").await), (1, 0));

    relay.shutdown().await;
    wire.send("POSTINGS.bank.shop", &postack_tests::posting("shop", "bank", "a")).await;
    assert_eq!(wire.until_envelopes("RESULTS.shop.bank", 1).await[0]["reason"], "id_conflict");
}

#[tokio::test]
async fn retention_removes_only_what_is_finished_and_still_serves_an_old_posting() {
    let world = World::new().await;
    let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
    let brief = |party: &Party| party.config().retention(Duration::from_millis(1)).max_attempts(1);
    async fn unless_rejected(_: &Transaction<'_>, result: &Message) -> Result<(), HandlerError> {
        if result.payload() == b"reject" { Err(HandlerError::new("cannot")) } else { Ok(()) }
    }
    let producer = Producer::connect(brief(&shop)).await.unwrap();
    let (_relay, _consumer) =
        (shop.ready(producer.start_with(unless_rejected).await).await, bank.consume_with(brief(&bank), apply).await);
    producer.send_many(["fine", "fail", "reject"].map(|id| Posting::to("bank").id(id).payload(id))).await.unwrap();
    let mut old = posting("mall", "bank", "old");
    old["inception_datum"] = json!("2001-01-01T00:00:00Z");
    wire.send("POSTINGS.bank.mall", &json!([old, "garbage"])).await;

    bank.until_rows("SELECT id FROM effects ORDER BY id", &["fine", "old", "reject"]).await;
    bank.until_rows("SELECT id, delivery FROM postack.inbox", &["fail|DEAD_LETTER"]).await;
    shop.until_rows(
        "SELECT id, processing, result_handler FROM postack.outbox ORDER BY id",
        &["fail|PENDING|", "reject|REJECTED|DEAD_LETTER"],
    )
    .await;
    assert_eq!(bank.count("postack.issues").await, 1);
}

#[tokio::test]
async fn prune_counts_first_and_archives_before_it_removes() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let Pair { shop, bank, producer, relay: _relay, consumer: _consumer } = world.pair().await;
    let payloads = ["{\n}", "reject", "1"];
    producer.send_many((0..1200).map(|n| Posting::to("bank").payload(payloads[n % 3]))).await.unwrap();
    shop.assert_settled_once(&bank, 1200).await;
    let archive = folder.path().join("archive.jsonl");
    std::fs::write(&archive, "{\"torn").unwrap();
    let prune = async |more: &[&str]| shop.run(&[&["prune", "--json", "--older-than"], more].concat()).await;

    assert_eq!(prune(&["1h"]).await.json()["count"], 0);
    assert_eq!(prune(&["0s", "--dry-run"]).await.json()["count"], 1200);
    prune(&["0s", "--archive", folder.path().join("absent/a").to_str().unwrap()])
        .await
        .fails_with("cannot write the archive");
    assert_eq!(shop.count("postack.outbox").await, 1200);
    assert_eq!(prune(&["0s", "--archive", archive.to_str().unwrap()]).await.json()["outbox"], 1200);

    let lines: Vec<Value> = std::fs::read_to_string(archive)
        .unwrap()
        .lines()
        .skip(1)
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let count = |field: &str, value: Value| {
        lines.iter().filter(|line| line[field] == value && line["audit"][4]["action"] == "settled").count()
    };
    assert_eq!(
        [count("payload_base64", json!("ewp9")), count("result_base64", json!("cmVqZWN0")), count("result", json!(1))],
        [400; 3]
    );
    assert_eq!((lines.len(), shop.count("postack.outbox").await), (1200, 0));
}

#[tokio::test]
async fn prune_takes_ids_or_a_filter_and_never_a_filter_alone() {
    let world = World::new().await;
    let Pair { shop, bank, producer, relay: _relay, consumer: _consumer } = world.pair().await;
    let postings =
        [("a", "beat", ""), ("b", "beat", "reject"), ("c", "order", "reject"), ("d", "order", ""), ("e", "order", "")];
    let posting = |(id, kind, payload)| Posting::to("bank").id(id).message_type(kind).payload(payload);
    producer.send_many(postings.map(posting)).await.unwrap();
    shop.assert_settled_once(&bank, 5).await;
    producer.send(Posting::to("absent").id("pending").message_type("beat")).await.unwrap();

    assert_eq!(shop.run(&["prune", "--type", "beat"]).await.code, 2);
    shop.run(&["prune", "d", "unknown"]).await.fails_with("no such message");
    assert_eq!(Admin::from(&producer).prune(&Filter::all().ids([])).await.unwrap(), 0);
    for (arguments, count, left) in [
        (&["--all", "--status", "pending"][..], 0, "a b c d e pending"),
        (&["--older-than", "0s", "--type", "beat"], 2, "c d e pending"),
        (&["--all", "--status", "rejected"], 1, "d e pending"),
        (&["d", "pending"], 1, "e pending"),
    ] {
        for dry_run in [&["--dry-run"][..], &[]] {
            assert_eq!(shop.run(&[&["prune", "--json"], arguments, dry_run].concat()).await.json()["count"], count);
        }
        assert_eq!(shop.rows("SELECT id FROM postack.outbox ORDER BY id").await.join(" "), left);
    }
}
