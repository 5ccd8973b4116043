//! Creates the streams and durables, and keeps them fit for use.

use std::time::Duration;

use postack_model::{Error, ErrorKind, Kind, Participant, Result, decide::StreamView};
use serde_json::{Value, json};

use crate::{Broker, api::Fault};

/// The size of the two streams.
#[derive(Clone, Debug)]
#[must_use]
pub struct Provision {
    replicas: Option<usize>,
    max_per_subject: Option<u64>,
    max_bytes: Option<u64>,
    ack_wait: Duration,
}

/// Leaves existing streams as they are. New ones get one replica, 10,000 messages per subject and no limit in bytes.
impl Default for Provision {
    fn default() -> Self {
        Self { replicas: None, max_per_subject: None, max_bytes: None, ack_wait: Duration::from_secs(15) }
    }
}

impl Provision {
    /// How many nodes of a cluster hold each stream.
    pub fn replicas(self, replicas: usize) -> Self {
        Self { replicas: Some(replicas), ..self }
    }

    /// How many broker messages, each a frame of up to 256 KiB or one larger envelope, may wait between one sender and
    /// one reader. This keeps an absent reader from filling a stream for all.
    pub fn max_per_subject(self, messages: u64) -> Self {
        Self { max_per_subject: Some(messages), ..self }
    }

    /// How large each stream may grow. Before nats-server 2.10.5 this limit can evict messages, which are then replayed.
    pub fn max_bytes(self, bytes: u64) -> Self {
        Self { max_bytes: Some(bytes), ..self }
    }

    /// How long a new durable waits for an ack before it delivers to another instance. Default: 15 s.
    pub fn ack_wait(self, wait: Duration) -> Self {
        Self { ack_wait: wait, ..self }
    }

    /// `config` with the limits that were asked for.
    fn applied_to(&self, mut config: Value) -> Value {
        let asked = [
            ("num_replicas", self.replicas.map(|replicas| replicas as u64)),
            ("max_msgs_per_subject", self.max_per_subject),
            ("max_bytes", self.max_bytes),
        ];
        if let Some(config) = config.as_object_mut() {
            config.extend(asked.into_iter().filter_map(|(field, value)| Some((field.to_owned(), value?.into()))));
        }
        config
    }
}

const KINDS: [Kind; 2] = [Kind::Posting, Kind::Result];

impl Broker {
    /// Creates or updates both streams, and gives each participant a sound durable on each.
    pub async fn provision(&self, participants: &[Participant], limits: &Provision) -> Result<()> {
        for kind in KINDS {
            let stream = kind.stream();
            match self.call(&format!("STREAM.INFO.{stream}"), None).await {
                Err(fault) if fault.is_not_found() => self.create_stream(kind, limits).await?,
                Err(fault) => return Err(fault.into_error(&format!("look at the stream {stream}"))),
                Ok(info) => {
                    let updated = self
                        .call(&format!("STREAM.UPDATE.{stream}"), Some(limits.applied_to(info["config"].clone())))
                        .await;
                    updated.map_err(|fault| fault.into_error(&format!("update the stream {stream}")))?;
                }
            }
            for reader in participants {
                let looked = self.look(kind, &kind.subject(reader.as_str(), "*"), Some(reader)).await;
                let (look, info) = looked.map_err(|fault| fault.into_error(&format!("look at the stream {stream}")))?;
                let info = info.unwrap_or_default();
                let stuck = is_stuck(&look.view, &info).then_some("skips messages");
                if let Some(flaw) = flaw(kind, reader, &look.view, &info).or(stuck) {
                    self.replace_durable(kind, reader, flaw, limits).await?;
                }
            }
        }
        Ok(())
    }

    /// Deletes the participants' durables, and whatever waits for them.
    pub async fn forget(&self, participants: &[Participant]) -> Result<()> {
        for (kind, name) in KINDS.into_iter().flat_map(|kind| participants.iter().map(move |name| (kind, name))) {
            let (stream, waiting) = (kind.stream(), json!({ "filter": kind.subject(name.as_str(), "*") }));
            for (endpoint, request) in
                [(format!("STREAM.PURGE.{stream}"), Some(waiting)), (format!("CONSUMER.DELETE.{stream}.{name}"), None)]
            {
                match self.call(&endpoint, request).await {
                    Err(fault) if !fault.is_not_found() => {
                        return Err(fault.into_error(&format!("remove {name} from {stream}")));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    async fn create_stream(&self, kind: Kind, limits: &Provision) -> Result<()> {
        let stream = kind.stream();
        let config = limits.applied_to(json!({
            "name": stream,
            "subjects": [kind.subject("*", "*")],
            "retention": "workqueue",
            "storage": "file",
            "discard": "new",
            "discard_new_per_subject": true,
            "max_msgs_per_subject": 10_000,
            "num_replicas": 1,
        }));
        let created = self.call(&format!("STREAM.CREATE.{stream}"), Some(config)).await;
        created.map_err(|fault| needs_provision(fault, &format!("create the missing stream {stream}")))?;
        tracing::info!(stream, "created the stream");
        Ok(())
    }

    /// A work queue keeps what was not acked, so a new durable begins where the old one should have been.
    async fn replace_durable(&self, kind: Kind, reader: &Participant, flaw: &str, limits: &Provision) -> Result<()> {
        let (stream, failed) = (kind.stream(), |fault| {
            needs_provision(fault, &format!("mend the durable {reader} on {}, which {flaw}", kind.stream()))
        });
        if flaw != MISSING {
            match self.call(&format!("CONSUMER.DELETE.{stream}.{reader}"), None).await {
                Err(fault) if !fault.is_not_found() => return Err(failed(fault)),
                _ => tracing::warn!(stream, %reader, "replacing the durable, which {flaw}"),
            }
        }
        let config = json!({
            "durable_name": reader,
            "filter_subject": kind.subject(reader.as_str(), "*"),
            "deliver_policy": "all",
            "ack_policy": "explicit",
            "ack_wait": u64::try_from(limits.ack_wait.as_nanos()).unwrap_or(u64::MAX >> 1),
            "max_deliver": -1,
            "max_ack_pending": 20_000,
        });
        let request = json!({ "stream_name": stream, "config": config });
        if let Err(fault) = self.call(&format!("CONSUMER.DURABLE.CREATE.{stream}.{reader}"), Some(request)).await {
            // Another instance may have been quicker.
            let taken = flaw == MISSING && self.call(&format!("CONSUMER.INFO.{stream}.{reader}"), None).await.is_ok();
            return if taken { Ok(()) } else { Err(failed(fault)) };
        }
        tracing::info!(stream, %reader, "created the durable");
        Ok(())
    }
}

/// An instance's regular check of the streams and of its own durable.
pub struct Caretaker {
    broker: Broker,
    reads: Kind,
    limits: Provision,
    /// The durable's count of deliveries, if the last check found it stuck.
    stuck_at: Option<u64>,
}

impl Caretaker {
    /// For an instance that reads `reads`, and creates what is missing with `limits`.
    pub fn new(broker: Broker, reads: Kind, limits: Provision) -> Self {
        Self { broker, reads, limits, stuck_at: None }
    }

    /// Mends what it may, and tells `on_loss` of any data that the broker has lost since the last check.
    pub async fn check(&mut self, on_loss: impl Fn(String)) -> Result<()> {
        let (broker, me) = (&self.broker, &self.broker.me);
        broker.check_link()?;
        for kind in KINDS {
            let (subject, reader) = (kind.subject(me.as_str(), "*"), Some(me).filter(|_| kind == self.reads));
            let mut looked = broker.look(kind, &subject, reader).await;
            if looked.as_ref().is_err_and(Fault::is_not_found) {
                let created = broker.create_stream(kind, &self.limits).await;
                looked = broker.look(kind, &subject, reader).await;
                // If the stream is there now, it does not matter whose request made it.
                if looked.is_err() {
                    created?;
                }
            }
            let (look, info) = match looked {
                Ok(looked) => looked,
                // The protocol can do without looking: probes then find what is lost.
                Err(Fault::Denied(why)) if !why.to_lowercase().contains("for subscription") => continue,
                Err(fault) => return Err(fault.into_error(&format!("look at the stream {}", kind.stream()))),
            };
            look.loss.into_iter().for_each(&on_loss);
            let Some(info) = info else { continue };
            let deliveries = info["delivered"]["consumer_seq"].as_u64().filter(|_| is_stuck(&look.view, &info));
            let stuck = std::mem::replace(&mut self.stuck_at, deliveries).is_some_and(|then| Some(then) == deliveries);
            if let Some(flaw) = flaw(kind, me, &look.view, &info).or(stuck.then_some("skips messages")) {
                self.stuck_at = None;
                broker.replace_durable(kind, me, flaw, &self.limits).await?;
            }
        }
        Ok(())
    }
}

const MISSING: &str = "is missing";

/// What keeps a durable from delivering everything for `reader`, however late.
fn flaw(kind: Kind, reader: &Participant, stream: &StreamView, info: &Value) -> Option<&'static str> {
    let (config, filter) = (&info["config"], kind.subject(reader.as_str(), "*"));
    let is_set = |field: &str| config[field].as_i64().is_some_and(|value| value > 0);
    let flaws = [
        (info.is_null(), MISSING),
        (config["filter_subject"] != *filter && config["filter_subjects"] != json!([filter]), "has another filter"),
        (config["deliver_subject"].is_string(), "pushes"),
        (config["ack_policy"] != "explicit" || config["deliver_policy"] != "all", "has another policy"),
        (config["headers_only"] == true, "leaves out the bodies"),
        (
            ["max_deliver", "max_batch", "max_expires", "max_bytes", "inactive_threshold"].into_iter().any(is_set),
            "has limits",
        ),
        (info["delivered"]["stream_seq"].as_u64().is_some_and(|at| at > stream.last), "is ahead of its stream"),
    ];
    flaws.into_iter().find_map(|(found, flaw)| found.then_some(flaw))
}

/// The stream holds messages for the durable, and it knows of none: it was ahead, and the stream has caught up.
fn is_stuck(stream: &StreamView, info: &Value) -> bool {
    stream.holds_subject && info["num_pending"] == 0 && info["num_ack_pending"] == 0
}

fn needs_provision(fault: Fault, to: &str) -> Error {
    match fault {
        Fault::Denied(why) => {
            Error::new(ErrorKind::Broker, format!("cannot {to}; an administrator must run `postack provision`: {why}"))
        }
        fault => fault.into_error(to),
    }
}
