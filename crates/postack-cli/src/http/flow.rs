//! Pauses and limits.

use axum::{
    Json,
    extract::{FromRequestParts, Query},
    http::{header, request::Parts},
};
use postack::{Limit, Limited, Paused, Scope};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Live, problem::Problem};
use crate::commands::{
    flow::{Narrowing, limit_of, pauses_after},
    selection,
};

/// A misspelt parameter is refused: ignored, it would widen the scope.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Named {
    side: Option<String>,
    peer: Option<String>,
    #[serde(rename = "type")]
    message_type: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NewLimit {
    peer: Option<String>,
    #[serde(rename = "type")]
    message_type: Option<String>,
    at_once: Option<String>,
    rate: Option<String>,
}

/// Refuses a body, for the same reason.
pub(super) struct NoBody;

impl<S: Sync> FromRequestParts<S> for NoBody {
    type Rejection = Problem;

    async fn from_request_parts(Parts { headers, .. }: &mut Parts, _: &S) -> Result<Self, Problem> {
        let has_length = headers.get(header::CONTENT_LENGTH).is_some_and(|length| length != "0");
        match has_length || headers.contains_key(header::TRANSFER_ENCODING) {
            true => Err(Problem::bad("this takes no body: give its parameters in the query")),
            false => Ok(Self),
        }
    }
}

impl Named {
    fn scope(self) -> Result<Scope, Problem> {
        let side = self.side.as_deref().map(selection::side).transpose();
        let (peer, message_type) = (self.peer.as_deref().map(str::parse).transpose()?, self.message_type);
        Ok(Narrowing { peer, message_type }.scope(side.map_err(|why| Problem::bad(format!("side: {why}")))?))
    }
}

pub(super) async fn pauses(Live(live): Live, Query(named): Query<Named>) -> Result<Json<Vec<Paused>>, Problem> {
    Ok(Json(live.admin.pauses(&named.scope()?).await?))
}

pub(super) async fn pause(Live(live): Live, _: NoBody, Query(named): Query<Named>) -> Result<Json<Value>, Problem> {
    let scope = named.scope()?;
    Ok(Json(pauses_after(live.admin.pause(&scope).await?, &live.admin.pauses(&scope).await?)))
}

pub(super) async fn resume(Live(live): Live, _: NoBody, Query(named): Query<Named>) -> Result<Json<Value>, Problem> {
    let scope = named.scope()?;
    Ok(Json(pauses_after(live.admin.resume(&scope).await?, &live.admin.pauses(&scope).await?)))
}

pub(super) async fn limits(Live(live): Live, Query(named): Query<Named>) -> Result<Json<Vec<Limited>>, Problem> {
    Ok(Json(live.admin.limits(&named.scope()?).await?))
}

pub(super) async fn set_limit(
    Live(live): Live,
    _: NoBody,
    Query(new): Query<NewLimit>,
) -> Result<Json<Vec<Limited>>, Problem> {
    let scope = Named { side: None, peer: new.peer, message_type: new.message_type }.scope()?;
    let at_once = new.at_once.as_deref().map(Limit::parse_at_once).transpose()?;
    live.admin.set_limit(&scope, limit_of(at_once, new.rate.as_deref().map(str::parse).transpose()?)).await?;
    Ok(Json(live.admin.limits(&scope).await?))
}

pub(super) async fn clear_limit(
    Live(live): Live,
    _: NoBody,
    Query(named): Query<Named>,
) -> Result<Json<Value>, Problem> {
    let scope = named.scope()?;
    let count = u8::from(live.admin.clear_limit(&scope).await?);
    Ok(Json(json!({ "count": count, "limits": live.admin.limits(&scope).await? })))
}
