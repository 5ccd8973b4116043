//! Bytes in JSON, as on the wire: verbatim under their name if they are JSON, otherwise under `NAME_base64`.

use base64::{Engine, prelude::BASE64_STANDARD};
use postack_model::{Verdict, wire};
use serde::{Serializer, ser::SerializeMap};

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
    field("result", verdict.as_ref().map(Verdict::payload).unwrap_or_default(), serializer)
}

fn field<S: Serializer>(name: &str, bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    let mut map = serializer.serialize_map(None)?;
    // A line break would end a line of JSON Lines early, and DEL or a C1 control would reach a terminal.
    match wire::as_json(bytes).filter(|json| !json.get().contains(char::is_control)) {
        Some(json) => map.serialize_entry(name, json)?,
        None if bytes.is_empty() => {}
        None => map.serialize_entry(&format!("{name}_base64"), &BASE64_STANDARD.encode(bytes))?,
    }
    map.end()
}
