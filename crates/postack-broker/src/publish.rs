//! Publishing, and what a refusal means.

use postack_model::{Kind, Participant, decide::Refusal};

use crate::{Broker, api::Fault};

/// The broker did not take a message, or did not say that it had.
#[derive(Clone, Debug)]
pub struct NotTaken {
    /// What to do about it.
    pub refusal: Refusal,
    /// Why, for a person.
    pub text: String,
}

/// JetStream's error codes.
const NO_RESOURCES: u32 = 10023;
const ACCOUNT_FULL: u32 = 10002;
const STORAGE_FULL: u32 = 10047;
const TOO_LARGE_FOR_STREAM: u32 = 10054;
const STORE_REFUSED: u32 = 10077;

impl Broker {
    /// Publishes one body to `reader`, and returns its position in the stream.
    ///
    /// It carries no `Nats-Msg-Id`. The inbox finds duplicates for ever; the broker's window could only drop a replay.
    pub async fn publish(&self, kind: Kind, reader: &Participant, body: Vec<u8>) -> Result<u64, NotTaken> {
        let subject = kind.subject(reader.as_str(), self.me.as_str());
        self.shared.memory.lock().begin_publish(&subject);
        let outcome = self.request(subject.clone(), body.into()).await;
        let position = outcome.as_ref().ok().and_then(|ack| ack["seq"].as_u64()).filter(|&position| position > 0);
        self.shared.memory.lock().end_publish(kind, &subject, position);

        let refusal = match &outcome {
            Ok(_) => Refusal::Other,
            Err(Fault::Absent(_)) => Refusal::Down,
            Err(Fault::Denied(_)) => Refusal::Blocked,
            Err(Fault::TooLarge(_)) => Refusal::Never,
            Err(Fault::Refused(error)) => match (error.err_code, error.code) {
                (TOO_LARGE_FOR_STREAM, _) => Refusal::Never,
                (STORE_REFUSED | NO_RESOURCES | ACCOUNT_FULL | STORAGE_FULL, _) => Refusal::Blocked,
                (_, 429 | 503) => Refusal::Down,
                _ => Refusal::Other,
            },
        };
        position.ok_or_else(|| {
            let why = outcome.as_ref().err().map_or("the ack has no sequence number", Fault::text);
            NotTaken { refusal, text: format!("cannot publish to {subject}: {why}") }
        })
    }
}
