//! A broker that is down, full, wrong or forgetful.

mod backlog;
mod loss;
mod outage;
mod refusals;

use postack_tests::prelude::*;

/// Posts `count` postings to `consumer`, with ids that begin with `prefix`.
async fn post(producer: &Producer, consumer: &str, prefix: &str, count: usize) {
    let postings: Vec<_> = (0..count).map(|n| Posting::to(consumer).id(format!("{prefix}{n}"))).collect();
    for batch in postings.chunks(2000) {
        producer.send_many(batch.to_vec()).await.unwrap();
    }
}

/// Changes the settings of `POSTINGS`.
async fn reconfigure(wire: &Wire, change: Value) {
    let mut info: Value = wire.jetstream.request("STREAM.INFO.POSTINGS", &json!({})).await.unwrap();
    info["config"].as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
    let answer: Value = wire.jetstream.request("STREAM.UPDATE.POSTINGS", &info["config"]).await.unwrap();
    assert_eq!(answer["error"], Value::Null);
}
