//! What the broker's administrator does: `postack provision`.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use postack_model::{Error, ErrorKind, Kind, Participant, Result};
use serde_json::{Value, json};

use crate::{
    Broker, Provision,
    durable::Flaw,
    stream::{self, KINDS},
};

impl Broker {
    /// How long a cluster may take over one step, such as copying a stream to new replicas.
    const SETTLING: Duration = Duration::from_secs(60);
    /// How long it gets to place three replicas that nobody asked for.
    const PLACING: Duration = Duration::from_secs(10);
    /// How long a durable gets to follow its stream to new replicas. Moving one that is in use is slow, while a new
    /// one has them at once.
    const FOLLOWING: Duration = Duration::from_secs(5);

    /// Creates or updates both streams, and gives each participant a sound durable on each. It returns when all of
    /// those have a leader and all their replicas.
    pub async fn provision(&self, participants: &[Participant], asked: &Provision) -> Result<()> {
        // Neither stream is touched unless both may be.
        for kind in KINDS {
            self.patiently(async |broker, _| broker.planned_change(kind, asked).await).await?;
        }
        for kind in KINDS {
            self.patiently(async |broker, waited| broker.provision_stream(kind, asked, waited).await).await?;
        }
        // The cluster copies both streams at once.
        for kind in KINDS {
            self.patiently(async |broker, _| broker.check_stream(kind, asked).await).await?;
        }
        let streams_ready = Instant::now();
        for kind in KINDS {
            for reader in participants {
                let is_replaced = AtomicBool::new(false);
                let step = async |broker: Self, _| {
                    let is_late = streams_ready.elapsed() > Self::FOLLOWING && !is_replaced.swap(true, Relaxed);
                    broker.provision_durable(kind, reader, asked, is_late).await
                };
                self.patiently(step).await?;
            }
        }
        Ok(())
    }

    /// Deletes the participants' durables, and whatever waits for them.
    pub async fn forget(&self, participants: &[Participant]) -> Result<()> {
        for kind in KINDS {
            let stream = kind.stream();
            if self.existing(kind).await?.is_none() {
                continue;
            }
            for name in participants {
                let waiting = json!({ "filter": kind.subject(name.as_str(), "*") });
                let steps = [
                    (format!("STREAM.PURGE.{stream}"), Some(waiting)),
                    (format!("CONSUMER.DELETE.{stream}.{name}"), None),
                ];
                for (endpoint, request) in steps {
                    if let Some(fault) = self.call(&endpoint, request).await.err().filter(|it| !it.is_not_found()) {
                        return Err(fault.into_error(&format!("remove {name} from {stream}")));
                    }
                }
            }
        }
        Ok(())
    }

    /// Repeats a step while a cluster is busy with it. A cluster drops requests during an election, so the first tries
    /// do not wait long for their answers.
    async fn patiently<T>(&self, step: impl AsyncFn(Self, Duration) -> Result<T>) -> Result<T> {
        let (began, is_cluster) = (Instant::now(), self.link.connection()?.is_to_cluster());
        let (mut patience, mut has_said) = (if is_cluster { self.patience / 8 } else { self.patience }, false);
        loop {
            let outcome = match self.link.mend().await {
                Ok(()) => step(Self { patience, ..self.clone() }, began.elapsed()).await,
                Err(error) => Err(error),
            };
            // From a leaf node, a cluster looks like a single server. Only its answers show that it is busy.
            let is_busy = |error: &Error| is_cluster || !error.to_string().contains("nothing answers");
            match outcome {
                Err(error)
                    if error.kind() == ErrorKind::Unavailable
                        && is_busy(&error)
                        && began.elapsed() < Self::SETTLING =>
                {
                    if began.elapsed() > Duration::from_secs(3) && !std::mem::replace(&mut has_said, true) {
                        tracing::warn!("{error}; trying again for up to {:?}", Self::SETTLING);
                    }
                    patience = self.patience.min(patience.max(began.elapsed() / 2));
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// All that the broker says of a stream, if there is one. It is an error if postack cannot use it.
    async fn existing(&self, kind: Kind) -> Result<Option<Value>> {
        match self.stream_info(kind, None).await {
            Ok(info) => stream::check_fit(kind, &info["config"]).map(|()| Some(info)),
            Err(fault) if fault.is_not_found() => Ok(None),
            Err(fault) => Err(fault.into_error(&format!("look at the stream {}", kind.stream()))),
        }
    }

    async fn planned_change(&self, kind: Kind, asked: &Provision) -> Result<Change> {
        let Some(info) = self.existing(kind).await? else { return Ok(Change::Create) };
        let wanted = asked.applied_to(&info["config"]);
        if wanted == info["config"] {
            return Ok(Change::None(info));
        }
        stream::check_ours_alone(kind, &wanted).map(|()| Change::Update(wanted))
    }

    async fn provision_stream(&self, kind: Kind, asked: &Provision, waited: Duration) -> Result<()> {
        let stream = kind.stream();
        match self.planned_change(kind, asked).await? {
            Change::None(_) => {}
            Change::Create => {
                // If the stream is there now, it does not matter whose request made it.
                if let Err(fault) = self.create_stream(kind, asked, waited > Self::PLACING).await
                    && !matches!(self.existing(kind).await, Ok(Some(_)))
                {
                    return Err(fault.into_advice(&format!("create the stream {stream}"), ""));
                }
            }
            Change::Update(config) => {
                let [replicas, bytes] = [&config["num_replicas"], &config["max_bytes"]];
                let what = format!("update the stream {stream} to {replicas} replicas with max_bytes {bytes}");
                let updated = self.call(&format!("STREAM.UPDATE.{stream}"), Some(config)).await;
                updated.map_err(|fault| fault.into_error(&what))?;
            }
        }
        Ok(())
    }

    /// Whether the stream shows what was asked for, and has its replicas.
    async fn check_stream(&self, kind: Kind, asked: &Provision) -> Result<()> {
        let what = format!("the stream {}", kind.stream());
        let Change::None(info) = self.planned_change(kind, asked).await? else {
            // An instance may have created it first, with other settings.
            self.provision_stream(kind, asked, Self::SETTLING).await?;
            return Err(Error::new(ErrorKind::Unavailable, format!("{what} does not show the change")));
        };
        let is_clustered = self.link.connection()?.is_to_cluster() || info["cluster"]["name"].is_string();
        match check_replicas(&what, &info, asked) {
            // A single server has no replicas to wait for, whatever it lets a configuration say.
            Err(error) if !is_clustered => Err(Error::new(ErrorKind::Broker, error.to_string())),
            outcome => outcome,
        }
    }

    async fn provision_durable(
        &self,
        kind: Kind,
        reader: &Participant,
        asked: &Provision,
        is_late: bool,
    ) -> Result<()> {
        let see = async || {
            let seen = self.see(kind, &kind.subject(reader.as_str(), "*"), Some(reader)).await;
            seen.map_err(|fault| fault.into_error(&format!("look at the stream {}", kind.stream())))
        };
        let (what, mut seen) = (format!("the durable {reader} on {}", kind.stream()), see().await?);
        let check = |info: &Value| if has_own_replicas(info) { Ok(()) } else { check_replicas(&what, info, asked) };
        let is_stalled = is_late && seen.durable.as_ref().is_some_and(|info| check(info).is_err());
        if let Some(flaw) = self.find_flaw(kind, reader, &seen).await?.or(is_stalled.then_some(Flaw::LacksReplicas)) {
            self.replace_durable(kind, reader, flaw, asked.ack_wait, &seen.config).await?;
            seen = see().await?;
        }
        match &seen.durable {
            Some(info) => check(info),
            None => {
                Err(Error::new(ErrorKind::Broker, format!("cannot look at {what}: the broker denied a permission")))
            }
        }
    }
}

enum Change {
    /// The stream is as it should be. This is what the broker says of it.
    None(Value),
    Create,
    Update(Value),
}

/// Whether an operator has given a durable its own number of replicas.
fn has_own_replicas(durable: &Value) -> bool {
    stream::limit(&durable["config"]["num_replicas"]).is_some()
}

/// Whether a stream or a durable has the replicas that were asked for, and all are up to date.
fn check_replicas(what: &str, info: &Value, asked: &Provision) -> Result<()> {
    let (cluster, wanted) = (&info["cluster"], asked.replicas.unwrap_or(1));
    let followers = cluster["replicas"].as_array().into_iter().flatten().filter(|peer| peer["current"] == true);
    let ready = followers.count() + 1;
    if wanted == 1 || (cluster["leader"].is_string() && ready >= wanted) {
        return Ok(());
    }
    Err(Error::new(ErrorKind::Unavailable, format!("{what} has {ready} of its {wanted} replicas ready")))
}
