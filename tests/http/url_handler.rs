//! The `http://` handler.

use postack_testkit::{Process, Proxy};
use postack_tests::prelude::*;

use crate::{connections, endpoint::Endpoint};

struct Stage {
    world: World,
    shop: Party,
    bank: Party,
    endpoint: Endpoint,
    producer: Producer,
    _running: (Instance, Process),
}

/// A bank whose handler is the endpoint.
async fn stage(settings: &[&str]) -> Stage {
    let (world, endpoint) = tokio::join!(World::new(), Endpoint::start());
    let ((shop, bank), url) = (world.shop_and_bank().await, endpoint.url());
    let arguments = [&["consumer", "--handler", &url], settings].concat();
    let ((producer, relay), process) = tokio::join!(shop.produce(), bank.spawn(&arguments));
    Stage { world, shop, bank, endpoint, producer, _running: (relay, process) }
}

/// Posts each text as both id and payload.
async fn send(producer: &Producer, texts: &[&str]) {
    producer.send_many(texts.iter().map(|text| Posting::to("bank").id(*text).payload(*text))).await.unwrap();
}

/// Waits until a handler has made a dead letter, and returns its error.
async fn last_error(party: &Party, view: &str, id: &str) -> String {
    let row = format!("postack.{view} WHERE id = '{id}'");
    let state = if view == "outbox" { "result_handler" } else { "delivery" };
    party.until_count(&format!("{row} AND {state} = 'DEAD_LETTER'"), 1).await;
    party.scalar(&format!("SELECT last_error FROM {row}")).await
}

#[tokio::test]
async fn a_2xx_is_ok_a_422_is_rejected_and_anything_else_is_retried() {
    let Stage { shop, bank, endpoint, producer, .. } = &stage(&["--max-attempts", "2"]).await;
    send(producer, &["200", "201", "204", "422", "flaky", "400", "500", "redirect"]).await;
    for (id, is_ok, answer) in [
        ("200", true, "200"),
        ("201", true, "made"),
        ("204", true, ""),
        ("422", false, "no funds"),
        ("flaky", true, "flaky"),
    ] {
        let verdict = shop.verdict(producer, id).await;
        assert_eq!((verdict.is_ok(), verdict.payload()), (is_ok, answer.as_bytes()), "{id}");
    }
    for (id, cause) in [("400", "400 Bad Request"), ("500", "500 Internal Server Error: out of"), ("redirect", "303")] {
        let error = last_error(bank, "inbox", id).await;
        assert!(error.contains(cause) && !error.contains('\n'), "{error}");
    }
    for (id, expected) in [("200", &["1"][..]), ("422", &["1"]), ("flaky", &["1", "2"]), ("500", &["1", "2"])] {
        let calls = endpoint.calls_for(&format!("posting:shop:{id}"));
        assert_eq!(calls.iter().map(|call| call.header("postack-attempt")).collect::<Vec<_>>(), expected, "{id}");
    }
    assert!(endpoint.calls().iter().all(|call| call.uri == "/hook"), "the redirect was followed");
}

#[tokio::test]
async fn headers_carry_the_message_as_text_and_tell_producers_apart() {
    let Stage { world, shop, endpoint, producer, .. } = &stage(&[]).await;
    let kiosk = world.party("kiosk").await;
    let (other, _relay) = kiosk.produce().await;
    tokio::join!(send(producer, &["1"]), send(&other, &["1"]));
    let (id, injection) = (" é%0A: x ", "a\r\nX-Injected: 1");
    let odd =
        Posting::to("bank").id(id).message_type("a b").key("k").payload(vec![0, 255]).metadata("note", "🙂\u{7f}");
    producer.send(odd.metadata("content-type", injection).metadata("traceparent", injection)).await.unwrap();
    let typed = Posting::to("bank").id("typed").metadata("content-type", "text/csv").metadata("tracestate", "a=1");
    producer.send(typed).await.unwrap();
    for (party, producer, id) in
        [(shop, producer, "1"), (&kiosk, &other, "1"), (shop, producer, id), (shop, producer, "typed")]
    {
        assert!(party.verdict(producer, id).await.is_ok());
    }

    let check = |key: &str, headers: &[(&str, &str)]| {
        let calls = endpoint.calls_for(key);
        assert_eq!(calls.len(), 1, "{key}: {:#?}", endpoint.calls());
        headers.iter().for_each(|(name, value)| assert_eq!(calls[0].header(name), *value, "{name} of {key}"));
        calls[0].clone()
    };
    check("posting:kiosk:1", &[("postack-producer", "kiosk"), ("postack-peer", "kiosk"), ("postack-id", "1")]);
    check(
        "posting:shop:1",
        &[("postack-kind", "posting"), ("postack-consumer", "bank"), ("content-type", "application/json")],
    );
    check("posting:shop:typed", &[("content-type", "text/csv"), ("tracestate", "a=1"), ("postack-type", "")]);
    let call = check(
        "posting:shop:%20%C3%A9%250A:%20x%20",
        &[
            ("postack-id", "%20%C3%A9%250A:%20x%20"),
            ("postack-type", "a%20b"),
            ("postack-key", "k"),
            ("content-type", "application/octet-stream"),
            ("traceparent", ""),
            ("x-injected", ""),
        ],
    );
    assert_eq!(call.body[..], [0, 255]);
    assert_eq!(
        serde_json::from_str::<Value>(call.header("postack-metadata")).unwrap(),
        json!({ "note": "🙂\u{7f}", "content-type": injection, "traceparent": injection })
    );
}

#[tokio::test]
async fn an_endless_answer_is_cut_off() {
    let Stage { bank, producer, .. } = &stage(&["--max-attempts", "1"]).await;
    send(producer, &["endless", "endless 500"]).await;
    for (id, cause) in [("endless", "too large"), ("endless 500", "500 Internal Server Error: xxx")] {
        let error = last_error(bank, "inbox", id).await;
        assert!(error.contains(cause) && error.len() < 2200, "{error}");
    }
}

#[tokio::test]
async fn a_call_that_hangs_ends_at_the_handler_timeout() {
    let Stage { bank, producer, .. } = &stage(&["--max-attempts", "1", "--handler-timeout", "500ms"]).await;
    send(producer, &["hang", "stall"]).await;
    for id in ["hang", "stall"] {
        let error = last_error(bank, "inbox", id).await;
        assert!(error.contains("500ms"), "{error}");
    }
}

#[tokio::test]
async fn running_calls_hold_no_transaction_and_no_connection() {
    let Stage { shop, bank, endpoint, producer, .. } = &stage(&["--concurrency", "100", "--lease", "30s"]).await;
    producer.send_many((0..100).map(|_| Posting::to("bank").payload("hang"))).await.unwrap();
    eventually("100 calls at once", async || endpoint.calls().len() >= 100).await;
    eventually("no open transaction", async || connections(bank, "xact_start IS NOT NULL").await == 0).await;
    let held = connections(bank, "true").await;
    assert!(held <= 30, "{held} connections");
    endpoint.open();
    shop.until_count("postack.outbox WHERE processing = 'OK'", 100).await;
    assert_eq!(endpoint.calls().len(), 100);
}

#[tokio::test]
async fn a_secret_in_the_url_reaches_neither_logs_nor_errors() {
    let (world, endpoint) = tokio::join!(World::new(), Endpoint::start());
    let (shop, bank) = world.shop_and_bank().await;
    let proxy = Proxy::start(endpoint.address.split_once(':').unwrap().1.parse().unwrap()).await.unwrap();
    let url = format!("http://user:hush-1@127.0.0.1:{}/hook/hush-path?token=hush-2", proxy.port());
    let arguments = ["consumer", "--handler", &url, "--max-attempts", "1", "--log-level", "debug"];
    let ((producer, _relay), process) = tokio::join!(shop.produce(), bank.spawn(&arguments));
    send(&producer, &["quote 404"]).await;
    let quoted = last_error(&bank, "inbox", "quote 404").await;
    assert!(quoted.contains("Cannot POST /hook/"), "{quoted}");
    let call = &endpoint.calls()[0];
    assert_eq!((&*call.uri, call.header("authorization")), ("/hook/hush-path?token=hush-2", "Basic dXNlcjpodXNoLTE="));
    proxy.cut();
    send(&producer, &["cut"]).await;
    let cut = last_error(&bank, "inbox", "cut").await;
    assert!(cut.contains("onnection"), "{cut}");

    let invalid = bank.run(&["consumer", "--handler", "http://user:hush-1@127.0.0.1:port/"]).await;
    invalid.fails_with("URL is not valid");
    let shown = bank.run(&["show", "quote 404", "--json"]).await.ok();
    for text in [quoted, cut, shown, invalid.err, process.log()] {
        assert!(!text.contains("hush"), "{text}");
    }
}

#[tokio::test]
async fn as_a_result_handler_it_gets_the_answer_and_only_succeeds_or_fails() {
    let (world, endpoint) = tokio::join!(World::new(), Endpoint::start());
    let ((shop, bank), url) = (world.shop_and_bank().await, endpoint.url() + "?token=hush");
    let arguments = ["producer", "--on-result", &url, "--max-attempts", "2"];
    let handler = async |_: &Transaction<'_>, posting: &Message| -> Result<Verdict, HandlerError> {
        Ok(if posting.payload() == b"no" { Verdict::rejected("no funds") } else { Verdict::ok(posting.payload()) })
    };
    let _running = tokio::join!(shop.spawn(&arguments), bank.consume(handler));
    send(&shop.producer().await, &["no", "flaky", "quote 422"]).await;
    let error = last_error(&shop, "outbox", "quote 422").await;
    assert!(error.contains("cannot reject") && !error.contains("hush"), "{error}");
    shop.until_count("postack.outbox WHERE id IN ('no', 'flaky') AND result_handler = 'DONE'", 2).await;
    let [no, flaky] = [endpoint.calls_for("result:shop:no"), endpoint.calls_for("result:shop:flaky")];
    assert_eq!([no.len(), flaky.len()], [1, 2]);
    let facts = ["postack-kind", "postack-peer", "postack-verdict"];
    assert_eq!(facts.map(|name| no[0].header(name)), ["result", "bank", "REJECTED"]);
    assert_eq!((&no[0].body[..], flaky[1].header("postack-verdict")), (&b"no funds"[..], "OK"));
}
