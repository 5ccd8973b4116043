//! Looks at the streams, to learn what has left them and whether they have lost anything.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use postack_model::{
    Kind, Participant, Result, Timestamp,
    decide::{self, DurableView, Loss, Published, StreamView},
};
use serde_json::{Value, json};

use crate::{
    Broker,
    api::Fault,
    share::Holding,
    stream::{self, Limits},
};

/// What a look found.
#[derive(Debug)]
pub struct Look {
    /// The stream and the subject.
    pub view: StreamView,
    /// If data was lost since the last look: how, in words that every instance chooses alike.
    pub loss: Option<String>,
    /// Whether that was by messages which went without being delivered.
    pub is_purge: bool,
    /// Whether a reader has a pull waiting at the durable.
    pub is_pulled: bool,
}

/// All that the broker said in one look.
pub(crate) struct Seen {
    pub(crate) view: StreamView,
    /// The stream's configuration.
    pub(crate) config: Value,
    /// The durable's info, if we asked and may ask. It is null if there is no durable.
    pub(crate) durable: Option<Value>,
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
    greeted_at: Option<Instant>,
    /// The last look, and how many publishes had begun by its end.
    seen: Option<(StreamView, u64)>,
}

impl Memory {
    pub(crate) fn begin_publish(&mut self, subject: &str) {
        self.subjects.entry(subject.to_owned()).or_default().begun += 1;
    }

    /// Whether the next message on `subject` should say that we know of notes. One in every few seconds does.
    pub(crate) fn take_greeting(&mut self, subject: &str) -> bool {
        let Some(Subject { greeted_at, .. }) = self.subjects.get_mut(subject) else { return false };
        let is_due = greeted_at.is_none_or(|at| at.elapsed() > Duration::from_secs(5));
        *greeted_at = if is_due { Some(Instant::now()) } else { *greeted_at };
        is_due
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
            Ok((Seen { view, durable, .. }, loss)) => {
                let is_pulled = durable.is_some_and(|info| number(&info["num_waiting"]) > 0);
                Ok(Some(Look { view, is_purge: loss == Some(purged(kind)), loss, is_pulled }))
            }
            Err(Fault::Denied(_)) => Ok(None),
            Err(fault) => Err(fault.into_error(&format!("look at the stream {}", kind.stream()))),
        }
    }

    /// Looks at `subject` and at `reader`'s durable, and says how data was lost since the last look, if any was.
    pub(crate) async fn look(
        &self,
        kind: Kind,
        subject: &str,
        reader: Option<&Participant>,
    ) -> Result<(Seen, Option<String>), Fault> {
        let (before, published) = self.known.memory.lock().since_last_look(kind, subject);
        let judge = |view: &StreamView| {
            let empty = || StreamView {
                created: view.created.clone(),
                durable: Some(DurableView::default()),
                ..StreamView::default()
            };
            decide::loss(&before.clone().unwrap_or_else(empty), published, view)
        };
        let mut seen = self.see(kind, subject, reader).await?;
        // Counts can lag behind a stream, as on a new leader, and a false alarm would copy a whole backlog.
        for pause in [200, 600].map(Duration::from_millis) {
            if matches!(judge(&seen.view), Some(Loss::Purged | Loss::RolledBack)) {
                tokio::time::sleep(pause).await;
                seen = self.see(kind, subject, reader).await?;
            }
        }
        let loss = judge(&seen.view).map(|loss| match loss {
            Loss::Wiped => created_anew(kind, &seen.view),
            Loss::RolledBack => format!("{} was rolled back", kind.stream()),
            Loss::Purged => purged(kind),
        });
        self.known.memory.lock().remember(kind, subject, seen.view.clone(), loss.is_some());
        Ok((seen, loss))
    }

    /// The durable is asked first, so that it can seem ahead of its stream only if it is.
    pub(crate) async fn see(&self, kind: Kind, subject: &str, reader: Option<&Participant>) -> Result<Seen, Fault> {
        let durable = match reader {
            Some(reader) => match self.call(&format!("CONSUMER.INFO.{}.{reader}", kind.stream()), None).await {
                Ok(info) => Some(info),
                Err(fault) if fault.is_not_found() => Some(Value::Null),
                Err(Fault::Denied(_)) => None,
                Err(fault) => return Err(fault),
            },
            None => None,
        };
        let mut stream = self.stream_info(kind, reader.map(|_| subject)).await?;
        let (state, holding) = (&stream["state"], holding(&stream));
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let time = |value: &Value| value.as_str().and_then(|text| text.parse::<Timestamp>().ok());
        let oldest = time(&state["first_ts"]).filter(|_| holding.messages > 0);
        let view = StreamView {
            mark: stream::mark(&stream["config"]).map(str::to_owned),
            created: text(&stream["created"]),
            oldest,
            holds_older: oldest.zip(time(&stream["created"])).is_some_and(|(oldest, created)| oldest < created),
            first: number(&state["first_seq"]),
            last: number(&state["last_seq"]),
            holds_subject: holding.on_subject > 0,
            durable: durable.as_ref().map(|info| DurableView {
                created: text(&info["created"]),
                ack_floor: number(&info["ack_floor"]["stream_seq"]),
                deliveries: number(&info["delivered"]["consumer_seq"]),
                undelivered: if info.is_null() { holding.on_subject } else { number(&info["num_pending"]) },
            }),
        };
        Ok(Seen { view, config: stream.get_mut("config").map(Value::take).unwrap_or_default(), durable })
    }

    /// Whether anything that we have published to `reader` still waits for it.
    pub async fn has_unread(&self, kind: Kind, reader: &Participant) -> bool {
        self.holding(kind, &kind.subject(reader.as_str(), self.me.as_str())).await.is_ok_and(|it| it.on_subject > 0)
    }

    /// What the stream holds on `subject`. If our user may not ask, that is taken to be nothing.
    pub(crate) async fn holding(&self, kind: Kind, subject: &str) -> Result<Holding, Fault> {
        match self.stream_info(kind, Some(subject)).await {
            Err(fault) if fault.is_denied_request() => Ok(Holding::default()),
            info => info.map(|info| holding(&info)),
        }
    }

    /// All that the broker says of a stream, with its count of messages on `subject`. It notes the stream's limits.
    ///
    /// nats-server 2.9 shows a stream before that has a store, and crashes if it is then asked for a count or a durable.
    /// So such a stream is waited for, and only one that holds messages is asked for the count.
    pub(crate) async fn stream_info(&self, kind: Kind, subject: Option<&str>) -> Result<Value, Fault> {
        let (endpoint, began) = (format!("STREAM.INFO.{}", kind.stream()), Instant::now());
        let mut info = self.call(&endpoint, None).await?;
        while info["created"] == NOT_YET_CREATED {
            if began.elapsed() > self.patience {
                return Err(Fault::Absent("it is still being created".into()));
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
            info = self.call(&endpoint, None).await?;
        }
        if let Some(subject) = subject.filter(|_| holding(&info).messages > 0) {
            info = self.call(&endpoint, Some(json!({ "subjects_filter": subject }))).await?;
        }
        self.known.limits.lock()[kind as usize] = Limits::of(&info);
        Ok(info)
    }
}

const NOT_YET_CREATED: &str = "0001-01-01T00:00:00Z";

/// The words for a stream that is not the one that we knew.
pub(crate) fn created_anew(kind: Kind, view: &StreamView) -> String {
    format!("{} was created anew at {}", kind.stream(), view.created)
}

fn purged(kind: Kind) -> String {
    format!("{} was purged", kind.stream())
}

fn holding(stream: &Value) -> Holding {
    let state = &stream["state"];
    let on_subject = state["subjects"].as_object().map_or(0, |subjects| subjects.values().map(number).sum());
    Holding { on_subject, messages: number(&state["messages"]), bytes: number(&state["bytes"]) }
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}
