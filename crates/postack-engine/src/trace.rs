//! W3C trace context, from the span that posts to the spans that handle the posting and its result.
//!
//! The context travels as `traceparent` and `tracestate` in the metadata. Without the `opentelemetry` feature it is
//! still carried, for whoever sets it and reads it.

use postack_model::{Message, Metadata};
use tracing::{Instrument, Span};

/// The span in which a handler runs.
pub(crate) fn handler_span(message: &Message) -> Span {
    let name = if message.verdict().is_some() { "handle result" } else { "handle posting" };
    let span = tracing::info_span!(
        "handler",
        otel.name = name,
        otel.kind = "consumer",
        otel.status_code = tracing::field::Empty,
        producer = %message.producer(),
        id = %message.id(),
        attempt = message.attempt(),
    );
    #[cfg(feature = "opentelemetry")]
    if message.metadata().contains_key("traceparent") {
        use tracing_opentelemetry::OpenTelemetrySpanExt;
        let carrier: std::collections::HashMap<_, _> = message.metadata().clone().into_iter().collect();
        let _ =
            span.set_parent(opentelemetry::global::get_text_map_propagator(|propagator| propagator.extract(&carrier)));
    }
    span
}

/// Only a batch of one has a span.
pub(crate) fn batch_span(messages: &[Message]) -> Span {
    if let [message] = messages { handler_span(message) } else { Span::none() }
}

/// Runs a handler in `span`, which is marked as failed on an error, a panic or a time-out.
pub(crate) async fn traced<T, E>(span: Span, work: impl Future<Output = Result<T, E>>) -> Result<T, E> {
    struct FailedUnlessCleared(Option<Span>);
    impl Drop for FailedUnlessCleared {
        fn drop(&mut self) {
            if let Some(span) = &self.0 {
                span.record("otel.status_code", "ERROR");
            }
        }
    }
    let mut mark = FailedUnlessCleared(Some(span.clone()));
    work.instrument(span).await.inspect(|_| mark.0 = None)
}

/// Puts the current span's context into the metadata, unless that has one, or no room for one.
#[cfg(feature = "opentelemetry")]
pub(crate) fn carry_current(metadata: &mut Metadata) {
    use tracing_opentelemetry::OpenTelemetrySpanExt;
    let mut carrier = std::collections::HashMap::<String, String>::new();
    opentelemetry::global::get_text_map_propagator(|propagator| {
        propagator.inject_context(&Span::current().context(), &mut carrier)
    });
    carrier.retain(|_, value| !value.is_empty());
    let size: usize = metadata.iter().chain(&carrier).map(|(name, value)| name.len() + value.len()).sum();
    if !metadata.contains_key("traceparent") && size <= postack_model::limits::METADATA {
        metadata.extend(carrier);
    }
}

#[cfg(not(feature = "opentelemetry"))]
pub(crate) fn carry_current(_: &mut Metadata) {}
