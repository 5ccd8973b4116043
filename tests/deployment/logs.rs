//! `--log-format json`.

use postack_tests::{binary::until_logged, prelude::*};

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
