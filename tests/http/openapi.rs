//! The served description against the served routes.

use std::collections::BTreeSet;

use postack_tests::prelude::*;
use reqwest::Method;

use crate::api::{Answer, Api, Ask};

const METHODS: [&str; 8] = ["get", "head", "post", "put", "patch", "delete", "options", "trace"];

fn method(name: &str) -> Method {
    name.to_uppercase().parse().unwrap()
}

/// The path with `1` for each of its parameters.
fn filled(template: &str) -> String {
    template.split('/').map(|part| if part.starts_with('{') { "1" } else { part }).collect::<Vec<_>>().join("/")
}

/// Every documented operation, with a path that reaches it.
pub fn operations(document: &Value) -> Vec<(Method, String, &Value)> {
    let paths = document["paths"].as_object().unwrap().iter();
    paths
        .flat_map(|(path, item)| {
            METHODS.iter().filter_map(move |name| Some((method(name), filled(path), item.get(name)?)))
        })
        .collect()
}

fn resolved<'a>(document: &'a Value, value: &'a Value) -> &'a Value {
    value["$ref"].as_str().map_or(value, |to| resolved(document, document.pointer(&to[1..]).expect(to)))
}

/// A schema and all that it includes.
fn parts<'a>(document: &'a Value, schema: &'a Value) -> Vec<&'a Value> {
    let schema = resolved(document, schema);
    items(&schema["allOf"]).iter().flat_map(|part| parts(document, part)).chain([schema]).collect()
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Checks types and required fields. Stricter than JSON Schema, it also refuses a field that is not documented.
fn assert_fits(document: &Value, schema: &Value, value: &Value, at: &str) {
    let parts = parts(document, schema);
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    for part in &parts {
        let is_kind = |name: &Value| name == kind || (name == "number" && kind == "integer");
        assert!(part.get("type").is_none_or(|it| is_kind(it) || items(it).iter().any(is_kind)), "{at} is {value}");
        assert!(part.get("enum").is_none_or(|it| items(it).contains(value)), "{at} is {value}");
        for name in items(&part["required"]).iter().filter(|_| value.is_object()) {
            assert!(value.get(name.as_str().unwrap()).is_some(), "{at} lacks {name}: {value}");
        }
        for item in items(value) {
            assert_fits(document, &part["items"], item, &format!("{at}[]"));
        }
    }
    if parts.iter().any(|part| part.get("properties").or(part.get("additionalProperties")).is_some()) {
        for (name, field) in value.as_object().into_iter().flatten() {
            let schema = (parts.iter().find_map(|part| part["properties"].get(name)))
                .or_else(|| parts.iter().find_map(|part| part.get("additionalProperties")))
                .unwrap_or_else(|| panic!("{at}.{name} is not documented"));
            assert_fits(document, schema, field, &format!("{at}.{name}"));
        }
    }
}

/// Checks an answer's status, content type and fields against its operation.
pub fn assert_documented(document: &Value, operation: &Value, answer: &Answer) {
    let (responses, status) = (&operation["responses"], answer.status.to_string());
    let at = format!("{} {status}", operation["operationId"]);
    let general = resolved(document, &responses["default"]);
    let general = general["description"].as_str().is_some_and(|text| text.contains(&status)).then_some(general);
    let response = responses.get(&status).or(general).unwrap_or_else(|| panic!("{at} is not documented: {answer:#?}"));
    let content = &resolved(document, response)["content"];
    if content.is_null() {
        return assert_eq!(answer.text, "", "{at}");
    }
    let media = answer.header("content-type").split(';').next().unwrap();
    let (_, content) = (content.as_object().unwrap().iter().find(|(name, _)| name.split(';').next() == Some(media)))
        .unwrap_or_else(|| panic!("{at} is {media}"));
    if media.ends_with("json") {
        assert_fits(document, &content["schema"], &answer.json, &at);
    }
}

#[tokio::test]
async fn each_path_serves_its_documented_methods_and_no_other() {
    let world = World::new().await;
    let api = Api::start(&world.party("shop").await, &["producer"]).await;
    api.posting("1", "1").ask().await.is(202);
    let document = api.get("/openapi.json").ask().await.is(200);
    for (template, item) in document["paths"].as_object().unwrap() {
        // HEAD goes with GET.
        let is_served = |name: &str| item.get(name).is_some() || (name == "head" && item.get("get").is_some());
        let served: BTreeSet<_> = METHODS.into_iter().filter(|name| is_served(name)).map(str::to_uppercase).collect();
        for name in METHODS {
            let answer = api.request(method(name), &filled(template)).ask().await;
            assert_eq!(answer.status != 405, is_served(name), "{name} {template}: {answer:#?}");
            if let Some(operation) = item.get(name) {
                assert!(!answer.text.contains("no such route"), "{name} {template}");
                assert_documented(&document, operation, &answer);
            } else if !is_served(name) {
                let allowed: BTreeSet<_> = answer.header("allow").split(',').map(|it| it.trim().to_owned()).collect();
                assert_eq!(allowed, served, "{name} {template}");
            }
        }
    }
}

#[tokio::test]
async fn real_answers_have_the_documented_statuses_and_fields() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (api, _consumer) = tokio::join!(Api::start(&shop, &["producer"]), bank.consume(apply));
    let document = api.get("/openapi.json").ask().await.is(200);
    let check = async |operation: &Value, requests: Vec<reqwest::RequestBuilder>| {
        let mut seen = BTreeSet::from(["default".to_owned()]);
        for request in requests {
            let answer = request.ask().await;
            assert_documented(&document, operation, &answer);
            seen.insert(answer.status.to_string());
        }
        for status in operation["responses"].as_object().unwrap().keys() {
            assert!(seen.contains(status), "{} never answered {status}", operation["operationId"]);
        }
    };
    let postings = vec![
        api.post("/v1/postings?consumer=absent&type=t&key=k&not_before=1h&expires_at=2h").body("1"),
        api.post("/v1/postings?consumer=absent").header("idempotency-key", "pending"),
        api.posting("json", "[1]").header("content-type", "application/json").waiting(),
        api.posting("bytes", [255]).waiting(),
        api.posting("rejected", "reject").waiting(),
        api.posting("retried", "fail 2").waiting(),
        api.posting("json", "[2]"),
        api.posting("large", vec![0; 600_000]),
        api.post("/v1/postings"),
        api.posting("a", "1").header("origin", "null"),
    ];
    check(&document["paths"]["/v1/postings"]["post"], postings).await;
    let reads = ["pending", "json", "bytes", "retried", "unknown"].map(|id| api.get(&format!("/v1/postings/{id}")));
    check(&document["paths"]["/v1/postings/{id}"]["get"], reads.into()).await;
    for (_, path, operation) in operations(&document).into_iter().filter(|(method, ..)| method == Method::GET) {
        assert_documented(&document, operation, &api.get(&path).ask().await);
    }
}
