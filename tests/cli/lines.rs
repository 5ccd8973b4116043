//! `post --lines`.

use postack_tests::{binary, prelude::*};

async fn post(shop: &Party, input: &[u8], more: &[&str]) -> binary::Ran {
    binary::run(shop.command(&[&["post", "bank", "--log-level", "warn", "--lines", "-"], more].concat()), input).await
}

const POSTED: &str = "SELECT id, convert_from(payload, 'UTF8') FROM postack.outbox ORDER BY id";

#[tokio::test]
async fn a_rerun_doubles_nothing_however_the_file_was_saved() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let clean = "{\"n\":\"é\"}\n{\"n\":123456789012345678901234567890}\n";
    let windows = format!("\u{feff}{}", clean.trim_end().replace('\n', "\r\n \r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for input in [clean.as_bytes(), windows.as_bytes(), &utf16] {
        assert_eq!(post(&shop, input, &["--id-field", "n"]).await.ok(), "Posted 2.\n");
    }
    assert_eq!(
        shop.rows(POSTED).await,
        [r#"123456789012345678901234567890|{"n":123456789012345678901234567890}"#, r#"é|{"n":"é"}"#]
    );
}

#[tokio::test]
async fn a_bad_line_is_named_and_exactly_the_lines_before_it_are_posted() {
    let world = World::new().await;
    let good: String = (0..700).map(|n| format!("{{\"n\":{n}}}\n")).collect();
    let too_long = vec![b'x'; 600_000];
    for (bad, cause) in [
        (&b"{\"n\":"[..], "not a JSON object"),
        (b"{\"m\":1}", "no field \"n\""),
        (b"{\"n\":null}", "neither a string nor a number"),
        (b"{\"n\":\"\"}", "the id has 0 bytes"),
        (b"{\"n\":699,\"other\":1}", "id conflict"),
        (b"{\"n\":\"caf\xe9\"}", "not UTF-8"),
        (&too_long, "longer than the limit"),
    ] {
        let shop = world.party("shop").await;
        let ran = post(
            &shop,
            &[good.as_bytes(), b"\n", bad, b"\n{\"n\":\"after\"}"].concat(),
            &["--id-field", "n", "--json"],
        )
        .await;
        for part in ["line 702: ", cause, "Lines 1 to 700 were posted"] {
            ran.fails_with(part);
        }
        assert_eq!(
            serde_json::from_str::<Value>(&ran.out).unwrap(),
            json!({"posted": 700, "through_line": 700, "complete": false})
        );
        assert_eq!(shop.count("postack.outbox").await, 700);
    }
}

#[tokio::test]
async fn a_line_from_a_pipe_is_posted_before_the_next_one_comes() {
    use std::{io::Write, process::Stdio};
    let world = World::new().await;
    let shop = world.party("shop").await;
    let mut child =
        shop.command(&["post", "bank", "--lines", "-"]).stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    child.stdin.as_ref().unwrap().write_all(b"a\n").unwrap();
    shop.until_count("postack.outbox", 1).await;
    assert!(child.wait().unwrap().success());
}

#[tokio::test]
async fn waiting_prints_the_answers_in_order_and_exits_with_the_worst() {
    let world = World::new().await;
    let Pair { shop, relay: _relay, consumer: _consumer, .. } = world.pair().await;
    let ran = post(&shop, b"one\nreject\nthree\n", &["--wait"]).await;
    assert_eq!((ran.code, &*ran.out), (3, "one\nreject\nthree\n"));
}
