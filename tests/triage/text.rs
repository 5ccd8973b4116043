//! How users' errors, answers and times are shown.

use postack_tests::prelude::*;

use crate::{activity, order};

#[tokio::test]
async fn a_long_error_keeps_both_ends_from_a_handler_and_from_a_worker() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _relay) = shop.produce().await;
    let noisy = "exec:(echo Traceback; yes '  File x' | head -n 5000; echo KeyError) >&2; exit 1";
    let consumer = bank.spawn(&["consumer", "--handler", noisy, "--max-attempts", "1"]).await;
    producer.send(order("handled")).await.unwrap();
    bank.until_count("postack.inbox WHERE delivery = 'DEAD_LETTER'", 1).await;
    drop(consumer);

    let _consumer = bank.spawn(&["consumer", "--handler", "pull", "--max-attempts", "1"]).await;
    producer.send(order("taken")).await.unwrap();
    let fail =
        "SELECT postack.fail(receipt, 'Traceback' || repeat('  File x', 5000) || 'KeyError') FROM postack.take()";
    bank.until_rows(fail, &["DEAD_LETTER"]).await;
    for id in ["handled", "taken"] {
        shop.until(&format!("SELECT sentence LIKE '%Traceback%KeyError%' FROM postack.why('{id}')")).await;
        assert!(shop.run(&["show", id]).await.ok().contains("KeyError"));
    }
}

#[tokio::test]
async fn an_answer_that_ends_in_a_newline_is_shown_as_json_and_whole() {
    let world = World::new().await;
    let Pair { shop, producer, .. } = &world.pair().await;
    producer.send(order("a").payload("[1]\n")).await.unwrap();
    shop.verdict(producer, "a").await;
    let shown = shop.run(&["show", "a", "--json"]).await.json();
    assert_eq!([&shown["result"], &shown["result_base64"]], [&json!([1]), &json!("WzFdCg==")]);
}

#[tokio::test]
async fn no_command_prints_a_character_that_reorders_the_line() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let id = "invoice\u{202e}fdp.exe";
    shop.producer().await.send(order(id).key(id).payload(id).metadata("note", id)).await.unwrap();
    for command in [&["list"][..], &["list", "--json"], &["show", id], &["show", id, "--json"], &["status"]] {
        let text = shop.run(command).await.ok();
        assert!(text.contains("202e") && !text.contains('\u{202e}'), "{command:?}: {text}");
    }
    assert_eq!(shop.run(&["show", id, "--json"]).await.json()["id"], id);
}

#[tokio::test]
async fn time_spent_scheduled_is_no_round_trip_time() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let admin = shop.admin().await;
    shop.execute("SELECT postack.post('bank', 'x', 'a', not_before => now())").await;
    shop.execute("UPDATE postack.sent SET inception_datum = now() - INTERVAL '1 day'").await;
    let _running = tokio::join!(shop.produce(), bank.consume(apply));
    shop.assert_settled_once(&bank, 1).await;

    let time = async || activity(&admin).await.iter().find_map(|it| it.round_trip_ms);
    eventually("the verdict is in the activity", async || time().await.is_some()).await;
    assert!(time().await < Some(3_600_000.0));
}
