//! Bytes in JSON, as on the wire: verbatim under their name if they are JSON, otherwise under `NAME_base64`.

use base64::{Engine, prelude::BASE64_STANDARD};
use postack_model::{Verdict, wire};
use serde::{Serializer, ser::SerializeMap};
use serde_json::value::RawValue;

pub(crate) fn payload<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    field("payload", bytes, serializer)
}

pub(crate) fn body<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    field("body", bytes, serializer)
}

pub(crate) fn result<S: Serializer>(verdict: &Option<Verdict>, serializer: S) -> Result<S::Ok, S::Error> {
    if verdict.as_ref().is_some_and(Verdict::is_pruned) {
        return serializer.collect_map([("result_pruned", true)]);
    }
    let answer = verdict.as_ref().map(Verdict::payload).unwrap_or_default();
    // `print` and `echo` end a line of JSON so. Only the other form then holds all of the bytes.
    let line = answer.strip_suffix(b"\r\n").or(answer.strip_suffix(b"\n"));
    let Some(json) = line.and_then(as_json) else { return field("result", answer, serializer) };
    let mut map = serializer.serialize_map(None)?;
    map.serialize_entry("result", json)?;
    map.serialize_entry("result_base64", &BASE64_STANDARD.encode(answer))?;
    map.end()
}

fn field<S: Serializer>(name: &str, bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    let mut map = serializer.serialize_map(None)?;
    match as_json(bytes) {
        Some(json) => map.serialize_entry(name, json)?,
        None if bytes.is_empty() => {}
        None => map.serialize_entry(&format!("{name}_base64"), &BASE64_STANDARD.encode(bytes))?,
    }
    map.end()
}

/// A line break would end a line of JSON Lines early, and DEL or a C1 control would reach a terminal.
fn as_json(bytes: &[u8]) -> Option<&RawValue> {
    wire::as_json(bytes).filter(|json| !json.get().contains(char::is_control))
}
