//! The protocol, step by step, through the library on real servers.

mod audit;
mod databases;
mod duplicates;
mod handlers;
mod handling;
mod instances;
mod looking;
mod recording;
mod relaying;
mod replays;
mod results;
mod schema;
mod sql;
mod wire;

use postack_tests::prelude::*;

const POSTINGS: &str = "POSTINGS.bank.shop";
const RESULTS: &str = "RESULTS.shop.bank";

fn order(id: &str, payload: impl Into<Vec<u8>>) -> Posting {
    Posting::to("bank").id(id).payload(payload)
}

fn orders(count: usize) -> impl Iterator<Item = Posting> {
    (0..count).map(|n| order(&format!("o{n:04}"), n.to_string()))
}

/// `envelope` with further fields.
fn with(mut envelope: Value, fields: Value) -> Value {
    envelope.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    envelope
}
