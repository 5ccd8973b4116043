//! Posting, waiting for the verdict, withdrawing, and answering later.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    body::Body,
    extract::{Path, Query, State},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use futures_util::StreamExt;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use postack::{Action, Filter, MessageId, Metadata, Participant, Posting, Record, Side, Verdict};
use serde::Deserialize;

use super::{Live, Shared, problem::Problem};
use crate::{
    commands::{act::refusal, answer::answered},
    settings::values::time_ahead,
};

const LONGEST_WAIT: Duration = Duration::from_secs(300);
const UPLOAD_TIME: Duration = Duration::from_secs(30);
const NOT_FOR_PATHS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// A misspelt parameter is refused: a deadline or a key that is silently ignored would do harm.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
    consumer: String,
    #[serde(rename = "type")]
    message_type: Option<String>,
    key: Option<String>,
    not_before: Option<String>,
    expires_at: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Answered {
    producer: Participant,
    id: MessageId,
    ok: bool,
}

pub(super) async fn create(
    State(shared): State<Arc<Shared>>,
    Live(live): Live,
    Query(options): Query<Options>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let mut posting = options.message_type.into_iter().fold(Posting::to(options.consumer), Posting::message_type);
    posting = options.key.into_iter().fold(posting, Posting::key);
    let time = |text: Option<String>| text.as_deref().map(time_ahead).transpose().map_err(Problem::bad);
    posting = time(options.not_before)?.into_iter().fold(posting, Posting::not_before);
    posting = time(options.expires_at)?.into_iter().fold(posting, Posting::expires_at);
    posting = text(&headers, "idempotency-key")?.into_iter().fold(posting, Posting::id);
    posting = metadata(&headers)?.into_iter().fold(posting, |posting, (name, value)| posting.metadata(name, value));

    let receipt = {
        let _turn = shared.uploads.acquire().await;
        live.producer.send(posting.payload(upload(body, live.producer.max_payload()).await?)).await?
    };
    wait(&shared, &headers, live.producer.verdict(&receipt)).await;
    let location = location(receipt.id().as_str());
    Ok(([(header::LOCATION, location)], answer(live.admin.show(&sent(receipt.id())).await?)).into_response())
}

pub(super) async fn read(
    State(shared): State<Arc<Shared>>,
    Live(live): Live,
    Path(id): Path<String>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let id = id.parse()?;
    wait(&shared, &headers, live.producer.verdict_of(&id)).await;
    Ok(Json(live.admin.show(&sent(&id)).await?).into_response())
}

/// Cancels or recalls.
pub(super) async fn withdraw(
    action: Action,
    Live(live): Live,
    Path(id): Path<String>,
) -> Result<Json<Record>, Problem> {
    let posting = sent(&id.parse()?);
    if live.admin.act(action, &posting, "over HTTP").await? == 0
        && let Some(why) = refusal(&live.admin, action, &posting).await?
    {
        return Err(Problem::new(StatusCode::CONFLICT, why));
    }
    Ok(Json(live.admin.show(&posting).await?))
}

pub(super) async fn answer_later(
    State(shared): State<Arc<Shared>>,
    Live(live): Live,
    Query(Answered { producer, id, ok }): Query<Answered>,
    body: Body,
) -> Result<Json<serde_json::Value>, Problem> {
    let _turn = shared.uploads.acquire().await;
    let result = upload(body, live.producer.max_payload()).await?;
    let verdict = if ok { Verdict::ok(result) } else { Verdict::rejected(result) };
    live.admin.answer(&producer, &id, &verdict).await?;
    Ok(Json(answered(&producer, &id, &verdict)))
}

pub(super) fn sent(id: &MessageId) -> Filter {
    Filter::all().side(Side::Outbox).id(id.clone())
}

fn location(id: &str) -> String {
    // As they stand, these two would name a folder.
    let encoded = if matches!(id, "." | "..") { NON_ALPHANUMERIC } else { NOT_FOR_PATHS };
    format!("/v1/postings/{}", utf8_percent_encode(id, encoded))
}

fn answer(record: Record) -> impl IntoResponse {
    (if record.verdict.is_some() { StatusCode::OK } else { StatusCode::ACCEPTED }, Json(record))
}

/// Waits for `verdict` as long as `Prefer: wait=SECONDS` asks. A preference that cannot be read is ignored (RFC 7240).
async fn wait(shared: &Shared, headers: &HeaderMap, verdict: impl Future) {
    let preferences = headers
        .get_all("prefer")
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split([',', ';']));
    let wanted = preferences
        .filter_map(|preference| preference.split_once('='))
        .find(|(name, _)| name.trim().eq_ignore_ascii_case("wait"));
    let time = wanted
        .and_then(|(_, seconds)| Duration::try_from_secs_f64(seconds.trim().trim_matches('"').parse().ok()?).ok());
    if let (Some(time), Ok(_place)) = (time, shared.waits.try_acquire()) {
        shared.stopping.run_until_cancelled(tokio::time::timeout(time.min(LONGEST_WAIT), verdict)).await;
    }
}

async fn upload(body: Body, limit: usize) -> Result<Vec<u8>, Problem> {
    let read = tokio::time::timeout(UPLOAD_TIME, read_body(body, limit)).await;
    read.map_err(|_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body took over 30s to arrive"))?
}

/// A body that is too large is read on for a while, so that its sender hears the answer and not a reset.
async fn read_body(body: Body, limit: usize) -> Result<Vec<u8>, Problem> {
    let (mut chunks, mut payload, mut size) = (body.into_data_stream(), Vec::new(), 0);
    while size <= limit + (8 << 20)
        && let Some(chunk) = chunks.next().await.transpose().map_err(Problem::bad)?
    {
        size += chunk.len();
        payload.extend_from_slice(if size <= limit { &chunk } else { &[] });
    }
    if size > limit {
        return Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the payload is over the limit of {limit} bytes"),
        ));
    }
    Ok(payload)
}

fn metadata(headers: &HeaderMap) -> Result<Metadata, Problem> {
    let given = text(headers, "postack-metadata")?.map(serde_json::from_str).transpose();
    let mut metadata: Metadata = given
        .map_err(|error| Problem::bad(format!("Postack-Metadata is no JSON object of strings: {error}")))?
        .unwrap_or_default();
    for name in ["content-type", "traceparent"] {
        metadata.extend(text(headers, name)?.map(|value| (name.to_owned(), value.to_owned())));
    }
    // This one is a list, which may be spread over several lines.
    let states: Vec<_> = headers.get_all("tracestate").iter().filter_map(|value| value.to_str().ok()).collect();
    metadata.extend((!states.is_empty()).then(|| ("tracestate".to_owned(), states.join(","))));
    Ok(metadata)
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>, Problem> {
    if headers.get_all(name).iter().count() > 1 {
        return Err(Problem::bad(format!("the header {name} is given more than once")));
    }
    let value = headers.get(name).map(|value| str::from_utf8(value.as_bytes())).transpose();
    value.map_err(|_| Problem::bad(format!("the header {name} is not UTF-8")))
}
