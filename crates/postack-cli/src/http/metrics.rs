//! `/metrics`, for Prometheus.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
};
use postack::{Backlog, Counter, Instance, Limited, Overview, Participant, Side, Timestamp};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet, text::encode},
    metrics::{MetricType, counter::ConstCounter, gauge::ConstGauge},
    registry::Registry,
};
use tokio::sync::Mutex;

use super::{Live, Shared, problem::Problem};

/// Peers per side with series of their own. The rest are summed under [`OTHERS`], which is no participant's name.
const PEERS: usize = 50;
const OTHERS: &str = "(other)";
/// Pauses with series of their own, and limits.
const RULES: usize = 100;

const COUNTERS: [(&str, &str, Counter); 8] = [
    ("published", "Postings or results that the broker took from this instance", Counter::Published),
    ("received", "Postings or results that this instance read from the broker", Counter::Received),
    ("replays", "Postings that this instance replayed", Counter::Replays),
    ("failed_attempts", "Handler attempts that failed in this instance", Counter::FailedAttempts),
    ("dead_letters_reported", "Dead letters that this instance logged", Counter::DeadLetters),
    ("issues_raised", "Issues that this instance raised", Counter::Issues),
    ("broker_losses", "Losses of the broker's data that this instance noticed", Counter::BrokerLosses),
    ("errors", "Failed rounds of this instance's loops", Counter::Errors),
];

/// The database's figures, and when to ask for them again.
#[derive(Default)]
pub(super) struct Cache(Arc<Mutex<Option<Cached>>>);

type Cached = (Instant, Option<Arc<Overview>>);

impl Cache {
    /// Counting costs in proportion to the backlog, so it may take a twentieth of the time, and no scrape waits long.
    async fn overview(&self, admin: postack::Admin) -> Option<Arc<Overview>> {
        let deadline = tokio::time::Instant::now() + Duration::from_secs(3);
        // Only the count outlives its scrape, not the wait for it, so that none pile up behind a silent database.
        let mut cached = tokio::time::timeout_at(deadline, self.0.clone().lock_owned()).await.ok()?;
        let refresh = async move {
            if cached.as_ref().is_none_or(|(until, _)| *until <= Instant::now()) {
                let (began, overview) = (Instant::now(), admin.figures().await.ok().map(Arc::new));
                let rest = if overview.is_some() { began.elapsed() * 20 } else { Duration::ZERO };
                *cached = Some((Instant::now() + rest.min(Duration::from_secs(60)), overview));
            }
            cached.as_ref()?.1.clone()
        };
        tokio::time::timeout_at(deadline, tokio::spawn(refresh)).await.ok()?.ok()?
    }
}

pub(super) async fn serve(State(shared): State<Arc<Shared>>, Live(live): Live) -> Result<impl IntoResponse, Problem> {
    let check = tokio::time::timeout(Duration::from_secs(2), live.instance.check());
    let (overview, checked) = tokio::join!(shared.metrics.overview(live.admin.clone()), check);
    let labels = [("participant".into(), live.admin.name().to_string().into())];
    let (mut registry, mut text) = (Registry::with_prefix_and_labels("postack", labels.into_iter()), String::new());
    registry.register_collector(Box::new(Scrape {
        instance: live.instance.clone(),
        ready: matches!(checked, Ok(Ok(()))),
        overview,
    }));
    encode(&mut text, &registry)
        .map_err(|_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "cannot write the metrics"))?;
    Ok(([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}

#[derive(Debug)]
struct Scrape {
    instance: Arc<Instance>,
    ready: bool,
    overview: Option<Arc<Overview>>,
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let stats = self.instance.stats();
        for (name, help, counter) in COUNTERS {
            ConstCounter::new(stats.get(counter)).encode(encoder.encode_descriptor(
                name,
                help,
                None,
                MetricType::Counter,
            )?)?;
        }
        let help = "Log lines that were dropped, because their reader did not keep up";
        let dropped = encoder.encode_descriptor("log_lines_dropped", help, None, MetricType::Counter)?;
        ConstCounter::new(crate::log_queue::dropped()).encode(dropped)?;
        let mut verdicts =
            encoder.encode_descriptor("verdicts", "Verdicts that this instance stored", None, MetricType::Counter)?;
        for (verdict, counter) in [("OK", Counter::Ok), ("REJECTED", Counter::Rejected)] {
            ConstCounter::new(stats.get(counter)).encode(verdicts.encode_family(&[("verdict", verdict)])?)?;
        }

        let (sum, buckets) = postack::internal::round_trips(stats);
        let seconds = |bound: Duration| if bound == Duration::MAX { f64::INFINITY } else { bound.as_secs_f64() };
        let buckets: Vec<_> = buckets.into_iter().map(|(bound, count)| (seconds(bound), count)).collect();
        (encoder.encode_descriptor(
            "round_trip_seconds",
            "From posting, or from not_before, to the stored verdict",
            None,
            MetricType::Histogram,
        )?)
        .encode_histogram::<NoLabelSet>(
            sum.as_secs_f64(),
            buckets.iter().map(|bucket| bucket.1).sum(),
            &buckets,
            None,
        )?;

        let mut gauge = |name, help, value: u64| {
            ConstGauge::new(value).encode(encoder.encode_descriptor(name, help, None, MetricType::Gauge)?)
        };
        gauge("ready", "Whether this instance can work with both servers", self.ready.into())?;
        let Some(overview) = &self.overview else { return Ok(()) };
        gauge("open_issues", "Issues that nobody has resolved", overview.open_issues)?;
        gauge("pauses", "Pauses that are in force", overview.pauses.len() as u64)?;
        gauge("limits", "Limits that are in force", overview.limits.len() as u64)?;
        encode_rules(overview, &mut encoder)?;
        encode_agreements(overview, &mut encoder)?;

        let age = |peer: &Backlog| peer.oldest_pending.map_or(0, |oldest| overview.at.since(oldest).as_secs());
        let sum: fn(u64, u64) -> u64 = u64::saturating_add;
        type Reading<'a> = &'a dyn Fn(&Backlog) -> u64;
        let per_peer: [(_, _, Reading, _); 6] = [
            ("pending", "Postings that are due and have no verdict", &|peer| peer.pending, sum),
            ("scheduled", "Postings whose not_before is still to come", &|peer| peer.scheduled, sum),
            ("deferred", "Pending postings that wait for a later answer", &|peer| peer.deferred, sum),
            ("dead_letters", "Messages that wait for a person", &|peer| peer.dead_letters, sum),
            ("unhandled_results", "Verdicts that wait for the result handler", &|peer| peer.unhandled_results, sum),
            ("oldest_pending_seconds", "How long the oldest pending posting has been due", &age, u64::max),
        ];
        for (name, help, value, join) in per_peer {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for side in [Side::Outbox, Side::Inbox] {
                let peers = || overview.peers.iter().filter(move |peer| peer.side == side);
                let others = peers().skip(PEERS).map(value).reduce(join).map(|value| (OTHERS, value));
                for (peer, value) in peers().take(PEERS).map(|peer| (peer.peer.as_str(), value(peer))).chain(others) {
                    ConstGauge::new(value).encode(family.encode_family(&[("side", side.as_str()), ("peer", peer)])?)?;
                }
            }
        }
        Ok(())
    }
}

fn unix(time: Timestamp) -> f64 {
    time.unix_micros() as f64 / 1e6
}

fn encode_agreements(overview: &Overview, encoder: &mut DescriptorEncoder) -> fmt::Result {
    let help = "Up to what time a consumer is known to hold the same as the outbox";
    let mut family = encoder.encode_descriptor("agreed_until_seconds", help, None, MetricType::Gauge)?;
    let all = || overview.agreements.iter().map(|it| (it.peer.as_str(), it.agreed_until));
    let others = all().skip(PEERS).map(|(_, time)| time).min().map(|time| (OTHERS, time));
    for (peer, time) in all().take(PEERS).chain(others) {
        ConstGauge::new(unix(time)).encode(family.encode_family(&[("peer", peer)])?)?;
    }
    Ok(())
}

fn encode_rules(overview: &Overview, encoder: &mut DescriptorEncoder) -> fmt::Result {
    let labels = |side: Side, peer: &Option<Participant>, message_type: &Option<String>| {
        let (peer, message_type) = (peer.as_ref().map_or("", Participant::as_str), message_type.as_deref());
        [("side", side.as_str()), ("peer", peer), ("type", message_type.unwrap_or_default())]
            .map(|(name, it)| (name, it.to_owned()))
    };
    let mut family =
        encoder.encode_descriptor("paused_since_seconds", "When a pause began", None, MetricType::Gauge)?;
    for pause in overview.pauses.iter().take(RULES) {
        let labels = labels(pause.side, &pause.peer, &pause.message_type);
        ConstGauge::new(unix(pause.since)).encode(family.encode_family(&labels)?)?;
    }
    type Reading<'a> = &'a dyn Fn(&Limited) -> Option<f64>;
    let per_limit: [(_, _, Reading); 3] = [
        ("limited_since_seconds", "When a limit was last changed", &|limit| Some(unix(limit.since))),
        ("limit_at_once", "How many postings a limit allows at once", &|limit| limit.at_once.map(f64::from)),
        ("limit_per_second", "The rate that a limit allows", &|limit| {
            limit.rate.map(|rate| f64::from(rate.count()) / rate.period().as_secs_f64())
        }),
    ];
    for (name, help, value) in per_limit {
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
        for (limit, value) in overview.limits.iter().take(RULES).filter_map(|limit| Some((limit, value(limit)?))) {
            ConstGauge::new(value).encode(family.encode_family(&labels(
                Side::Inbox,
                &limit.peer,
                &limit.message_type,
            ))?)?;
        }
    }
    Ok(())
}
