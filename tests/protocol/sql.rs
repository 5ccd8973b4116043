//! The views, and posting from SQL.

use postack_tests::prelude::*;

use crate::order;

#[tokio::test]
async fn views_have_their_documented_columns() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    shop.producer().await;
    let shared = "id type ack processing delivery replays inception_datum last_datum settled_at payload result reason \
                  next_retry_at last_error audit";
    for (view, names) in [
        ("outbox", format!("{shared} consumer published_at retry_count result_handler")),
        ("inbox", format!("{shared} producer attempts")),
        ("issues", "at kind subject detail body".to_owned()),
    ] {
        let columns = "SELECT column_name, udt_name FROM information_schema.columns WHERE table_schema = 'postack'";
        let columns = shop.rows(&format!("{columns} AND table_name = '{view}'")).await;
        for name in names.split(' ') {
            let udt = match name {
                "payload" | "result" | "body" => "bytea",
                "audit" => "jsonb",
                "replays" | "retry_count" | "attempts" => "int8",
                _ if name == "at" || name.ends_with("_at") || name.ends_with("_datum") => "timestamptz",
                _ => "text",
            };
            assert!(columns.contains(&format!("{name}|{udt}")), "{view} has no {name} {udt}: {columns:?}");
        }
    }
}

#[tokio::test]
async fn post_takes_text_jsonb_and_bytea() {
    let world = World::new().await;
    let pair = world.pair().await;
    let cases = [
        ("'plain'", &b"plain"[..]),
        (r"'é\x'::TEXT", r"é\x".as_bytes()),
        (r#"'{"a":1}'::JSONB"#, br#"{"a": 1}"#),
        (r"'\x00ff'::BYTEA", b"\x00\xff"),
        ("NULL", b""),
    ];
    for (argument, payload) in cases {
        let id: String = pair.shop.scalar(&format!("SELECT postack.post('bank', {argument})")).await;
        assert_eq!((id.len(), &id[14..15]), (36, "7"));
        assert_eq!(pair.shop.verdict(&pair.producer, &id).await, Verdict::ok(payload));
    }
    pair.shop.assert_settled_once(&pair.bank, cases.len()).await;
}

#[tokio::test]
async fn post_takes_its_further_arguments_by_name_or_in_order() {
    let world = World::new().await;
    let pair = world.pair().await;
    let posts = r#"
        SELECT postack.post('bank', 'x', 'a', 't', '{"m": "1"}', 'k', '2020-01-01Z', '2999-01-01Z');
        SELECT postack.post(expires_at => '2999-01-01Z', not_before => '2020-01-01Z', key => 'k', id => 'b',
            metadata => '{"m": "1"}', type => 't', payload => 'x', consumer => 'bank')"#;
    assert_eq!(pair.shop.rows(posts).await, ["a", "b"]);
    pair.shop.assert_settled_once(&pair.bank, 2).await;
    let fields = "SELECT type, metadata ->> 'm', key, not_before = '2020-01-01Z', expires_at = '2999-01-01Z' FROM";
    assert_eq!(pair.shop.rows(&format!("{fields} postack.outbox")).await, ["t|1|k|t|t"; 2]);
    assert_eq!(pair.bank.rows(&format!("{fields} postack.inbox")).await, ["t|1|k|t|t"; 2]);
}

#[tokio::test]
async fn post_and_the_library_agree_on_what_is_the_same_content() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let producer = shop.producer().await;
    let full = |id| order(id, "é").message_type("tÿpe").key("këy");
    producer.send_many([full("a"), order("b", "")]).await.unwrap();
    let post = |id| format!("SELECT postack.post('bank', 'é', '{id}', 'tÿpe', key => 'këy')");
    assert_eq!(shop.rows(&[post("a"), post("c"), post("c")].join(";")).await, ["a", "c", "c"]);
    shop.execute("SELECT postack.post('bank', '', 'd')").await;
    producer.send_many([full("c"), order("d", "")]).await.unwrap();
    assert_eq!(shop.rows("SELECT count(*), count(DISTINCT digest) FROM postack.outbox").await, ["4|2"]);
    for other in ["'depot', '', 'd'", "'bank', 'x', 'd'", "'bank', '', 'd', 't'", "'bank', '', 'd', key => 'k'"] {
        assert_eq!(shop.refusal(&format!("SELECT postack.post({other})")).await, "23505");
    }
}

#[tokio::test]
async fn post_refuses_bad_input_and_is_undone_by_a_rollback() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    shop.producer().await;
    for arguments in [
        "NULL, 'x'",
        "'', 'x'",
        "'Bank', 'x'",
        "'a.b', 'x'",
        r"E'bank\n', 'x'",
        "repeat('a', 64), 'x'",
        "'bank', 'x', ''",
        "'bank', 'x', repeat('é', 101)",
        r"'bank', 'x', E'a\tb'",
        r"'bank', 'x', E'a\u0085'",
        "'bank', 'x', type => ''",
        "'bank', 'x', key => ''",
        "'bank', 'x', metadata => '[]'",
        r#"'bank', 'x', metadata => '{"n": 1}'"#,
        "'bank', 'x', metadata => jsonb_build_object('k', repeat('v', 8192))",
        "'bank', 'x', not_before => 'infinity'",
        "'bank', 'x', expires_at => '-infinity'",
    ] {
        assert_eq!(shop.refusal(&format!("SELECT postack.post({arguments})")).await, "22023", "{arguments}");
    }
    assert_eq!(shop.refusal("SELECT postack.post('bank', repeat('x', 524289))").await, "54000");
    shop.execute("BEGIN; SELECT postack.post('bank', 'x'); ROLLBACK").await;
    assert_eq!(shop.count("postack.outbox").await, 0);
}
