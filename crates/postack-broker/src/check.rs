//! An instance's regular check of its link, of the streams and of its own durable.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use postack_model::{Error, ErrorKind, Kind, Result};
use serde_json::Value;

use crate::{
    Broker, Provision,
    api::Fault,
    durable::Flaw,
    look::{self, Seen},
    stream::{self, KINDS, limit},
};

/// Mends what an instance may mend, and notices when the broker has lost data.
pub struct StreamCheck {
    broker: Broker,
    reads: Kind,
    asked: Provision,
    /// Each stream's configuration as last seen, by name.
    configs: BTreeMap<String, Value>,
    /// Whether each stream may be in the middle of being deleted, if it is missing at the next look.
    was_there: [bool; 2],
    /// Since when a missing stream could not be created.
    missing_since: Option<Instant>,
    /// When our durable was last replaced, and how long until it may be again.
    replaced: Option<(Instant, Duration)>,
    is_paused: bool,
}

impl StreamCheck {
    /// How long a cluster gets to place three replicas.
    const PLACING: Duration = Duration::from_secs(10);
    /// How long a stream that has just gone is left alone. nats-server 2.9 calls it gone before it has removed its files,
    /// and a successor that is created meanwhile acks messages which it can never deliver.
    const DELETING: Duration = Duration::from_millis(400);
    const FIRST_BACK_OFF: Duration = Duration::from_secs(10);
    const LONGEST_BACK_OFF: Duration = Duration::from_secs(600);

    /// For an instance that reads `reads`. It creates a missing stream as an earlier check
    /// [`remembered`](Self::remembered) it, or else as `asked`.
    pub fn new(broker: Broker, reads: Kind, asked: Provision, remembered: &str) -> Self {
        let configs = serde_json::from_str(remembered).unwrap_or_default();
        Self {
            broker,
            reads,
            asked,
            configs,
            was_there: [false; 2],
            missing_since: None,
            replaced: None,
            is_paused: false,
        }
    }

    /// What should outlast this process: the streams' configurations, as JSON.
    pub fn remembered(&self) -> String {
        serde_json::to_string(&self.configs).unwrap_or_default()
    }

    /// Checks once, and tells `on_loss` of any data that the broker has lost since the last check.
    pub async fn run(&mut self, on_loss: impl Fn(String)) -> Result<()> {
        self.broker.link.mend().await?;
        for kind in KINDS {
            let Some((seen, loss)) = self.look_or_create(kind).await? else { continue };
            // Whoever replaces this stream will replace the other too, which we then do not get to see.
            stream::check_fit(kind, &seen.config).inspect_err(|_| self.was_there = [true; 2])?;
            let before = self.configs.insert(kind.stream().to_owned(), lasting_part(&seen.config));
            // This finds a loss that happened while no instance ran.
            let is_new =
                before.as_ref().and_then(stream::mark).zip(stream::mark(&seen.config)).is_some_and(|(a, b)| a != b);
            loss.or_else(|| is_new.then(|| look::created_anew(kind, &seen.view))).into_iter().for_each(&on_loss);
            self.note_pause(kind, &seen);
            if let Some(flaw) = self.broker.find_flaw(kind, &self.broker.me, &seen).await? {
                self.mend_durable(kind, flaw, &seen).await?;
            }
        }
        Ok(())
    }

    /// None if our user may not look. The protocol can do without: probes then find what is lost.
    async fn look_or_create(&mut self, kind: Kind) -> Result<Option<(Seen, Option<String>)>> {
        let (broker, stream) = (self.broker.clone(), kind.stream());
        let (subject, reader) =
            (kind.subject(broker.me.as_str(), "*"), Some(&broker.me).filter(|_| kind == self.reads));
        let mut looked = broker.look(kind, &subject, reader).await;
        if looked.as_ref().is_err_and(Fault::is_not_found) {
            if std::mem::take(&mut self.was_there[kind as usize]) {
                tokio::time::sleep(Self::DELETING).await;
            }
            let created = self.create(kind).await;
            looked = broker.look(kind, &subject, reader).await;
            // If the stream is there now, it does not matter whose request made it.
            if looked.is_err() {
                created?;
            }
        }
        match looked {
            Err(fault) if fault.is_denied_request() => Ok(None),
            Err(fault) => Err(fault.into_error(&format!("look at the stream {stream}"))),
            Ok(looked) => {
                self.was_there[kind as usize] = true;
                self.missing_since.take_if(|_| kind == Kind::Result);
                Ok(Some(looked))
            }
        }
    }

    async fn create(&mut self, kind: Kind) -> Result<()> {
        let (stream, since) = (kind.stream(), *self.missing_since.get_or_insert_with(Instant::now));
        let Some(config) = self.configs.get(stream) else {
            let created = self.broker.create_stream(kind, &self.asked, since.elapsed() > Self::PLACING).await;
            return created.map_err(|fault| fault.into_advice(&format!("create the missing stream {stream}"), ""));
        };
        self.broker.restore_stream(kind, config).await.map_err(|fault| match fault {
            Fault::Refused(_) => fault.into_error(&format!(
                "create the missing stream {stream} as it was{}; `postack provision` can make another",
                as_flags(config)
            )),
            _ => fault.into_advice(&format!("create the missing stream {stream}"), &as_flags(config)),
        })
    }

    /// A pause is an operator's will, so it is only logged.
    fn note_pause(&mut self, kind: Kind, seen: &Seen) {
        let Some(durable) = &seen.durable else { return };
        let is_paused = durable["paused"] == true;
        if !std::mem::replace(&mut self.is_paused, is_paused) && is_paused {
            let (me, until) = (&self.broker.me, &durable["config"]["pause_until"]);
            tracing::warn!("the durable {me} on {} is paused until {until}: nothing arrives meanwhile", kind.stream());
        }
    }

    /// Creating a durable destroys nothing. Replacing one does, and if that did not help, doing it again will not.
    async fn mend_durable(&mut self, kind: Kind, flaw: Flaw, seen: &Seen) -> Result<()> {
        let (me, earlier) = (&self.broker.me, self.replaced.filter(|(at, wait)| at.elapsed() < *wait * 2));
        if let Some((_, wait)) = earlier.filter(|(at, wait)| flaw != Flaw::Missing && at.elapsed() < *wait) {
            let text = format!(
                "the durable {me} on {} {flaw} again, soon after it was replaced: something else is changing it. \
                 It is replaced at most once in {wait:?}",
                kind.stream()
            );
            // A durable that skips some messages still delivers the others.
            return if flaw == Flaw::Skips { Ok(()) } else { Err(Error::new(ErrorKind::Broker, text)) };
        }
        self.broker.replace_durable(kind, me, flaw, self.asked.ack_wait, &seen.config).await?;
        if flaw != Flaw::Missing {
            let wait = earlier.map_or(Self::FIRST_BACK_OFF, |(_, wait)| Self::LONGEST_BACK_OFF.min(wait * 2));
            self.replaced = Some((Instant::now(), wait));
        }
        Ok(())
    }
}

/// A configuration without what belongs to one life of the stream, or to one version of the server.
fn lasting_part(config: &Value) -> Value {
    let mut config = config.as_object().cloned().unwrap_or_default();
    config.remove("first_seq");
    if let Some(Value::Object(metadata)) = config.get_mut("metadata") {
        metadata.retain(|key, _| !key.starts_with("_nats."));
    }
    // A server can refuse a field that it does not know, even if it is unset.
    let is_unset = |value: &Value| *value == false || value.as_object().is_some_and(|fields| fields.is_empty());
    config.retain(|_, value| !is_unset(value));
    config.into()
}

/// The flags with which `provision` gives a stream this size.
fn as_flags(config: &Value) -> String {
    let flags = [("replicas", "num_replicas"), ("max-per-subject", "max_msgs_per_subject"), ("max-bytes", "max_bytes")];
    let set = flags.into_iter().filter_map(|(flag, field)| Some(format!(" --{flag} {}", limit(&config[field])?)));
    format!(", with{}", set.collect::<String>())
}
