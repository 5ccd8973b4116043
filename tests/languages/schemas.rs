//! docs/envelope.schema.json and docs/asyncapi.json, held against what instances write and read.

use std::collections::BTreeSet;

use postack_tests::{binary, prelude::*};

use crate::{document, python};

const VALIDATE: &str = "
import json, sys
from jsonschema import Draft7Validator
schema, samples = json.load(sys.stdin)
Draft7Validator.check_schema(schema)
print(json.dumps([Draft7Validator(schema).is_valid(sample) for sample in samples]))";

fn json_document(name: &str) -> Value {
    serde_json::from_str(&document(name)).expect("a JSON document")
}

/// Which samples the schema accepts, or its part at a reference such as `#/definitions/results`.
async fn accepted(part: Option<&str>, samples: &[Value]) -> Vec<bool> {
    let mut schema = json_document("envelope.schema.json");
    if let Some(part) = part {
        schema["oneOf"] = json!([{"$ref": part}]);
    }
    let input = json!([schema, samples]).to_string();
    serde_json::from_value(binary::run(python(&["-c", VALIDATE]), input.as_bytes()).await.json()).expect("booleans")
}

/// The subject of an AsyncAPI channel between `shop` and `bank`, and the part of the schema that it refers to.
fn channel(name: &str) -> (String, Option<String>) {
    let channel = &json_document("asyncapi.json")["channels"][name];
    let address = channel["address"].as_str().expect("an address");
    let schema = channel["messages"][name]["payload"]["schema"]["$ref"].as_str().expect("a reference");
    let part = schema.strip_prefix("./envelope.schema.json").expect("a reference to the schema");
    (address.replace("{producer}", "shop").replace("{consumer}", "bank"), (!part.is_empty()).then(|| part.to_owned()))
}

fn names<'a>(objects: impl IntoIterator<Item = &'a Value>) -> BTreeSet<&'a String> {
    objects.into_iter().flat_map(|object| object.as_object().expect("an object").keys()).collect()
}

#[tokio::test]
async fn real_messages_travel_on_the_asyncapi_channels_and_use_exactly_the_schemas_properties() {
    let world = World::new().await;
    let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
    assert_eq!(names([&json_document("asyncapi.json")["channels"]]).len(), 2);
    let ((postings, posting_part), (results, result_part)) = (channel("postings"), channel("results"));
    let mut relay = shop.spawn(&["producer"]).await;
    let post = r#"
        SELECT postack.post('bank', '{"a":1}', 'full', 'charge', '{"traceparent":"x"}', 'k', '2001-01-01Z', '2999-01-01Z');
        SELECT postack.post('bank', '\x00'::BYTEA, 'bytes'), postack.post('bank', '', 'late', expires_at => '2001-01-01Z')"#;
    shop.execute(post).await;
    shop.until_count("postack.outbox WHERE ack = 'ACKED_POSTING'", 3).await;
    relay.terminate().await.expect("stop the relay");
    let bodies = async |subject: &str| -> Vec<Value> {
        wire.messages(subject).await.iter().map(|it| serde_json::from_slice(&it.payload).expect("JSON")).collect()
    };
    let (mut envelopes, posting_bodies) = (wire.until_envelopes(&postings, 3).await, bodies(&postings).await);

    let mut consumer = bank.spawn(&["consumer", "--handler", "echo", "--retention", "1ms"]).await;
    wire.until_envelopes(&results, 3).await;
    bank.until_count("postack.inbox", 0).await;
    wire.send(&postings, &json!(envelopes)).await;
    wire.until_envelopes(&results, 6).await;
    consumer.terminate().await.expect("stop the consumer");

    let _consumer = bank.spawn(&["consumer", "--handler", "exec:echo $POSTING_DEFER"]).await;
    let mut copy = posting("shop", "bank", "later");
    wire.send(&postings, &copy).await;
    wire.until_envelopes(&results, 7).await;
    (copy["recall"], copy["replays"]) = (json!(true), json!(1));
    wire.send(&postings, &copy).await;
    envelopes.extend(wire.until_envelopes(&results, 8).await);

    let audits = envelopes.iter().map(|envelope| envelope["audit"].clone()).collect();
    let audit_part = Some("#/definitions/audit".to_owned());
    for (part, samples) in [(posting_part, posting_bodies), (result_part, bodies(&results).await), (audit_part, audits)]
    {
        assert_eq!(accepted(part.as_deref(), &samples).await, vec![true; samples.len()], "{samples:#?}");
    }
    let schema = json_document("envelope.schema.json");
    let properties = &schema["definitions"]["envelope"]["properties"];
    assert_eq!(names(&envelopes), names([properties]));
    for field in ["header", "status"] {
        assert_eq!(names(envelopes.iter().map(|it| &it[field])), names([&properties[field]["properties"]]));
    }
}

/// A valid envelope with each field in turn left out, or set to values of every kind.
fn samples(valid: &Value) -> Vec<Value> {
    let values = json!([
        null, true, 0, 1, 2, -1, 1.5, 4294967295_u64, 4294967296_u64, "", "x", "a\n", "a\u{85}", "é", "1", "OK", "NACKED",
        "x".repeat(200), "x".repeat(201), "AA==", "AB==", "AA", "AA==\n", "2026-03-01T09:30:00.5+05:30",
        "2026-03-01T09:30:00", "2026-13-01T09:30:00Z", [], [1], ["shop", "bank"], ["NACKED", "OK"], {}, {"a": "b"}, {"a": 1}, {"a": "\0"}, {"\0": "a"},
        {"a": "x".repeat(8193)}
    ]);
    let schema = json_document("envelope.schema.json");
    let mut samples =
        vec![json!(null), json!("x"), json!([]), json!([valid, valid]), json!([valid, 1]), json!([[valid]])];
    samples.push(json!(vec![valid; 1001]));
    let mut vary = |base: &Value, change: &dyn Fn(&mut Value, Value)| {
        for value in values.as_array().expect("an array") {
            let mut sample = base.clone();
            change(&mut sample, value.clone());
            samples.push(sample);
        }
    };
    let fields = names([&schema["definitions"]["envelope"]["properties"]]);
    for field in fields.iter().map(|field| field.as_str()).chain(["unknown"]) {
        vary(valid, &|sample, value| sample[field] = value);
    }
    for field in ["ack", "processing"] {
        vary(valid, &|sample, value| sample["status"][field] = value);
    }
    vary(valid, &|sample, value| (sample["payload"], sample["payload_base64"]) = (json!(null), value));
    for field in names([valid]) {
        let mut sample = valid.clone();
        sample.as_object_mut().expect("an object").remove(field);
        samples.push(sample);
    }
    samples
}

/// Sends every sample, and checks that those which become issues of the reader's are those that the schema refuses.
async fn assert_reader_agrees(world: &World, reader: &Party, name: &str, valid: Value) {
    let (wire, (subject, part)) = (world.wire().await, channel(name));
    let mut samples = samples(&valid);
    // A mark keeps an envelope apart from the same one in a frame.
    for (n, sample) in samples.iter_mut().enumerate().filter(|(_, sample)| sample.is_object()) {
        sample["sample"] = json!(n);
    }
    let accepted = accepted(part.as_deref(), &samples).await;
    for sample in &samples {
        wire.send(&subject, sample).await;
    }
    wire.until_drained(&subject).await;
    let unread = "postack.issues WHERE kind IN ('malformed', 'unknown_version', 'wrong_subject')";
    let issues = reader.rows(&format!("SELECT convert_from(body, 'UTF8') FROM {unread}")).await;
    let is_issue = |sample: &Value| issues.contains(&sample.to_string());
    let raised = |sample: &Value| is_issue(sample) || sample.as_array().is_some_and(|frame| frame.iter().any(is_issue));
    let disputed = samples.iter().zip(&accepted).filter(|(sample, accepted)| raised(sample) == **accepted);
    let disputed: Vec<_> = disputed.map(|(sample, accepted)| format!("accepted: {accepted}: {sample}")).collect();
    assert!(disputed.is_empty(), "the reader disagrees with the schema:\n{}", disputed.join("\n"));
    assert!(accepted.contains(&true) && accepted.contains(&false));
}

#[tokio::test]
async fn a_posting_is_unreadable_exactly_if_the_schema_refuses_it() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    let _consumer = bank.consume(apply).await;
    assert_reader_agrees(&world, &bank, "postings", posting("shop", "bank", "a")).await;
}

#[tokio::test]
async fn a_result_is_unreadable_exactly_if_the_schema_refuses_it() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let _relay = shop.produce().await;
    assert_reader_agrees(&world, &shop, "results", result("shop", "bank", "a", "OK")).await;
}
