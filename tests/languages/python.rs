//! The consumer in examples/python, run as it is.

use postack_testkit::Process;
use postack_tests::{binary, prelude::*};

use crate::python;

#[tokio::test]
async fn the_wire_consumer_acts_once_on_every_form_of_posting_and_answers_replays_after_a_restart() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    let mut relay = shop.spawn(&["producer"]).await;
    let post = r#"
        SELECT postack.post('bank', payload, 'p' || n) FROM unnest(ARRAY[
            '{"a": [1.0,  1e400, "é]}"] }'::BYTEA, 'null', '"text"', ' 1', '', '\x00ff', repeat('9', 5000)::BYTEA
        ]) WITH ORDINALITY AS u (payload, n);
        SELECT postack.post('bank', 'x', 'late', expires_at => '2001-01-01Z')"#;
    shop.execute(post).await;
    shop.until_count("postack.outbox WHERE ack = 'ACKED_POSTING'", 8).await;
    assert!(wire.messages("POSTINGS.bank.shop").await.iter().any(|message| message.payload.starts_with(b"[")));

    let folder = tempfile::tempdir().expect("a folder");
    let file = folder.path().join("bank.sqlite").display().to_string();
    let start = || Process::spawn(python(&["wire_consumer.py", "bank", &world.nats.url(), &file])).expect("start");
    let mut consumer = start();
    let hashed = "convert_from(result, 'UTF8')::JSONB ->> 'sha256' = encode(sha256(payload), 'hex')";
    shop.until_count(&format!("postack.outbox WHERE CASE WHEN processing = 'OK' THEN {hashed} END"), 7).await;
    shop.until_rows("SELECT reason FROM postack.outbox WHERE id = 'late'", &["expired"]).await;
    wire.until_drained("POSTINGS").await;
    consumer.kill().await.expect("kill the consumer");

    shop.run(&["replay", "p1", "p2", "p3", "p4", "p5", "p6", "p7", "late"]).await.ok();
    // These bodies hold numbers that serde_json cannot read.
    eventually("all are replayed", async || {
        let messages = wire.messages("POSTINGS.bank.shop").await;
        messages.iter().map(|it| String::from_utf8_lossy(&it.payload).matches("\"header\"").count()).sum::<usize>() >= 8
    })
    .await;
    let _consumer = start();
    wire.until_drained("POSTINGS").await;
    wire.until_drained("RESULTS").await;
    shop.until_count("postack.outbox WHERE replays > 0", 8).await;
    assert_eq!(shop.rows("SELECT kind, detail FROM postack.issues").await, [""; 0]);
    relay.terminate().await.expect("stop the relay");

    let with = |field: &str, value: Value| {
        let mut envelope = posting("kiosk", "bank", "p1");
        envelope[field] = value;
        envelope
    };
    wire.publish("POSTINGS.bank.kiosk", *b"[\xff").await;
    let (first, same) = (with("payload", json!(1)), with("payload_base64", json!("MQ==")));
    let frame = json!([first, 7, posting("shop", "bank", "forged"), same, with("payload", json!(2))]);
    wire.send("POSTINGS.bank.kiosk", &frame).await;
    let results = wire.until_envelopes("RESULTS.kiosk.bank", 3).await;
    assert_eq!((&results[0]["status"]["processing"], &results[0]), (&json!("OK"), &results[1]));
    assert_eq!(results[2]["reason"], "id_conflict");

    let count = "import sqlite3, sys; print(*sqlite3.connect(sys.argv[1]).execute(sys.argv[2]).fetchone())";
    let sql = "SELECT count(*), count(DISTINCT producer || id), (SELECT count(*) FROM issues) FROM archive";
    assert_eq!(binary::run(python(&["-c", count, &file, sql]), b"").await.ok().trim(), "8 8 3");
}
