//! `list`, `status`, `issues` and `completions`.

use std::process::Stdio;

use postack_tests::{binary, prelude::*};

async fn ids(party: &Party, filter: &[&str]) -> Vec<String> {
    let page = party.run(&[&["list", "--json"], filter].concat()).await.json();
    page.as_array().unwrap().iter().map(|message| message["id"].as_str().unwrap().to_owned()).collect()
}

#[tokio::test]
async fn list_filters_and_pages_and_status_sums_up() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce(), bank.consume_with(bank.config().max_attempts(1), apply));
    for id in ["fine", "reject"] {
        producer
            .verdict(&producer.send(Posting::to("bank").id(id).payload(id).message_type(id)).await.unwrap())
            .await
            .unwrap();
    }
    producer.send(Posting::to("bank").id("fail").payload("fail")).await.unwrap();
    producer.send(Posting::to("mall").id("lonely")).await.unwrap();
    bank.until_count("postack.inbox WHERE delivery = 'DEAD_LETTER'", 1).await;

    assert_eq!(ids(&shop, &[]).await, ["lonely", "fail", "reject", "fine"]);
    assert_eq!(ids(&shop, &["--status", "pending", "--peer", "bank"]).await, ["fail"]);
    assert_eq!(ids(&shop, &["--status", "REJECTED"]).await, ["reject"]);
    assert_eq!(ids(&shop, &["--type", "fine", "--since", "1h"]).await, ["fine"]);
    assert_eq!(ids(&shop, &["--older-than", "1h"]).await.len() + ids(&shop, &["--side", "inbox"]).await.len(), 0);
    assert!(bank.run(&["list", "--status", "dead-letter"]).await.ok().contains("told to fail"));
    let first = shop.run(&["list", "--limit", "3"]).await;
    assert_eq!(ids(&shop, &["--after", first.err.split_whitespace().last().unwrap()]).await, ["fine"]);

    let status = bank.run(&["status", "--json"]).await.json();
    let peer = &status["peers"][0];
    assert_eq!((&peer["peer"], &peer["pending"], &peer["dead_letters"]), (&json!("shop"), &json!(1), &json!(1)));
    assert_eq!(status["instances"][0]["role"], "consumer");
    let line = "\nshop: 1 dead letters, 0 open issues, 1 live instances";
    eventually("the shop counts the bank's dead letter", async || shop.run(&["status"]).await.ok().contains(line))
        .await;
}

#[tokio::test]
async fn an_issue_is_listed_shown_with_its_bytes_and_resolved() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _consumer = bank.consume(apply).await;
    wire.publish("POSTINGS.bank.shop", b"\xff\x1b[2J".to_vec()).await;
    bank.until_count("postack.issues", 1).await;

    let id = bank.run(&["issues", "--json"]).await.json()[0]["id"].to_string();
    assert_eq!(bank.run(&["issues", "show", &id, "--body"]).await.bytes, b"\xff\x1b[2J");
    assert_eq!(bank.run(&["issues", "resolve", &id, "--note", "a test client"]).await.ok(), "1 resolved.\n");
    assert_eq!(bank.run(&["issues", "list", "--json"]).await.json(), json!([]));
    assert!(bank.run(&["issues", "--all"]).await.ok().contains("resolved  malformed"));
    assert!(bank.run(&["issues", "show", &id]).await.ok().contains("a test client"));
    bank.run(&["issues", "resolve", "999"]).await.fails_with("no issue 999");
}

#[tokio::test]
async fn a_closed_pipe_ends_a_command_quietly() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    shop.run(&["post", "bank", "--id", "a"]).await.ok();
    for arguments in [&["list"][..], &["list", "--json"], &["show", "a"], &["status"], &["completions", "bash"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = shop.command(arguments).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert!(ran.status.success() && ran.stderr.is_empty(), "{arguments:?}: {ran:?}");
    }
}

#[tokio::test]
async fn completions_know_the_commands_and_the_manual_knows_every_setting() {
    assert!(binary::run(binary::command(&["completions", "zsh"]), b"").await.ok().contains("redrive"));
    let manual = include_str!("../../docs/cli.md");
    for role in ["producer", "consumer"] {
        let help = binary::run(binary::command(&[role, "--help"]), b"").await.ok();
        let settings: Vec<_> =
            help.split("POSTACK_").skip(1).map(|rest| rest.split([']', '=']).next().unwrap()).collect();
        assert!(settings.len() > 30, "{help}");
        for setting in settings {
            assert!(manual.contains(&format!("`--{}", setting.to_lowercase().replace('_', "-"))), "{setting}");
        }
    }
}
