//! What a durable must be like, and how one is made or replaced.

use std::{fmt, time::Duration};

use postack_model::{Error, ErrorKind, Kind, Participant, Result};
use serde_json::{Value, json};

use crate::{
    Broker,
    api::{Fault, code},
    look::Seen,
    stream::limit,
};

/// What keeps a durable from delivering everything for its reader, however late.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    Missing,
    /// This field of its configuration.
    Setting(&'static str),
    /// The stream was rolled back under it.
    Ahead,
    /// The stream holds messages for it, and it knows of none: it was ahead, and the stream has caught up.
    Skips,
    /// Its stream has more replicas, and the cluster is not bringing it to them.
    LacksReplicas,
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing => f.write_str("is missing"),
            Self::Setting(name) => write!(f, "has the wrong {name}"),
            Self::Ahead => f.write_str("is ahead of its stream"),
            Self::Skips => f.write_str("skips messages"),
            Self::LacksReplicas => f.write_str("lacks replicas"),
        }
    }
}

/// Limits on one pull are no flaw: the reader keeps within them.
fn wrong_setting(kind: Kind, reader: &Participant, config: &Value, stream: &Value) -> Option<Flaw> {
    let filter = kind.subject(reader.as_str(), "*");
    let must_lapse = limit(&stream["consumer_limits"]["inactive_threshold"]).is_some();
    let settings = [
        ("filter_subject", config["filter_subject"] != *filter && config["filter_subjects"] != json!([filter])),
        ("deliver_subject", config["deliver_subject"].is_string()),
        ("ack_policy", config["ack_policy"] != "explicit"),
        ("deliver_policy", config["deliver_policy"] != "all"),
        ("replay_policy", config["replay_policy"] == "original"),
        ("headers_only", config["headers_only"] == true),
        ("max_deliver", limit(&config["max_deliver"]).is_some()),
        ("priority_groups", config["priority_groups"].is_array()),
        ("inactive_threshold", limit(&config["inactive_threshold"]).is_some() && !must_lapse),
    ];
    settings.into_iter().find_map(|(name, is_wrong)| is_wrong.then_some(Flaw::Setting(name)))
}

/// What one look suggests. Under traffic it is often wrong, because stream and durable are asked at different moments.
fn suspected_flaw(kind: Kind, reader: &Participant, seen: &Seen) -> Option<Flaw> {
    let durable = seen.durable.as_ref()?;
    if durable.is_null() {
        return Some(Flaw::Missing);
    }
    let is_ahead = durable["delivered"]["stream_seq"].as_u64().is_some_and(|at| at > seen.view.last);
    let skips = seen.view.holds_subject && durable["num_pending"] == 0 && durable["num_ack_pending"] == 0;
    wrong_setting(kind, reader, &durable["config"], &seen.config)
        .or(is_ahead.then_some(Flaw::Ahead))
        .or(skips.then_some(Flaw::Skips))
}

impl Broker {
    const FURTHER_LOOKS: usize = 2;
    const BETWEEN_LOOKS: Duration = Duration::from_millis(400);
    const ACK_PENDING: u64 = 20_000;

    /// The flaw that `seen` suggests, if further looks show the same durable with the same flaw, and at a standstill.
    pub(crate) async fn find_flaw(&self, kind: Kind, reader: &Participant, seen: &Seen) -> Result<Option<Flaw>> {
        let flaw = suspected_flaw(kind, reader, seen);
        let state = |seen: &Seen| {
            let durable = seen.view.durable.clone().unwrap_or_default();
            (durable.created, (flaw == Some(Flaw::Skips)).then_some(durable.deliveries))
        };
        for _ in (0..Self::FURTHER_LOOKS).filter(|_| flaw.is_some_and(|flaw| flaw != Flaw::Missing)) {
            tokio::time::sleep(Self::BETWEEN_LOOKS).await;
            let again = self.see(kind, &kind.subject(reader.as_str(), "*"), Some(reader)).await;
            let again = again.map_err(|fault| fault.into_error(&format!("look at the stream {}", kind.stream())))?;
            if suspected_flaw(kind, reader, &again) != flaw || state(&again) != state(seen) {
                return Ok(None);
            }
        }
        Ok(flaw)
    }

    /// A work queue keeps what was not acked, so a new durable begins where the old one should have been.
    pub(crate) async fn replace_durable(
        &self,
        kind: Kind,
        reader: &Participant,
        flaw: Flaw,
        ack_wait: Duration,
        stream_config: &Value,
    ) -> Result<()> {
        let stream = kind.stream();
        let what = format!("mend the durable {reader} on {stream}, which {flaw}");
        if flaw != Flaw::Missing {
            match self.call(&format!("CONSUMER.DELETE.{stream}.{reader}"), None).await {
                Err(fault) if !fault.is_not_found() => return Err(fault.into_advice(&what, "")),
                _ => tracing::warn!(stream, %reader, "replacing the durable, which {flaw}"),
            }
        }
        let made = match self.create_durable(kind, reader, ack_wait).await {
            Ok(made) => made,
            // Another instance may have been quicker.
            Err(fault) => {
                let found = self.call(&format!("CONSUMER.INFO.{stream}.{reader}"), None).await;
                return found.map(drop).map_err(|_| fault.into_advice(&what, ""));
            }
        };
        if let Some(flaw) = wrong_setting(kind, reader, &made["config"], stream_config) {
            return Err(Error::new(ErrorKind::Broker, format!("cannot {what}: the broker makes one that {flaw}")));
        }
        tracing::info!(stream, %reader, "created the durable");
        Ok(())
    }

    /// The server, the account and the stream can each limit `max_ack_pending`. A refusal ends with the limit.
    async fn create_durable(&self, kind: Kind, reader: &Participant, ack_wait: Duration) -> Result<Value, Fault> {
        let (stream, mut ack_pending) = (kind.stream(), Self::ACK_PENDING);
        loop {
            let config = json!({
                "durable_name": reader,
                "filter_subject": kind.subject(reader.as_str(), "*"),
                "deliver_policy": "all",
                "ack_policy": "explicit",
                "ack_wait": u64::try_from(ack_wait.as_nanos()).unwrap_or(u64::MAX >> 1),
                "max_deliver": -1,
                "max_ack_pending": ack_pending,
            });
            let request = json!({ "stream_name": stream, "config": config });
            match self.call(&format!("CONSUMER.DURABLE.CREATE.{stream}.{reader}"), Some(request)).await {
                Err(fault) if fault.code() == code::ACK_PENDING_OVER_LIMIT && ack_pending > 1 => {
                    ack_pending = crate::api::lower_limit(fault.text(), ack_pending);
                }
                outcome => return outcome,
            }
        }
    }
}
