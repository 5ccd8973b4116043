//! Exports spans over OTLP/HTTP. The standard `OTEL_*` variables set it up.

use anyhow::{Context, Result};
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::{Resource, propagation::TraceContextPropagator, trace::SdkTracerProvider};
use tracing_subscriber::{Layer, Registry, filter::filter_fn};

/// Sends the last spans when it is dropped.
pub(crate) struct Export(SdkTracerProvider);

/// None unless an endpoint is set.
pub(crate) fn start() -> Result<Option<(impl Layer<Registry>, Export)>> {
    if ["OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"]
        .iter()
        .all(|name| std::env::var_os(name).is_none())
    {
        return Ok(None);
    }
    let exporter = opentelemetry_otlp::SpanExporter::builder().with_http().build().context("cannot export spans")?;
    let service = std::env::var("OTEL_SERVICE_NAME").unwrap_or_else(|_| "postack".into());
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
