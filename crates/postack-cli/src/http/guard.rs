//! Who may ask, and what every answer carries.

use std::{net::IpAddr, sync::Arc};

use axum::{
    Json,
    extract::{Request, State},
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{Shared, problem::Problem};

pub(super) async fn check(State(shared): State<Arc<Shared>>, request: Request, next: Next) -> Response {
    let is_health = matches!(request.uri().path(), "/healthz" | "/readyz");
    let allowed = allowed(&shared, request.headers());
    let mut response = if let Some(why) = foreign(&request, shared.token.is_some()) {
        Problem::new(StatusCode::FORBIDDEN, why).into_response()
    } else if allowed == Some(Allowed::Reading) && !matches!(*request.method(), Method::GET | Method::HEAD) {
        Problem::new(StatusCode::FORBIDDEN, "this token may only read").into_response()
    } else if is_health || allowed.is_some() {
        as_problem(next.run(request).await).await
    } else if request.uri().path() == "/"
        && text(request.headers(), "accept").is_some_and(|types| types.contains("text/html"))
    {
        // A browser cannot send a token with a link. The page holds no data, and asks for one.
        (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], super::console::page()).into_response()
    } else {
        let refusal = Problem::new(StatusCode::UNAUTHORIZED, "send the token as Authorization: Bearer TOKEN");
        ([(header::WWW_AUTHENTICATE, "Bearer")], refusal).into_response()
    };
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; frame-ancestors 'none'"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
        (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Allowed {
    Reading,
    Everything,
}

/// Tells the console whether to offer its actions.
pub(super) async fn access(State(shared): State<Arc<Shared>>, headers: HeaderMap) -> Json<Value> {
    Json(json!({ "read_only": allowed(&shared, &headers) == Some(Allowed::Reading) }))
}

/// Digests are compared, so that the time taken tells nothing about a token.
pub(super) fn allowed(shared: &Shared, headers: &HeaderMap) -> Option<Allowed> {
    let given = text(headers, "authorization").and_then(|value| value.split_once(' '));
    let given = given
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| Sha256::digest(token.trim()));
    let is_given = |token: &String| given == Some(Sha256::digest(token));
    match shared.token.as_ref().is_none_or(is_given) {
        true => Some(Allowed::Everything),
        false => shared.read_token.as_ref().is_some_and(is_given).then_some(Allowed::Reading),
    }
}

/// Why a request seems to come from someone's web page. A page can reach loopback through the user's browser: openly,
/// or under a host name of its own that it has pointed there.
fn foreign(request: &Request, has_token: bool) -> Option<&'static str> {
    let (headers, host) = (request.headers(), text(request.headers(), "host"));
    if !has_token && !host.is_some_and(is_loopback) {
        return Some("without --token, the Host header must be localhost or a loopback address");
    }
    let is_ours = |origin: &str| origin.split_once("://").is_some_and(|(_, authority)| Some(authority) == host);
    let is_link = request.method() == Method::GET && request.uri().path() == "/";
    let allowed = match (text(headers, "sec-fetch-site"), text(headers, "origin")) {
        (Some("cross-site" | "same-site"), _) if !is_link => false,
        // Behind a proxy the Host header may not be the one that the browser used, but the browser knows.
        (Some("same-origin"), _) if has_token => true,
        (_, origin) => origin.is_none_or(is_ours),
    };
    (!allowed).then_some("requests from another site's pages are refused")
}

fn is_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost") || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

/// A header's value. One that is not ASCII is there all the same, and matches nothing.
fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

/// Rewrites the framework's own refusals, such as for a bad query or method, as problem documents.
async fn as_problem(response: Response) -> Response {
    if !response.status().is_client_error()
        || text(response.headers(), "content-type") == Some(super::problem::CONTENT_TYPE)
    {
        return response;
    }
    let (parts, body) = response.into_parts();
    let detail = axum::body::to_bytes(body, 4096).await.ok().filter(|text| !text.is_empty());
    let detail = detail.map_or("see /openapi.json".into(), |text| String::from_utf8_lossy(&text).into_owned());
    let mut problem = Problem::new(parts.status, detail).into_response();
    problem.headers_mut().extend(parts.headers.get(header::ALLOW).map(|methods| (header::ALLOW, methods.clone())));
    problem
}
