//! Envelopes in; broker messages out.

use std::ops::Range;

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Serialize;
use serde_json::value::RawValue;

use super::{VERSION, scan};
use crate::{Envelope, MessageId, Metadata, Participant, Reason, Status, Timestamp, limits};

/// One broker message, and which of the envelopes it carries.
#[derive(Debug)]
pub struct Frame {
    /// One envelope, or an array of them.
    pub body: Vec<u8>,
    /// Their positions among the envelopes given.
    pub envelopes: Range<usize>,
}

/// Packs envelopes into as few bodies of at most `size` bytes as will do. A larger envelope travels alone.
pub fn frames<'a>(envelopes: impl IntoIterator<Item = &'a Envelope>, size: usize) -> Vec<Frame> {
    let mut frames: Vec<Frame> = Vec::new();
    let mut json = Vec::new();
    for (at, envelope) in envelopes.into_iter().enumerate() {
        json.clear();
        append(&mut json, envelope);
        match frames.last_mut() {
            Some(frame) if frame.envelopes.len() < limits::FRAME && frame.body.len() + json.len() + 3 <= size => {
                frame.body.push(b',');
                frame.body.extend_from_slice(&json);
                frame.envelopes.end += 1;
            }
            _ => frames.push(Frame { body: json.clone(), envelopes: at..at + 1 }),
        }
    }
    for frame in frames.iter_mut().filter(|frame| frame.envelopes.len() > 1) {
        frame.body.insert(0, b'[');
        frame.body.push(b']');
    }
    frames
}

/// One envelope as JSON.
pub fn write(envelope: &Envelope) -> Vec<u8> {
    let mut json = Vec::new();
    append(&mut json, envelope);
    json
}

/// `payload` as JSON, if it can travel verbatim: exactly one JSON text, with no whitespace around it, not too deep.
pub fn as_json(payload: &[u8]) -> Option<&RawValue> {
    let json: &RawValue = serde_json::from_slice(payload).ok()?;
    (json.get().len() == payload.len() && !scan::is_deeper_than(payload, limits::PAYLOAD_DEPTH)).then_some(json)
}

/// The largest payload that is sure to fit a broker message of `size` bytes, whatever else its envelope holds.
pub fn largest_payload(size: usize) -> usize {
    (size - limits::ENVELOPE_OVERHEAD.min(size / 4)) / 4 * 3
}

/// The size of the smallest broker message that is sure to fit a payload of `size` bytes.
pub fn room_for(size: usize) -> usize {
    let encoded = size.div_ceil(3) * 4;
    encoded + limits::ENVELOPE_OVERHEAD.min(encoded.div_ceil(3))
}

#[derive(Serialize)]
struct Wire<'a> {
    v: u64,
    header: Header<'a>,
    id: &'a MessageId,
    status: Status,
    replays: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    inception_datum: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_datum: Option<Timestamp>,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    message_type: Option<&'a str>,
    #[serde(skip_serializing_if = "Metadata::is_empty")]
    metadata: &'a Metadata,
    #[serde(skip_serializing_if = "Option::is_none")]
    digest: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a Reason>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    not_before: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    result_pruned: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    recall: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    deferred: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    waiting: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_base64: Option<String>,
}

#[derive(Serialize)]
struct Header<'a> {
    producer: &'a Participant,
    consumer: &'a Participant,
}

fn append(json: &mut Vec<u8>, envelope: &Envelope) {
    let payload = as_json(&envelope.payload);
    let wire = Wire {
        v: VERSION,
        header: Header { producer: &envelope.producer, consumer: &envelope.consumer },
        id: &envelope.id,
        status: envelope.status,
        replays: envelope.replays,
        inception_datum: envelope.inception_datum,
        last_datum: envelope.last_datum,
        message_type: envelope.message_type.as_deref(),
        metadata: &envelope.metadata,
        digest: envelope.digest.as_deref(),
        reason: envelope.reason.as_ref(),
        key: envelope.key.as_deref(),
        not_before: envelope.not_before,
        expires_at: envelope.expires_at,
        result_pruned: envelope.result_pruned,
        recall: envelope.recall,
        deferred: envelope.deferred,
        waiting: envelope.waiting.as_deref(),
        payload,
        payload_base64: (payload.is_none() && !envelope.payload.is_empty())
            .then(|| BASE64_STANDARD.encode(&envelope.payload)),
    };
    // Neither a vector nor a struct of strings and numbers can refuse.
    let _ = serde_json::to_writer(&mut *json, &wire);
    // The trail is JSON already, so it goes in before the closing brace as it is.
    json.pop();
    json.extend_from_slice(b",\"audit\":[");
    envelope.audit.as_elements().split('\n').for_each(|line| json.extend_from_slice(line.as_bytes()));
    json.extend_from_slice(b"]}");
}
