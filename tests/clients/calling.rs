//! What an application calls.

use postack_tests::{binary, prelude::*};

use crate::{Client, LONG, Stage, url_for};

fn post(fields: Value) -> Value {
    let mut call = json!({"op": "post", "consumer": "bank"});
    call.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    call
}

pub(crate) async fn values_arrive_whole_and_only_with_their_transaction(client: Client) {
    let shop = World::new().await.party("shop").await;
    shop.admin().await;
    let values = [json!([1, 2]), json!("1"), json!({"a": ["é\u{0}'\"", null, 1.5]}), json!(true), json!(0)];
    let mut calls: Vec<_> = values.iter().enumerate().map(|(id, it)| post(json!({"id": id, "payload": it}))).collect();
    calls.extend([
        post(json!({"id": "gone", "payload": 1, "rollback": true})),
        post(json!({
            "id": "'; é", "hex": "00ff5c27", "type": "t'", "key": "k", "metadata": {"a": "\"b"},
            "not_before": "2030-01-01T02:00:00.123+02:00", "expires_at": "2031-01-01T00:00:00Z",
        })),
    ]);

    let ids = client.call(&shop, &calls).await;

    assert_eq!((&ids[0], &ids[6]), (&json!({"value": "0"}), &json!({"value": "'; é"})));
    for (id, value) in values.iter().enumerate() {
        let stored: Vec<u8> = shop.scalar(&format!("SELECT payload FROM postack.outbox WHERE id = '{id}'")).await;
        assert_eq!(&serde_json::from_slice::<Value>(&stored).unwrap(), value);
    }
    let rest =
        "SELECT id, payload, type, key, metadata, not_before = '2030-01-01 00:00:00.123Z', expires_at = '2031-01-01Z'
        FROM postack.outbox WHERE metadata ->> 'content-type' IS DISTINCT FROM 'application/json' OR id = 'gone'";
    assert_eq!(shop.rows(rest).await, [r#"'; é|\x00ff5c27|t'|k|{"a": "\"b"}|t|t"#]);
}

pub(crate) async fn waiting_cancelling_recalling_and_answering_have_typed_errors(client: Client) {
    let Stage { shop, bank, .. } = &Stage::start(LONG).await;
    let (on, wait) = (|op, id| json!({"op": op, "id": id}), |id| json!({"op": "wait", "id": id, "timeout": 25}));
    let (value, error) = (|value: Value| json!({"value": value}), |kind| json!({"error": kind}));
    let refused = |reason| value(json!({"ok": false, "hex": "", "reason": reason}));
    let (calls, expected): (Vec<_>, Vec<_>) = [
        (post(json!({"id": "a", "payload": 1})), value(json!("a"))),
        (post(json!({"id": "b", "payload": 1})), value(json!("b"))),
        (post(json!({"id": "a", "payload": 2})), error("id_conflict")),
        (post(json!({"consumer": "Bank", "payload": 1})), error("invalid")),
        (post(json!({"payload": "x".repeat(1 << 20)})), error("too_large")),
        (json!({"op": "wait", "id": "a", "timeout": 0.05}), error("timeout")),
        (post(json!({"id": "later", "payload": 1, "not_before": "2999-01-01T00:00:00Z"})), value(json!("later"))),
        (on("cancel", "later"), value(json!(true))),
        (wait("later"), refused("cancelled")),
        (on("recall", "nothing"), error("not_found")),
    ]
    .into_iter()
    .unzip();
    assert_eq!(client.call(shop, &calls).await, expected);

    bank.until_count("postack.inbox", 2).await;
    let too_late = client.call(shop, &[on("cancel", "b"), on("recall", "b"), wait("b")]).await;
    assert_eq!(too_late, [value(json!(false)), value(json!("ASKED")), refused("recalled")]);

    let worker = url_for(bank, "worker").await;
    let answer = async |payload: i32| {
        let call = json!({"op": "answer", "producer": "shop", "id": "a", "ok": true, "payload": payload});
        binary::run(client.command(&["call", &worker]), format!("{call}\n").as_bytes()).await.json()
    };
    assert_eq!(answer(7).await, error("too_early"));
    bank.execute("SELECT postack.defer(receipt) FROM postack.take()").await;
    assert_eq!([answer(7).await, answer(8).await], [value(Value::Null), error("verdict_conflict")]);
    assert_eq!(client.call(shop, &[wait("a")]).await, [value(json!({"ok": true, "hex": "37", "reason": null}))]);
}
