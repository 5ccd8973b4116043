use postack_tests::{binary, prelude::*};

#[tokio::test]
async fn the_exit_code_of_a_waiting_post_tells_the_verdict() {
    let world = World::new().await;
    let Pair { shop, relay: _relay, consumer: _consumer, .. } = world.pair().await;
    let ok = shop.run(&["post", "bank", "fine", "--wait"]).await;
    let rejected = shop.run(&["post", "bank", "reject", "--wait=20s"]).await;
    let pending = shop.run(&["post", "nobody", "x", "--id", "lonely", "--wait=100ms"]).await;
    assert_eq!(
        [(ok.code, &*ok.out), (rejected.code, &*rejected.out), (pending.code, &*pending.out)],
        [(0, "fine"), (3, "reject"), (4, "")]
    );
    assert!(pending.err.contains("lonely"), "{pending:?}");
}

#[tokio::test]
async fn a_file_is_posted_and_answered_byte_for_byte() {
    let world = World::new().await;
    let Pair { shop, relay: _relay, consumer: _consumer, .. } = world.pair().await;
    let bytes = b"\xef\xbb\xbfa\r\n\0\xff\n";
    assert_eq!(binary::run(shop.command(&["post", "bank", "--file", "-", "--wait"]), bytes).await.bytes, bytes);
    binary::run(shop.command(&["post", "bank", "--file", "-"]), &vec![0; 600_000]).await.fails_with("limit of 524288");
}

#[tokio::test]
async fn posting_an_id_again_is_harmless_unless_the_content_differs() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    for _ in 0..2 {
        assert_eq!(shop.run(&["post", "bank", "x", "--id", "a"]).await.ok(), "a\n");
    }
    shop.run(&["post", "bank", "y", "--id", "a"]).await.fails_with("id conflict");
    assert_eq!(shop.count("postack.outbox").await, 1);
}

#[tokio::test]
async fn show_gives_the_envelopes_fields_and_both_sides_timeline() {
    let world = World::new().await;
    let Pair { shop, bank, relay: _relay, consumer: _consumer, .. } = world.pair().await;
    shop.run(&["post", "bank", r#"{"amount":12}"#, "--id", "a", "--type", "charge", "--metadata", "k=v=w", "--wait"])
        .await
        .ok();

    let shown = shop.run(&["show", "a", "--json"]).await.json();
    for (field, value) in [
        ("header", json!({"producer": "shop", "consumer": "bank"})),
        ("status", json!({"ack": "ACKED_RESULT", "processing": "OK"})),
        ("payload", json!({"amount": 12})),
        ("result", json!({"amount": 12})),
        ("type", json!("charge")),
        ("metadata", json!({"k": "v=w"})),
        ("replays", json!(0)),
    ] {
        assert_eq!(shown[field], value, "{field}");
    }
    let timeline = shop.run(&["show", "a"]).await.ok();
    let actions: Vec<_> = timeline
        .lines()
        .filter(|line| line.starts_with("20"))
        .map(|line| line.split_whitespace().nth(2).unwrap())
        .collect();
    assert_eq!(actions, ["recorded", "published", "received", "handled", "settled"]);
    assert!(bank.run(&["show", "a"]).await.ok().contains("shop -> bank (inbox)"));
    shop.run(&["show", "b"]).await.fails_with("no such message");
}

#[tokio::test]
async fn an_ambiguous_id_lists_its_matches_until_it_is_narrowed() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _consumer = bank.consume(apply).await;
    for producer in ["shop", "mall"] {
        wire.send(&format!("POSTINGS.bank.{producer}"), &posting(producer, "bank", "a")).await;
    }
    bank.until_count("postack.inbox", 2).await;
    let ambiguous = bank.run(&["show", "a"]).await;
    ambiguous.fails_with("peer shop");
    ambiguous.fails_with("peer mall");
    assert_eq!(bank.run(&["show", "a", "--peer", "mall", "--json"]).await.json()["header"]["producer"], "mall");
}

#[tokio::test]
async fn escape_sequences_in_a_payload_do_not_reach_the_terminal() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    shop.run(&["post", "bank", "\u{1b}[2J\u{9b}", "--id", "a", "--metadata", "k=\u{1b}]0;x"]).await.ok();
    let shown = shop.run(&["show", "a"]).await.ok();
    assert!(shown.contains(r"\u{1b}[2J") && !shown.contains(['\u{1b}', '\u{9b}']), "{shown}");
}
