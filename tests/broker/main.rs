//! A broker that is down, full, wrong or forgetful.

mod backlog;
mod clusters;
mod leaf_nodes;
mod limits;
mod loss;
mod no_harm;
mod outage;
mod refusals;

use postack_tests::{binary, prelude::*};

/// Posts `count` postings to `consumer`, with ids that begin with `prefix`.
async fn post(producer: &Producer, consumer: &str, prefix: &str, count: usize) {
    let postings: Vec<_> = (0..count).map(|n| Posting::to(consumer).id(format!("{prefix}{n}"))).collect();
    for batch in postings.chunks(2000) {
        producer.send_many(batch.to_vec()).await.unwrap();
    }
}

/// Calls `$JS.API.<endpoint>`, which must not refuse.
async fn api(wire: &Wire, endpoint: &str, request: Value) -> Value {
    let mut answer = Value::Null;
    // A cluster drops requests, or says 503, while it elects.
    let is_answered = async || {
        let asked = tokio::time::timeout(Duration::from_secs(2), wire.jetstream.request(endpoint.to_owned(), &request));
        answer = asked.await.ok().and_then(Result::ok).unwrap_or_default();
        !answer.is_null() && answer["error"]["code"] != 503
    };
    eventually(endpoint, is_answered).await;
    assert_eq!(answer["error"], Value::Null, "{endpoint}");
    answer
}

async fn stream_config(wire: &Wire, stream: &str) -> Value {
    wire.stream(stream).await;
    api(wire, &format!("STREAM.INFO.{stream}"), json!({})).await["config"].take()
}

/// Changes the settings of `POSTINGS`.
async fn reconfigure(wire: &Wire, change: Value) {
    api(wire, "STREAM.UPDATE.POSTINGS", merged(stream_config(wire, "POSTINGS").await, change)).await;
}

/// Makes both streams as an operator would, with `more` settings.
async fn make_streams(wire: &Wire, more: Value) {
    for name in ["POSTINGS", "RESULTS"] {
        let config = json!({"name": name, "subjects": [format!("{name}.*.*")], "retention": "workqueue"});
        api(wire, &format!("STREAM.CREATE.{name}"), merged(config, more.clone())).await;
    }
}

/// Makes the bank's durable as an operator would, with `more` settings, and returns when it was created.
async fn make_durable(wire: &Wire, more: Value) -> Value {
    let config = json!({"durable_name": "bank", "ack_policy": "explicit", "filter_subject": "POSTINGS.bank.*"});
    let request = json!({"stream_name": "POSTINGS", "config": merged(config, more)});
    api(wire, "CONSUMER.DURABLE.CREATE.POSTINGS.bank", request).await["created"].take()
}

async fn durable_created(wire: &Wire) -> Value {
    api(wire, "CONSUMER.INFO.POSTINGS.bank", json!({})).await["created"].take()
}

fn merged(mut config: Value, change: Value) -> Value {
    config.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
    config
}

/// `postack provision shop bank`.
async fn provision(url: &str, flags: &[&str]) -> binary::Ran {
    binary::run(binary::command(&[&["provision", "shop", "bank", "--nats-url", url], flags].concat()), b"").await
}

/// Waits until the instance's check fails for this cause.
async fn until_unready(instance: &Instance, cause: &str) {
    eventually(cause, async || instance.check().await.is_err_and(|error| error.to_string().contains(cause))).await;
}
