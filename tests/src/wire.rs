//! The broker, as a program that knows nothing of postack sees it.

use async_nats::jetstream::{self, message::StreamMessage, stream::State};
use serde_json::{Value, json};

use crate::LIMIT;

/// A plain NATS client. It reads without consuming, so it sees only what no instance has acked.
pub struct Wire {
    pub jetstream: jetstream::Context,
}

/// The least that a posting needs.
pub fn posting(producer: &str, consumer: &str, id: &str) -> Value {
    json!({"header": {"producer": producer, "consumer": consumer}, "id": id})
}

/// The least that a result needs.
pub fn result(producer: &str, consumer: &str, id: &str, processing: &str) -> Value {
    json!({"header": {"producer": producer, "consumer": consumer}, "id": id, "status": {"processing": processing}})
}

impl Wire {
    pub async fn connect(url: &str) -> Self {
        Self { jetstream: jetstream::new(async_nats::connect(url).await.expect("connect to NATS")) }
    }

    /// Publishes a body once its stream is there, and waits for the stream's ack.
    pub async fn publish(&self, subject: &str, body: impl Into<Vec<u8>>) {
        self.stream(subject).await;
        let published = async { self.jetstream.publish(subject.to_owned(), body.into().into()).await?.await };
        published.await.unwrap_or_else(|error| panic!("cannot publish to {subject}: {error}"));
    }

    /// Publishes an envelope or a frame.
    pub async fn send(&self, subject: &str, body: &Value) {
        self.publish(subject, body.to_string()).await;
    }

    /// The state of `POSTINGS` or `RESULTS`.
    pub async fn state(&self, stream: &str) -> State {
        self.stream(stream).await.cached_info().state.clone()
    }

    /// The broker messages that wait on one subject, oldest first.
    pub async fn messages(&self, subject: &str) -> Vec<StreamMessage> {
        let stream = self.stream(subject).await;
        let (state, mut messages) = (&stream.cached_info().state, Vec::new());
        for sequence in state.first_sequence.max(1)..=state.last_sequence {
            messages.extend(stream.get_raw_message(sequence).await.ok().filter(|it| it.subject.as_str() == subject));
        }
        messages
    }

    /// The envelopes that wait on one subject, out of their frames.
    pub async fn envelopes(&self, subject: &str) -> Vec<Value> {
        let unframe = |message: StreamMessage| match serde_json::from_slice(&message.payload).expect("a JSON body") {
            Value::Array(frame) => frame,
            envelope => vec![envelope],
        };
        self.messages(subject).await.into_iter().flat_map(unframe).collect()
    }

    /// Waits until at least `count` envelopes are on one subject, and returns them all.
    pub async fn until_envelopes(&self, subject: &str, count: usize) -> Vec<Value> {
        let mut found = Vec::new();
        let check = async || {
            found = self.envelopes(subject).await;
            found.len() >= count
        };
        let waited = postack_testkit::eventually(subject, LIMIT, check).await;
        assert!(waited.is_ok(), "{subject} did not get {count} envelopes within {LIMIT:?}, but {found:#?}");
        found
    }

    /// Waits until all that a stream holds has been acked, and so dealt with.
    pub async fn until_drained(&self, stream: &str) {
        crate::eventually(&format!("{stream} is empty"), async || self.state(stream).await.messages == 0).await;
    }

    /// Removes what waits on one subject.
    pub async fn purge(&self, subject: &str) {
        self.stream(subject).await.purge().filter(subject).await.expect("purge a subject");
    }

    /// The stream of a subject, or of that name. It waits for it: a process that has just started has yet to create it.
    pub async fn stream(&self, subject: &str) -> jetstream::stream::Stream {
        let name = subject.split('.').next().unwrap_or_default();
        let mut found = self.jetstream.get_stream(name).await;
        let is_there = async || {
            if found.is_err() {
                found = self.jetstream.get_stream(name).await;
            }
            found.is_ok()
        };
        let _ = postack_testkit::eventually(name, LIMIT, is_there).await;
        found.unwrap_or_else(|error| panic!("no stream {name}: {error}"))
    }
}
