//! Exports spans over OTLP/HTTP. The standard `OTEL_*` variables set it up.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use opentelemetry::{Key, trace::TracerProvider};
use opentelemetry_sdk::{
    Resource,
    error::OTelSdkResult,
    propagation::TraceContextPropagator,
    resource::{EnvResourceDetector, ResourceDetector},
    trace::{SdkTracerProvider, SpanData, SpanExporter},
};
use parking_lot::Mutex;
use tracing_subscriber::{Layer, Registry, filter::filter_fn};

/// Sends the last spans when it is dropped.
pub(crate) struct Export(SdkTracerProvider);

/// None unless the variables ask for spans.
pub(crate) fn start() -> Result<Option<(impl Layer<Registry>, Export)>> {
    let has_endpoint = ["OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"]
        .into_iter()
        .any(|name| variable(name).is_some());
    let is_otlp = |name: &str| name.trim().eq_ignore_ascii_case("otlp");
    let is_wanted = variable("OTEL_TRACES_EXPORTER").map_or(has_endpoint, |names| names.split(',').any(is_otlp));
    if !is_wanted || variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        return Ok(None);
    }
    let exporter = opentelemetry_otlp::SpanExporter::builder().with_http().build().context("cannot export spans")?;
    let exporter = Logged { exporter, warned_at: Mutex::default() };
    let in_attributes = || EnvResourceDetector::new().detect().get(&Key::new("service.name"));
    let service = variable("OTEL_SERVICE_NAME").map(Into::into).or_else(in_attributes).unwrap_or("postack".into());
    let resource = Resource::builder().with_service_name(service).build();
    let provider = SdkTracerProvider::builder().with_batch_exporter(exporter).with_resource(resource).build();
    opentelemetry::global::set_text_map_propagator(TraceContextPropagator::new());
    // An instance's own span lasts as long as it does, and would be the root of every trace.
    let handlers = filter_fn(|span| span.is_span() && span.name() == "handler");
    Ok(Some((
        tracing_opentelemetry::layer().with_tracer(provider.tracer("postack")).with_filter(handlers),
        Export(provider),
    )))
}

impl Drop for Export {
    fn drop(&mut self) {
        let _ = self.0.shutdown();
    }
}

/// The specification takes an empty variable for one that is not set.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// Logs an exporter's failures, at most once a minute.
#[derive(Debug)]
struct Logged<E> {
    exporter: E,
    warned_at: Mutex<Option<Instant>>,
}

impl<E: SpanExporter> SpanExporter for Logged<E> {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let count = batch.len();
        self.exporter.export(batch).await.inspect_err(|error| {
            let mut warned_at = self.warned_at.lock();
            if warned_at.is_none_or(|at| at.elapsed() > Duration::from_secs(60)) {
                *warned_at = Some(Instant::now());
                tracing::warn!("cannot export {count} spans: {}", without_urls(&error.to_string()));
            }
        })
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.exporter.shutdown_with_timeout(timeout)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
}

/// The endpoint may hold a secret.
fn without_urls(text: &str) -> String {
    let words: Vec<_> =
        text.split(' ').map(|word| if word.contains("://") { "(the endpoint)" } else { word }).collect();
    postack::internal::text::one_line(&words.join(" "), 300)
}
