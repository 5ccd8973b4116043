//! Trace context, from a request to the spans that are exported.

use std::sync::{Arc, Mutex};

use axum::{Router, body::Bytes, routing::post};
use opentelemetry::trace::{TraceContextExt, TracerProvider};
use opentelemetry_sdk::{propagation::TraceContextPropagator, trace::SdkTracerProvider};
use postack_tests::prelude::*;
use tracing::Instrument;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::{layer::SubscriberExt, util::SubscriberInitExt};

use crate::Listening;

const TRACE: u128 = 0x4bf9_2f35_77b3_4da6_a3ce_929d_0e0e_4736;

#[tokio::test]
async fn the_spans_of_both_handlers_join_the_trace_of_the_request() {
    let exports = Arc::new(Mutex::new(Vec::<Bytes>::new()));
    let sink = exports.clone();
    let keep = move |body: Bytes| async move { sink.lock().unwrap().push(body) };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, Router::new().route("/v1/traces", post(keep))).into_future());

    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let start = |party: &Party, arguments: &[&str]| {
        let mut command = party.command(arguments);
        command.args(["--listen", "127.0.0.1:0"]).env_remove("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT");
        command.env("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint).env("OTEL_SERVICE_NAME", format!("the-{}", party.name));
        command.envs([("OTEL_BSP_SCHEDULE_DELAY", "50"), ("NO_PROXY", "127.0.0.1")]);
        Listening::start(command)
    };
    let (producer, _consumer) = tokio::join!(
        start(&shop, &["producer", "--on-result", "exec:true"]),
        start(&bank, &["consumer", "--handler", "echo"])
    );
    producer.round_trip(&format!("traceparent: 00-{TRACE:032x}-00f067aa0ba902b7-01")).await;

    // Protocol Buffers hold strings and ids as they are.
    let holds = |body: &Bytes, part: &[u8]| body.windows(part.len()).any(|window| window == part);
    for (service, span) in [("the-bank", "handle posting"), ("the-shop", "handle result")] {
        let parts = [service.as_bytes(), span.as_bytes(), &TRACE.to_be_bytes()];
        let is_exported = || exports.lock().unwrap().iter().any(|body| parts.iter().all(|part| holds(body, part)));
        eventually(span, async || is_exported()).await;
    }
}

#[tokio::test]
async fn the_library_puts_the_current_span_into_a_posting_that_names_none() {
    opentelemetry::global::set_text_map_propagator(TraceContextPropagator::new());
    let shop = World::new().await.party("shop").await;
    let (producer, tracer) = (shop.producer().await, SdkTracerProvider::builder().build().tracer("shop"));
    let _tracing =
        tracing_subscriber::registry().with(tracing_opentelemetry::layer().with_tracer(tracer)).set_default();
    let span = tracing::info_span!("checkout");
    let trace = span.context().span().span_context().trace_id();

    let postings = [Posting::to("bank").id("a"), Posting::to("bank").id("b").metadata("traceparent", "00-given")];
    producer.send_many(postings).instrument(span).await.unwrap();

    let carried = "SELECT split_part(metadata ->> 'traceparent', '-', 2) FROM postack.outbox ORDER BY id";
    assert_eq!(shop.rows(carried).await, [trace.to_string().as_str(), "given"]);
}
