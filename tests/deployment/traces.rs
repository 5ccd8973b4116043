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

/// What a consumer exports, and logs, for one posting whose command exits with `code`. The collector answers `status`.
async fn export(variables: &[(&str, &str)], code: &str, status: u16) -> (Vec<u8>, String) {
    let exports = Arc::new(Mutex::new(Vec::<u8>::new()));
    let sink = exports.clone();
    let keep = move |body: Bytes| async move {
        sink.lock().unwrap().extend(body);
        axum::http::StatusCode::from_u16(status).unwrap()
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://user:s3cret@{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, Router::new().route("/v1/traces", post(keep))).into_future());

    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let mut command = bank.command(&["consumer", "--handler", "exec:exit $(cat)", "--max-attempts", "1"]);
    command.envs([("OTEL_EXPORTER_OTLP_ENDPOINT", &*endpoint), ("NO_PROXY", "127.0.0.1")]).envs(variables.to_vec());
    let ((producer, _relay), mut consumer) = (shop.produce().await, postack_testkit::Process::spawn(command).unwrap());
    postack_tests::binary::until_logged(&consumer, "started").await;
    producer.send(Posting::to("bank").payload(code)).await.unwrap();
    bank.until_count("postack.inbox WHERE attempts = 1", 1).await;
    consumer.terminate().await.unwrap();
    (exports.lock().unwrap().clone(), consumer.log())
}

fn has(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

#[tokio::test]
async fn the_standard_variables_are_followed_and_empty_ones_are_not_set() {
    for off in [("OTEL_SDK_DISABLED", "TRUE"), ("OTEL_TRACES_EXPORTER", "none")] {
        assert_eq!(export(&[off], "0", 200).await.0, b"", "{off:?}");
    }
    let empty =
        ["OTEL_SDK_DISABLED", "OTEL_TRACES_EXPORTER", "OTEL_SERVICE_NAME", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"];
    let variables =
        [&empty.map(|name| (name, ""))[..], &[("OTEL_RESOURCE_ATTRIBUTES", "service.name=ledger,zone=north")]];
    let (spans, _) = export(&variables.concat(), "0", 200).await;
    assert!(has(&spans, b"ledger") && has(&spans, b"north"));
}

#[tokio::test]
async fn a_failed_handlers_span_is_marked_and_a_failed_export_is_logged() {
    // A span's status in Protocol Buffers: field 15, of two bytes, which set the code to ERROR.
    const FAILED: &[u8] = &[0x7a, 0x02, 0x18, 0x02];
    assert!(!has(&export(&[], "65", 200).await.0, FAILED));
    let (spans, log) = export(&[], "1", 400).await;
    assert!(has(&spans, FAILED));
    assert!(log.contains("cannot export 1 spans") && !log.contains("s3cret"), "{log}");
}
