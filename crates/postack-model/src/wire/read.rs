//! Any bytes in; envelopes and issues out.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Deserializer, de};
use serde_json::value::RawValue;

use super::{VERSION, scan};
use crate::{
    AuditEntry, Envelope, Invalid, IssueKind, Kind, Metadata, NewIssue, Processing, Status, Timestamp, Trail,
    envelope::check_metadata, limits, names::check_label, text::one_line,
};

/// Reads a body that came as `kind` on `subject`. A bad envelope becomes an issue and spoils no neighbour.
///
/// `now` dates the audit entries that carry no time of their own.
pub fn read(kind: Kind, subject: &str, body: &[u8], now: Timestamp) -> Vec<Result<Envelope, NewIssue>> {
    let refuse = |detail: &str| vec![Err(NewIssue::new(IssueKind::Malformed, subject, detail, body))];
    let one = |json| envelope(kind, subject, json, now).map_err(|(kind, why)| NewIssue::new(kind, subject, &why, json));
    if body.len() > limits::BODY {
        return refuse(&format!("the body has {} bytes: the limit is {}", body.len(), limits::BODY));
    }
    if !body.trim_ascii().starts_with(b"[") {
        return vec![one(body)];
    }
    match scan::elements(body.trim_ascii()).take(limits::FRAME + 1).collect::<Result<Vec<_>, _>>() {
        Ok(frame) if frame.len() <= limits::FRAME => frame.into_iter().map(one).collect(),
        Ok(_) => refuse(&format!("the frame holds more than {} envelopes", limits::FRAME)),
        Err(scan::Unclosed) => refuse("the frame is not one whole JSON array"),
    }
}

fn envelope(kind: Kind, subject: &str, json: &[u8], now: Timestamp) -> Result<Envelope, (IssueKind, String)> {
    let malformed = |why: String| (IssueKind::Malformed, why);
    let json = str::from_utf8(json).map_err(|error| malformed(format!("it is not UTF-8: {error}")))?;
    if !json.trim_ascii_start().starts_with('{') {
        return Err(malformed("it is not a JSON object".into()));
    }
    let parsed = serde_json::from_str::<Wire>(json);
    // Another version may have another shape, and then the version is the thing to report.
    let version = match &parsed {
        Ok(wire) => wire.v,
        Err(_) => serde_json::from_str::<Versioned>(json).ok().and_then(|envelope| envelope.v),
    };
    if let Some(version) = version.map(RawValue::get).filter(|version| version.parse() != Ok(VERSION)) {
        return Err((IssueKind::UnknownVersion, format!("its v is {}, not {VERSION}", one_line(version, 40))));
    }
    let wire = parsed.map_err(|error| malformed(error.to_string()))?;
    let envelope = wire.check(kind, now).map_err(|error| malformed(error.0))?;
    let (reader, sender) = envelope.route(kind);
    if !subject.split('.').eq([kind.stream(), reader.as_str(), sender.as_str()]) {
        let belongs = kind.subject(reader.as_str(), sender.as_str());
        return Err((IssueKind::WrongSubject, format!("by its header, \"{}\" belongs on {belongs}", envelope.id)));
    }
    Ok(envelope)
}

#[derive(Deserialize)]
struct Versioned<'a> {
    #[serde(borrow)]
    v: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Wire<'a> {
    #[serde(borrow)]
    v: Option<&'a RawValue>,
    #[serde(deserialize_with = "not_text")]
    header: Header<'a>,
    id: Text<'a>,
    #[serde(default, deserialize_with = "not_text")]
    status: Option<WireStatus<'a>>,
    #[serde(default, deserialize_with = "not_text")]
    replays: Option<u32>,
    inception_datum: Option<Timestamp>,
    last_datum: Option<Timestamp>,
    #[serde(default, deserialize_with = "even_null")]
    payload: Option<&'a RawValue>,
    payload_base64: Option<Text<'a>>,
    audit: Option<&'a RawValue>,
    #[serde(rename = "type")]
    message_type: Option<String>,
    metadata: Option<&'a RawValue>,
    digest: Option<String>,
    reason: Option<String>,
    key: Option<String>,
    not_before: Option<Timestamp>,
    expires_at: Option<Timestamp>,
    #[serde(default, deserialize_with = "not_text")]
    result_pruned: Option<bool>,
    /// The first release ignored these two, whatever they held. So only `true` counts, and nothing is malformed.
    recall: Option<&'a RawValue>,
    deferred: Option<&'a RawValue>,
    waiting: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Header<'a> {
    #[serde(borrow)]
    producer: Text<'a>,
    consumer: Text<'a>,
}

#[derive(Default, Deserialize)]
struct WireStatus<'a> {
    #[serde(borrow)]
    ack: Option<Text<'a>>,
    processing: Option<Text<'a>>,
}

#[derive(Deserialize)]
struct WireEntry<'a> {
    #[serde(borrow)]
    at: Option<Text<'a>>,
    by: Option<Text<'a>>,
    action: Text<'a>,
    detail: Option<Text<'a>>,
    #[serde(default, deserialize_with = "not_text")]
    count: Option<u32>,
}

/// A string that borrows from the body unless it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// `"payload": null` is four bytes, not an absent payload.
fn even_null<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(deserializer).map(Some)
}

fn not_text<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<T, D::Error> {
    let json = <&RawValue>::deserialize(deserializer)?;
    parse_not_text(json.get().as_bytes()).map_err(|error| {
        // Its position counts from the start of the field. Without it, the parser adds the one in the envelope.
        let text = error.to_string();
        de::Error::custom(text.rsplit_once(" at line ").map_or(&*text, |(what, _)| what))
    })
}

/// Parses a value that is neither a string nor an array. The parser would take an array for a struct, and its own error
/// would quote all of an unexpected string, escaped, at many times its size.
fn parse_not_text<'a, T: Deserialize<'a>>(json: &'a [u8]) -> serde_json::Result<T> {
    if json.starts_with(b"\"") && json.len() > limits::LABEL {
        return Err(de::Error::custom(format_args!("invalid type: a string of {} bytes", json.len() - 2)));
    }
    if json.starts_with(b"[") {
        return Err(de::Error::custom("invalid type: an array"));
    }
    serde_json::from_slice(json)
}

impl Wire<'_> {
    fn check(self, kind: Kind, now: Timestamp) -> Result<Envelope, Invalid> {
        let bare = Envelope::new(self.header.producer.0.parse()?, self.header.consumer.0.parse()?, self.id.0.parse()?);
        let status = self.status.unwrap_or_default();
        let processing = match (status.processing, kind) {
            (Some(word), _) => word.0.parse()?,
            (None, Kind::Posting) => Processing::Pending,
            (None, Kind::Result) => return Err(Invalid("a result needs status.processing".into())),
        };
        let (reader, sender) = bare.route(kind);
        Ok(Envelope {
            status: Status::new(status.ack.map(|word| word.0.parse()).transpose()?.unwrap_or_default(), processing),
            replays: self.replays.unwrap_or(0),
            inception_datum: self.inception_datum,
            last_datum: self.last_datum,
            payload: payload(self.payload, self.payload_base64)?,
            audit: self.audit.map(|audit| trail(audit, reader.as_str(), sender.as_str(), now)).unwrap_or_default(),
            message_type: label("type", self.message_type)?,
            metadata: self.metadata.map(metadata).transpose()?.unwrap_or_default(),
            digest: label("digest", self.digest)?,
            reason: label("reason", self.reason)?
                .filter(|_| processing == Processing::Rejected)
                .as_deref()
                .map(Into::into),
            key: label("key", self.key)?,
            not_before: self.not_before,
            expires_at: self.expires_at,
            result_pruned: self.result_pruned.unwrap_or(false),
            recall: is_true(self.recall),
            deferred: is_true(self.deferred),
            waiting: self.waiting.and_then(|code| serde_json::from_str(code.get()).ok()),
            ..bare
        })
    }
}

fn is_true(json: Option<&RawValue>) -> bool {
    json.is_some_and(|json| json.get() == "true")
}

fn label(field: &str, value: Option<String>) -> Result<Option<String>, Invalid> {
    value.filter(|value| !value.is_empty()).map(|value| check_label(field, &value).map(|()| value)).transpose()
}

fn payload(json: Option<&RawValue>, base64: Option<Text>) -> Result<Vec<u8>, Invalid> {
    let bytes = match (json.map(|json| json.get().as_bytes()), base64) {
        (Some(_), Some(_)) => return Err(Invalid("it has both payload and payload_base64".into())),
        (Some(json), None) if scan::is_deeper_than(json, limits::PAYLOAD_DEPTH) => {
            return Err(Invalid(format!(
                "the payload is over {} levels deep: use payload_base64",
                limits::PAYLOAD_DEPTH
            )));
        }
        (Some(json), None) => json.to_vec(),
        (None, Some(text)) => BASE64_STANDARD
            .decode(&*text.0)
            .map_err(|error| Invalid(format!("payload_base64 is not base64: {error}")))?,
        (None, None) => Vec::new(),
    };
    if bytes.len() > limits::PAYLOAD {
        return Err(Invalid(format!("the payload has {} bytes: the limit is {}", bytes.len(), limits::PAYLOAD)));
    }
    Ok(bytes)
}

fn metadata(json: &RawValue) -> Result<Metadata, Invalid> {
    // No spelling of a map within the limit is this long, and parsing a longer one could take many times its size.
    if json.get().len() > 16 * limits::METADATA {
        return Err(Invalid(format!("the metadata is over the limit of {} bytes", limits::METADATA)));
    }
    let map = parse_not_text(json.get().as_bytes())
        .map_err(|error| Invalid(format!("the metadata is no string map: {error}")))?;
    check_metadata(&map).map(|()| map)
}

/// The sender's audit entries. A trail is a story, not an instruction, so a poor one never costs the message.
fn trail(json: &RawValue, reader: &str, sender: &str, now: Timestamp) -> Trail {
    let json = json.get().as_bytes();
    let entry = |json| match parse_not_text::<WireEntry>(json) {
        Ok(entry) => AuditEntry {
            at: entry.at.and_then(|at| at.0.parse().ok()).unwrap_or(now),
            by: entry.by.map_or_else(|| sender.to_owned(), |by| one_line(&by.0, limits::LABEL)),
            action: one_line(&entry.action.0, limits::NAME),
            detail: entry.detail.map(|detail| one_line(&detail.0, limits::DETAIL)),
            count: entry.count,
        },
        Err(_) => AuditEntry {
            at: now,
            by: sender.to_owned(),
            action: "unreadable".into(),
            detail: Some(one_line(&String::from_utf8_lossy(json), limits::DETAIL)),
            count: None,
        },
    };
    if !json.starts_with(b"[") {
        return [entry(json)].into_iter().collect();
    }
    // The reader has its own entries already, and takes nobody's word for them.
    scan::elements(json).flatten().map(entry).filter(|entry| entry.by != reader || reader == sender).collect()
}
