//! Seeing and mending, for the console and for scripts.

use std::time::Duration;

use axum::{
    Json,
    extract::{Path, Query},
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use postack::{Action, Activity, ErrorKind, Failure, Filter, Issue, Overview, Participant, Side};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Live, flow::NoBody, problem::Problem};
use crate::{
    commands::{
        act::is_for_outbox,
        issues,
        list::listed,
        reconcile::{self, ReconcileCommand},
        selection::{self, Place, Selection},
    },
    settings::values,
};

/// The flags of `postack list` and of the commands that act. A misspelt one is refused: ignored, it would widen an
/// action.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Choice {
    id: Option<String>,
    id_prefix: Option<String>,
    failure: Option<String>,
    counted: Option<u64>,
    side: Option<String>,
    peer: Option<String>,
    status: Option<String>,
    #[serde(rename = "type")]
    message_type: Option<String>,
    key: Option<String>,
    older_than: Option<String>,
    since: Option<String>,
    after: Option<String>,
    limit: Option<usize>,
    #[serde(default)]
    all: bool,
    #[serde(default)]
    dry_run: bool,
    #[serde(default)]
    force: bool,
    #[serde(default)]
    remember: bool,
    note: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Stretches {
    seconds: Option<u64>,
    count: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct IssuePage {
    #[serde(default)]
    all: bool,
    before: Option<u64>,
    limit: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Note {
    note: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Range {
    peer: Option<Participant>,
    since: Option<String>,
    #[serde(default)]
    repair: bool,
}

const PAGE: usize = 50;
const NO_NOTE: &str = "over HTTP";

impl Choice {
    /// The filter, and whether it is narrow enough to act on.
    fn filter(&self) -> Result<(Filter, bool), Problem> {
        fn read<T, E: ToString>(
            name: &str,
            text: &Option<String>,
            parse: impl Fn(&str) -> Result<T, E>,
        ) -> Result<Option<T>, Problem> {
            text.as_deref()
                .map(parse)
                .transpose()
                .map_err(|error| Problem::bad(format!("{name}: {}", error.to_string())))
        }
        let selection = Selection {
            place: Place {
                side: read("side", &self.side, selection::side)?,
                peer: read("peer", &self.peer, str::parse)?,
            },
            status: read("status", &self.status, selection::status)?,
            message_type: self.message_type.clone(),
            key: self.key.clone(),
            older_than: read("older_than", &self.older_than, values::duration)?,
            since: read("since", &self.since, values::time_ago)?,
        };
        let filter = read("id", &self.id, str::parse)?.into_iter().fold(selection.filter(), Filter::id);
        let filter = read("after", &self.after, str::parse)?.into_iter().fold(filter, Filter::after);
        let filter = self.failure.iter().fold(self.id_prefix.iter().fold(filter, Filter::id_prefix), Filter::failure);
        let is_named = [&self.id, &self.id_prefix, &self.failure].into_iter().flatten().any(|text| !text.is_empty());
        Ok((self.counted.into_iter().fold(filter, Filter::counted), selection.is_given() || is_named))
    }
}

pub(super) async fn status(Live(live): Live) -> Result<Json<Overview>, Problem> {
    Ok(Json(live.admin.overview().await?))
}

pub(super) async fn activity(Live(live): Live, Query(asked): Query<Stretches>) -> Result<Json<Vec<Activity>>, Problem> {
    Ok(Json(live.admin.activity(Duration::from_secs(asked.seconds.unwrap_or(2)), asked.count.unwrap_or(60)).await?))
}

pub(super) async fn list(Live(live): Live, Query(choice): Query<Choice>) -> Result<Response, Problem> {
    Ok(Json(listed(&live.admin.list(&choice.filter()?.0, choice.limit.unwrap_or(PAGE)).await?)).into_response())
}

/// The bytes are always base64 here: a browser that parsed them as JSON would round large numbers.
pub(super) async fn show(Live(live): Live, Query(choice): Query<Choice>) -> Result<Json<Value>, Problem> {
    choice.id.as_ref().ok_or_else(|| Problem::bad("id is needed"))?;
    let mut record = live.admin.show(&choice.filter()?.0).await?;
    let (payload, verdict) =
        (std::mem::take(&mut record.payload), record.verdict.take_if(|verdict| !verdict.is_pruned()));
    let mut message = json!(record);
    message["payload_base64"] = BASE64_STANDARD.encode(payload).into();
    if let Some(verdict) = verdict {
        message["result_base64"] = BASE64_STANDARD.encode(verdict.payload()).into();
    }
    Ok(Json(message))
}

pub(super) async fn act(
    action: Action,
    Live(live): Live,
    Query(choice): Query<Choice>,
) -> Result<Json<Value>, Problem> {
    let action = match (action, choice.force) {
        (Action::Reject, true) => Action::ForceReject,
        (_, true) => return Err(Problem::bad("only reject takes force")),
        (action, false) => action,
    };
    let filter = match choice.filter()? {
        _ if choice.limit.is_some() => return Err(Problem::bad("an action takes no limit: narrow the filter")),
        (_, false) if !choice.all => return Err(Problem::bad("name the messages: give an id, a filter, or all=true")),
        (filter, _) if choice.side.is_none() && is_for_outbox(action) => filter.side(Side::Outbox),
        (filter, _) => filter,
    };
    if choice.id.is_some()
        && let Err(error) = live.admin.show(&filter).await
        && error.kind() != ErrorKind::NotFound
    {
        return Err(error.into());
    }
    let count = match (choice.dry_run, choice.remember) {
        (true, true) => {
            let counted = live.admin.count_and_remember(action, &filter).await?;
            return Ok(Json(json!({ "count": counted.count, "dry_run": true, "counted": counted.number })));
        }
        (true, false) => live.admin.count(action, &filter).await?,
        (false, true) => return Err(Problem::bad("remember needs dry_run=true")),
        (false, false) => live.admin.act(action, &filter, choice.note.as_deref().unwrap_or(NO_NOTE)).await?,
    };
    Ok(Json(json!({ "count": count, "dry_run": choice.dry_run })))
}

pub(super) async fn failures(Live(live): Live) -> Result<Json<Vec<Failure>>, Problem> {
    Ok(Json(live.admin.failures().await?))
}

pub(super) async fn reconcile(Live(live): Live, _: NoBody, Query(range): Query<Range>) -> Result<Json<Value>, Problem> {
    let since = range
        .since
        .as_deref()
        .map(values::time_ago)
        .transpose()
        .map_err(|why| Problem::bad(format!("since: {why}")))?;
    let what = ReconcileCommand { peer: range.peer, since, repair: range.repair }.what();
    Ok(Json(reconcile::document(&live.admin.reconcile(&what).await?)))
}

pub(super) async fn issues(Live(live): Live, Query(page): Query<IssuePage>) -> Result<Json<Vec<Issue>>, Problem> {
    Ok(Json(live.admin.issues(&issues::filter(page.all, page.before), page.limit.unwrap_or(PAGE)).await?))
}

pub(super) async fn issue(Live(live): Live, Path(id): Path<u64>) -> Result<Json<Value>, Problem> {
    Ok(with_body(live.admin.issue(id).await?))
}

pub(super) async fn resolve(
    Live(live): Live,
    Path(id): Path<u64>,
    Query(Note { note }): Query<Note>,
) -> Result<Json<Value>, Problem> {
    Ok(with_body(live.admin.resolve(id, note.as_deref().unwrap_or(NO_NOTE)).await?))
}

fn with_body(mut issue: Issue) -> Json<Value> {
    let body = BASE64_STANDARD.encode(std::mem::take(&mut issue.body));
    let mut issue = json!(issue);
    issue["body_base64"] = body.into();
    Json(issue)
}
