//! Reads what we have published and still waits in the broker, to take some of it back.

use std::time::SystemTime;

use base64::{Engine, prelude::BASE64_STANDARD};
use postack_model::{Envelope, Kind, Participant, Result, wire};
use serde_json::json;

use crate::Broker;

/// A walk through one subject, as far as the stream went when it began.
pub struct Walk<'a> {
    broker: &'a Broker,
    kind: Kind,
    subject: String,
    next: u64,
    last: u64,
}

impl Broker {
    /// Begins a walk through what waits for `reader`. It needs permissions that `nats-config` gives to no participant.
    pub async fn walk(&self, kind: Kind, reader: &Participant) -> Result<Walk<'_>> {
        let info = self.stream_info(kind, None).await.map_err(|fault| fault.into_error("look at the stream"))?;
        let (subject, last) = (kind.subject(reader.as_str(), self.me.as_str()), info["state"]["last_seq"].as_u64());
        Ok(Walk { broker: self, kind, subject, next: 1, last: last.unwrap_or(0) })
    }
}

impl Walk<'_> {
    /// The position of the next message, and the envelopes in it.
    pub async fn next(&mut self) -> Result<Option<(u64, Vec<Envelope>)>> {
        let request = json!({ "seq": self.next, "next_by_subj": self.subject });
        let answer = match self.broker.call(&format!("STREAM.MSG.GET.{}", self.kind.stream()), Some(request)).await {
            Err(fault) if fault.is_not_found() => return Ok(None),
            answer => answer.map_err(|fault| fault.into_error("read a message in the broker"))?,
        };
        let position = answer["message"]["seq"].as_u64().filter(|at| (self.next..=self.last).contains(at));
        let Some(position) = position else { return Ok(None) };
        self.next = position + 1;
        let body = BASE64_STANDARD.decode(answer["message"]["data"].as_str().unwrap_or_default()).unwrap_or_default();
        Ok(Some((
            position,
            wire::read(self.kind, &self.subject, &body, SystemTime::now().into()).into_iter().flatten().collect(),
        )))
    }

    /// Deletes the message at `position`, unless its reader has had it meanwhile.
    pub async fn remove(&self, position: u64) -> Result<()> {
        let request = json!({ "seq": position, "no_erase": true });
        match self.broker.call(&format!("STREAM.MSG.DELETE.{}", self.kind.stream()), Some(request)).await {
            Err(fault) if !fault.text().contains("not found") && !fault.text().contains("no message") => {
                Err(fault.into_error("remove a message from the broker"))
            }
            _ => Ok(()),
        }
    }
}
