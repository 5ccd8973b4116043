//! Looks at the streams, to learn what has left them and whether they have lost anything.

use std::{collections::HashMap, time::Duration};

use postack_model::{
    Kind, Participant, Result,
    decide::{self, DurableView, Loss, Published, StreamView},
};
use serde_json::{Value, json};

use crate::{Broker, api::Fault};

/// What a look found.
#[derive(Debug)]
pub struct Look {
    /// The stream and the subject.
    pub view: StreamView,
    /// If data was lost since the last look: how, in words that every instance chooses alike.
    pub loss: Option<String>,
}

/// Earlier looks and our own publishes: what the next look is held against.
#[derive(Default)]
pub(crate) struct Memory {
    highest: HashMap<Kind, u64>,
    subjects: HashMap<String, Subject>,
}

#[derive(Default)]
struct Subject {
    begun: u64,
    acked: u64,
    /// The last look, and how many publishes had begun by its end.
    seen: Option<(StreamView, u64)>,
}

impl Memory {
    pub(crate) fn begin_publish(&mut self, subject: &str) {
        self.subjects.entry(subject.to_owned()).or_default().begun += 1;
    }

    pub(crate) fn end_publish(&mut self, kind: Kind, subject: &str, position: Option<u64>) {
        let Some(subject) = self.subjects.get_mut(subject) else { return };
        match position {
            Some(position) => {
                subject.acked += 1;
                let highest = self.highest.entry(kind).or_default();
                *highest = position.max(*highest);
            }
            None => subject.begun = subject.begun.saturating_sub(1),
        }
    }

    fn since_last_look(&self, kind: Kind, subject: &str) -> (Option<StreamView>, Published) {
        let subject = self.subjects.get(subject);
        let (seen, begun) = subject.and_then(|subject| subject.seen.clone()).unzip();
        let messages = subject.map_or(0, |subject| subject.acked.saturating_sub(begun.unwrap_or(0)));
        (seen, Published { highest: self.highest.get(&kind).copied().unwrap_or(0), messages })
    }

    fn remember(&mut self, kind: Kind, subject: &str, view: StreamView, lost: bool) {
        if lost {
            // What was known of this stream is void, and would report the same loss again.
            self.highest.remove(&kind);
            self.subjects.retain(|subject, _| !subject.starts_with(kind.stream()));
        }
        let subject = self.subjects.entry(subject.to_owned()).or_default();
        subject.seen = Some((view, subject.begun));
    }
}

impl Broker {
    /// Looks at what we have published to `reader`. None if our user may not.
    pub async fn look_at_sent(&self, kind: Kind, reader: &Participant) -> Result<Option<Look>> {
        match self.look(kind, &kind.subject(reader.as_str(), self.me.as_str()), Some(reader)).await {
            Ok((look, _)) => Ok(Some(look)),
            Err(Fault::Denied(_)) => Ok(None),
            Err(fault) => Err(fault.into_error(&format!("look at the stream {}", kind.stream()))),
        }
    }

    /// Looks at `subject` and at `reader`'s durable, and also returns all that the broker says of the durable.
    pub(crate) async fn look(
        &self,
        kind: Kind,
        subject: &str,
        reader: Option<&Participant>,
    ) -> Result<(Look, Option<Value>), Fault> {
        let (before, published) = self.shared.memory.lock().since_last_look(kind, subject);
        let judge = |view: &StreamView| {
            let empty = || StreamView {
                created: view.created.clone(),
                durable: Some(DurableView::default()),
                ..StreamView::default()
            };
            decide::loss(&before.clone().unwrap_or_else(empty), published, view)
        };
        let (mut view, mut durable) = self.view(kind, subject, reader).await?;
        if matches!(judge(&view), Some(Loss::Purged | Loss::RolledBack)) {
            // Counts can lag behind a stream by a moment, and a false alarm would copy a whole backlog.
            tokio::time::sleep(Duration::from_millis(200)).await;
            (view, durable) = self.view(kind, subject, reader).await?;
        }
        let loss = judge(&view).map(|loss| match loss {
            Loss::Wiped => format!("{} was created anew at {}", kind.stream(), view.created),
            Loss::RolledBack => format!("{} was rolled back", kind.stream()),
            Loss::Purged => format!("{} was purged", kind.stream()),
        });
        self.shared.memory.lock().remember(kind, subject, view.clone(), loss.is_some());
        Ok((Look { view, loss }, durable))
    }

    /// The durable is asked first, so that it can seem ahead of its stream only if it is.
    async fn view(
        &self,
        kind: Kind,
        subject: &str,
        reader: Option<&Participant>,
    ) -> Result<(StreamView, Option<Value>), Fault> {
        let durable = match reader {
            Some(reader) => match self.call(&format!("CONSUMER.INFO.{}.{reader}", kind.stream()), None).await {
                Ok(info) => Some(info),
                Err(fault) if fault.is_not_found() => Some(Value::Null),
                Err(Fault::Denied(_)) => None,
                Err(fault) => return Err(fault),
            },
            None => None,
        };
        let filter = reader.map(|_| json!({ "subjects_filter": subject }));
        let stream = self.call(&format!("STREAM.INFO.{}", kind.stream()), filter).await?;
        let number = |value: &Value| value.as_u64().unwrap_or(0);
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let held: u64 =
            stream["state"]["subjects"].as_object().map_or(0, |subjects| subjects.values().map(number).sum());
        let view = StreamView {
            created: text(&stream["created"]),
            first: number(&stream["state"]["first_seq"]),
            last: number(&stream["state"]["last_seq"]),
            holds_subject: held > 0,
            durable: durable.as_ref().map(|info| DurableView {
                created: text(&info["created"]),
                ack_floor: number(&info["ack_floor"]["stream_seq"]),
                deliveries: number(&info["delivered"]["consumer_seq"]),
                undelivered: if info.is_null() { held } else { number(&info["num_pending"]) },
            }),
        };
        Ok((view, durable))
    }
}
