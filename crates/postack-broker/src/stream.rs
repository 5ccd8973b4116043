//! What a stream must be like, and how one is made within the broker's limits.

use std::time::Duration;

use postack_model::{Error, ErrorKind, Kind, Result};
use serde_json::{Value, json};

use crate::{
    Broker,
    api::{Fault, code},
};

pub(crate) const KINDS: [Kind; 2] = [Kind::Posting, Kind::Result];

/// The size of the two streams.
#[derive(Clone, Debug)]
#[must_use]
pub struct Provision {
    pub(crate) replicas: Option<usize>,
    max_per_subject: Option<u64>,
    max_bytes: Option<u64>,
    pub(crate) ack_wait: Duration,
}

/// Leaves existing streams as they are. New ones get three replicas on a cluster, 10,000 messages per subject, and no
/// limit in bytes unless the account has one.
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

    /// How large each stream may grow. A sender fills an eighth of that for one reader. Before nats-server 2.10.5 this
    /// limit can evict messages, which are then replayed.
    pub fn max_bytes(self, bytes: u64) -> Self {
        Self { max_bytes: Some(bytes), ..self }
    }

    /// How long a new durable waits for an ack before it delivers to another instance. Default: 15 s.
    pub fn ack_wait(self, wait: Duration) -> Self {
        Self { ack_wait: wait, ..self }
    }

    /// `config` with the limits that were asked for. A limit refuses new messages, and does not drop old ones.
    pub(crate) fn applied_to(&self, config: &Value) -> Value {
        let mut changes = Vec::new();
        changes.extend(self.replicas.map(|replicas| json!({ "num_replicas": replicas })));
        changes.extend(self.max_bytes.map(|bytes| json!({ "max_bytes": bytes, "discard": "new" })));
        changes.extend(self.max_per_subject.map(
            |messages| json!({ "max_msgs_per_subject": messages, "discard": "new", "discard_new_per_subject": true }),
        ));
        changes.into_iter().fold(config.clone(), merged)
    }
}

/// The limits of a stream that a sender has to keep, and how full it is.
#[derive(Clone, Copy, Default)]
pub(crate) struct Limits {
    pub(crate) max_bytes: Option<u64>,
    max_message: Option<u64>,
    pub(crate) bytes: u64,
}

impl Limits {
    /// What the broker stores with each message, at most: its subject and a header.
    const OVERHEAD: u64 = 256;

    pub(crate) fn of(info: &Value) -> Self {
        let (config, bytes) = (&info["config"], info["state"]["bytes"].as_u64().unwrap_or(0));
        Self { max_bytes: limit(&config["max_bytes"]), max_message: limit(&config["max_msg_size"]), bytes }
    }

    /// The largest body that the stream takes when it is empty.
    pub(crate) fn largest_body(self) -> Option<u64> {
        self.max_bytes.map(|bytes| bytes.saturating_sub(Self::OVERHEAD)).into_iter().chain(self.max_message).min()
    }
}

/// JetStream writes "no limit" as 0 or -1.
pub(crate) fn limit(value: &Value) -> Option<u64> {
    value.as_u64().filter(|&limit| limit > 0)
}

/// What tells this stream from an earlier one of its name, if postack made it. A stream's `created` cannot: some
/// servers change that when they restart.
pub(crate) fn mark(config: &Value) -> Option<&str> {
    config["description"].as_str()?.strip_prefix("postack ")
}

/// Refuses a stream that is another application's, or on which postack cannot work.
pub(crate) fn check_fit(kind: Kind, config: &Value) -> Result<()> {
    let (name, wanted) = (kind.stream(), kind.subject("*", "*"));
    let covering = [wanted.clone(), format!("{name}.>"), format!("{name}.*.>")];
    let refuse = |why: String| Err(Error::new(ErrorKind::Broker, format!("the stream {name} {why}")));
    if !subjects(config).any(|subject| covering.iter().any(|it| it == subject)) {
        return refuse(format!(
            "is not postack's: it takes {:?}, not {wanted}. It is left alone; give postack a NATS account of its own",
            subjects(config).collect::<Vec<_>>()
        ));
    }
    let flaws = [
        (config["retention"] != "workqueue", format!("has retention {}, not \"workqueue\"", config["retention"])),
        (config["sealed"] == true, "is sealed".into()),
        (config["no_ack"] == true, "has no_ack set".into()),
        (config["subject_transform"].is_object(), "has a subject_transform".into()),
    ];
    match flaws.into_iter().find(|(found, _)| *found) {
        Some((_, flaw)) => {
            refuse(format!("{flaw}: delete it and run `postack provision`. What is pending is replayed"))
        }
        None => Ok(()),
    }
}

/// Refuses a stream that also holds another application's messages.
pub(crate) fn check_ours_alone(kind: Kind, config: &Value) -> Result<()> {
    let name = kind.stream();
    match subjects(config).find(|subject| !subject.starts_with(&format!("{name}."))) {
        Some(other) => {
            let text = format!("the stream {name} also takes {other:?}, which is not postack's, so it is left alone");
            Err(Error::new(ErrorKind::Broker, text))
        }
        None => Ok(()),
    }
}

fn subjects(config: &Value) -> impl Iterator<Item = &str> {
    config["subjects"].as_array().into_iter().flatten().filter_map(Value::as_str)
}

fn merged(mut config: Value, changes: Value) -> Value {
    if let (Some(config), Value::Object(changes)) = (config.as_object_mut(), changes) {
        config.extend(changes);
    }
    config
}

impl Broker {
    /// Where the search for a `max_bytes` that fits begins, and where it ends. Each step takes a quarter, and the first
    /// is no power of two, so that one stream leaves room for the other.
    const LARGEST_GUESS: u64 = 768 << 20;
    const SMALLEST_GUESS: u64 = 512 << 10;

    /// Creates a stream with what was `asked` for, and chooses the rest to fit the broker.
    ///
    /// A cluster that cannot place three replicas may be starting, or have a node down. One replica will do only
    /// `as_last_resort`.
    pub(crate) async fn create_stream(&self, kind: Kind, asked: &Provision, as_last_resort: bool) -> Result<(), Fault> {
        let config = asked.applied_to(&json!({
            "name": kind.stream(),
            "subjects": [kind.subject("*", "*")],
            "retention": "workqueue",
            "storage": "file",
            "discard": "new",
            "discard_new_per_subject": true,
            "max_msgs_per_subject": 10_000,
            "num_replicas": 3,
        }));
        let fault = match self.create_with_a_size(kind, &config).await {
            Err(fault) if asked.replicas.is_none() => fault,
            outcome => return outcome,
        };
        match fault.code() {
            code::NOT_A_CLUSTER | code::NO_TIER => {}
            code::NO_PLACE | code::NO_RESOURCES if as_last_resort => {}
            _ => return Err(fault),
        }
        self.create_with_a_size(kind, &merged(config, json!({ "num_replicas": 1 }))).await?;
        if fault.code() != code::NOT_A_CLUSTER {
            let (stream, why) = (kind.stream(), fault.text());
            tracing::warn!(stream, "the stream has one replica, until `postack provision --replicas 3` works: {why}");
        }
        Ok(())
    }

    /// Creates a stream that was lost, with the configuration that it had.
    pub(crate) async fn restore_stream(&self, kind: Kind, config: &Value) -> Result<(), Fault> {
        match self.create(kind, config).await {
            Err(fault) if fault.code() == code::NOT_A_CLUSTER => {
                tracing::warn!(
                    stream = kind.stream(),
                    "the broker is no longer a cluster: the stream gets one replica"
                );
                self.create(kind, &merged(config.clone(), json!({ "num_replicas": 1 }))).await
            }
            outcome => outcome,
        }
    }

    /// Gives the stream a `max_bytes` if the account has a limit or demands one, and none was asked for.
    async fn create_with_a_size(&self, kind: Kind, config: &Value) -> Result<(), Fault> {
        if !config["max_bytes"].is_null() {
            return self.create(kind, config).await;
        }
        let mut size = match self.account_room(limit(&config["num_replicas"]).unwrap_or(1)).await? {
            Some(room) => room.clamp(Self::SMALLEST_GUESS, Self::LARGEST_GUESS),
            None => match self.create(kind, config).await {
                Err(fault) if matches!(fault.code(), code::MAX_BYTES_REQUIRED) => Self::LARGEST_GUESS,
                outcome => return outcome,
            },
        };
        loop {
            match self.create(kind, &merged(config.clone(), json!({ "max_bytes": size }))).await {
                Err(fault) if is_about_size(&fault) && size / 4 >= Self::SMALLEST_GUESS => size /= 4,
                Err(Fault::Refused(mut error)) => {
                    error.description += &format!(" (for file storage with max_bytes {size})");
                    return Err(Fault::Refused(error));
                }
                outcome => return outcome,
            }
        }
    }

    /// The bytes that one stream may take of an account with limits: a quarter of its storage, all replicas counted.
    async fn account_room(&self, replicas: u64) -> Result<Option<u64>, Fault> {
        let account = match self.call("INFO", None).await {
            Err(fault) if fault.is_denied_request() => return Ok(None),
            account => account?,
        };
        let limits = &account["tiers"].get(format!("R{replicas}")).unwrap_or(&account)["limits"];
        // A stream with one replica must leave room for `provision --replicas 3`.
        let copies = if self.connection()?.is_to_cluster() { replicas.max(3) } else { 1 };
        let quarter = limit(&limits["max_storage"]).map(|bytes| bytes / 4 / copies);
        Ok(quarter.into_iter().chain(limit(&limits["storage_max_stream_bytes"])).min())
    }

    async fn create(&self, kind: Kind, config: &Value) -> Result<(), Fault> {
        let is_described = mark(config).is_none() && config["description"].as_str().is_some_and(|it| !it.is_empty());
        let marked = if is_described {
            json!({})
        } else {
            json!({ "description": format!("postack {:016x}", fastrand::u64(..)) })
        };
        self.call(&format!("STREAM.CREATE.{}", kind.stream()), Some(merged(config.clone(), marked))).await?;
        tracing::info!(stream = kind.stream(), "created the stream");
        Ok(())
    }
}

fn is_about_size(fault: &Fault) -> bool {
    matches!(fault.code(), code::ACCOUNT_FULL | code::STORAGE_FULL | code::MAX_BYTES_OVER_LIMIT)
        || fault.text().contains("storage")
}
