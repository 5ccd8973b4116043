//! The log: its JSON format, and a reader that stalls.

use std::process::Stdio;

use postack_tests::{binary::until_logged, prelude::*};
use tokio::io::{AsyncBufReadExt, BufReader};

#[tokio::test]
async fn every_line_of_a_json_log_parses_whatever_a_handler_writes() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let handler = r#"exec:printf 'the "ledger"\nis \377 closed' >&2; exit 1"#;
    let json = ["--log-format", "json", "--log-level", "debug"];
    let producer = shop.spawn(&[&["producer"][..], &json].concat()).await;
    let consumer = bank.spawn(&[&["consumer", "--handler", handler, "--max-attempts", "2"][..], &json].concat()).await;
    shop.run(&["post", "bank", "{}"]).await.ok();
    until_logged(&consumer, "ledger").await;

    for mut process in [producer, consumer] {
        assert!(process.terminate().await.unwrap().success());
        let log = process.log();
        for line in log.lines() {
            let event: Value = serde_json::from_str(line).expect(line);
            assert!(["timestamp", "level", "message"].iter().all(|field| event[field].is_string()), "{line}");
        }
        assert!(log.contains(r#""message":"stopped""#), "{log}");
    }
}

#[tokio::test]
async fn the_error_that_ends_an_instance_is_json_too() {
    let shop = World::new().await.party("shop").await;
    let ran = shop.run(&["producer", "--log-format", "json", "--database-url", "mysql://127.0.0.1/shop"]).await;
    ran.fails_with("the database URL is not valid");
    assert_eq!(serde_json::from_str::<Value>(&ran.err).expect(&ran.err)["level"], "ERROR");
}

#[tokio::test]
async fn a_reader_that_stalls_holds_up_neither_work_nor_shutdown_and_is_told_what_it_missed() {
    for reads_again in [false, true] {
        let world = World::new().await;
        let (shop, bank) = world.shop_and_bank().await;
        bank.execute(
            "CREATE FUNCTION noisy(producer text, id text, payload text, OUT ok boolean, OUT result text) LANGUAGE plpgsql
             AS $$ BEGIN IF payload = 'bad' THEN RAISE '%', repeat('x', 4000); END IF; ok := true; END $$",
        )
        .await;
        let command = bank.command(&["consumer", "--handler", "sql:public.noisy", "--max-attempts", "1"]);
        let mut consumer =
            tokio::process::Command::from(command).stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let (producer, _relay) = shop.produce().await;
        producer.send_many((0..700).map(|_| Posting::to("bank").payload("bad"))).await.unwrap();
        bank.until_count("postack.received WHERE step = 'DEAD_HANDLE' AND lane = ''", 700).await;

        producer.send(Posting::to("bank").id("good")).await.unwrap();
        assert!(shop.verdict(&producer, "good").await.is_ok());
        let mut lines = BufReader::new(consumer.stderr.take().unwrap()).lines();
        while reads_again && !within("a line", lines.next_line()).await.unwrap().unwrap().contains("lines were dropped")
        {
        }
        std::process::Command::new("kill").arg(consumer.id().unwrap().to_string()).status().unwrap();
        assert!(within("the exit", consumer.wait()).await.unwrap().success());
    }
}
