//! The `http(s)://` handler.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use postack::{HandlerError, Message, Verdict, internal::limits};
use reqwest::{
    Client, StatusCode, Url,
    header::{HeaderMap, HeaderValue},
    redirect::Policy,
};

use super::{deferral, excerpt, facts, input, too_large};

/// Headers hold only ASCII and lose their outer spaces. With `%` encoded too, two ids never give one header.
const NOT_FOR_HEADERS: &AsciiSet = &CONTROLS.add(b'%').add(b' ');

const LONGEST_ASKED_WAIT: Duration = Duration::from_secs(3600);

pub(crate) struct Endpoint {
    client: Client,
    url: Url,
    secrets: Vec<String>,
}

impl Endpoint {
    pub(super) fn new(url: &str) -> Result<Self> {
        let url: Url = url.parse().context("the handler's URL is not valid")?;
        // A redirect could turn the POST into a GET, whose 200 would pass for OK.
        let mut client = Client::builder().redirect(Policy::none()).connect_timeout(Duration::from_secs(10)).no_proxy();
        if url.scheme() == "http" {
            // Plain HTTP must work on a machine that has no certificates at all.
            client = client.tls_certs_only([]);
        }
        let client = client.user_agent(concat!("postack/", env!("CARGO_PKG_VERSION"))).build()?;
        Ok(Self { client, secrets: secrets(&url), url })
    }

    /// An error page often quotes the URL that was asked for, and it ends up in `last_error` and the log.
    fn without_secrets(&self, page: &[u8]) -> Vec<u8> {
        let page = String::from_utf8_lossy(page).into_owned();
        self.secrets.iter().fold(page, |page, secret| page.replace(secret, "***")).into_bytes()
    }

    pub(super) async fn call(&self, message: &Message) -> Result<Verdict, HandlerError> {
        let mut request = self.client.post(self.url.clone()).body(input(message).to_vec());
        for (name, text) in facts(message) {
            let encoded = || utf8_percent_encode(&text, NOT_FOR_HEADERS).to_string();
            request = match name.as_str() {
                "idempotency_key" => request.header("idempotency-key", encoded()),
                "metadata" => request.header("postack-metadata", ascii_json(&text)),
                _ => request.header(format!("postack-{}", name.replace('_', "-")), encoded()),
            };
        }
        let given = |name| {
            message
                .metadata()
                .get(name)
                .filter(|text| text.is_ascii())
                .and_then(|text| HeaderValue::from_str(text).ok())
        };
        for name in ["traceparent", "tracestate"] {
            request = given(name).into_iter().fold(request, |request, value| request.header(name, value));
        }
        // The metadata's content type is the request's, and says nothing of the answer.
        let content_type = given("content-type").filter(|_| message.verdict().is_none()).unwrap_or_else(|| {
            let is_json = serde_json::from_slice::<serde::de::IgnoredAny>(input(message)).is_ok();
            HeaderValue::from_static(if is_json { "application/json" } else { "application/octet-stream" })
        });

        let mut response =
            request.header("content-type", content_type).send().await.map_err(reqwest::Error::without_url)?;
        let (status, mut body) = (response.status(), Vec::new());
        if let Some(until) = response.headers().get("postack-defer")
            && status.is_success()
            && message.verdict().is_none()
            && !until.as_bytes().eq_ignore_ascii_case(b"false")
        {
            return Ok(deferral(&String::from_utf8_lossy(until.as_bytes())));
        }
        let is_verdict = status.is_success() || status == StatusCode::UNPROCESSABLE_ENTITY;
        while body.len() <= limits::PAYLOAD
            && let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)?
        {
            body.extend_from_slice(&chunk);
        }
        if !is_verdict || (message.verdict().is_some() && !status.is_success()) {
            body = self.without_secrets(&body);
        }
        match status {
            _ if !is_verdict => {
                let error = HandlerError::new(format!("the URL answered {status}: {}", excerpt(&body)));
                Err(asked_wait(status, response.headers()).into_iter().fold(error, HandlerError::retry_after))
            }
            _ if body.len() > limits::PAYLOAD => Err(too_large()),
            StatusCode::UNPROCESSABLE_ENTITY => Ok(Verdict::rejected(body)),
            _ => Ok(Verdict::ok(body)),
        }
    }
}

/// What `Retry-After` asks for. A date is taken against the answer's own `Date`, so the two clocks need not agree.
fn asked_wait(status: StatusCode, headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok().map(str::trim);
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let asked = text("retry-after").filter(|asked| !asked.is_empty() && matches!(status.as_u16(), 429 | 503))?;
    let wait = match asked.bytes().all(|byte| byte.is_ascii_digit()) {
        true => asked.parse().map_or(Duration::MAX, Duration::from_secs),
        false => date("retry-after")?.duration_since(date("date").unwrap_or_else(SystemTime::now)).ok()?,
    };
    Some(wait.min(LONGEST_ASKED_WAIT))
}

/// What could be secret in a URL, as written and decoded, longest first: the password, the query, and every other part
/// after the scheme and host that has 8 bytes or more. Hiding shorter ones would garble the text around them.
fn secrets(url: &Url) -> Vec<String> {
    let parts = [url.username(), url.path(), url.query().unwrap_or_default()];
    let parts = parts.into_iter().flat_map(|part| part.split(['/', '&', '='])).filter(|part| part.len() >= 8);
    let mut secrets: Vec<_> = (parts.chain(url.password()).chain(url.query()).filter(|part| !part.is_empty()))
        .flat_map(|part| [part.to_owned(), percent_decode_str(part).decode_utf8_lossy().into_owned()])
        .collect();
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    secrets
}

/// The same JSON, with everything but printable ASCII as `\u` escapes.
fn ascii_json(json: &str) -> String {
    let spell = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ b' '..=b'~') => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    json.encode_utf16().map(spell).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_counts_on_429_and_503_as_seconds_or_a_date_up_to_an_hour() {
        let seconds = |status, asked| {
            let headers = [("retry-after", asked), ("date", "Tue, 01 Dec 2026 10:00:00 GMT")];
            let headers = headers.map(|(name, value)| (name.parse().unwrap(), HeaderValue::from_static(value)));
            asked_wait(StatusCode::from_u16(status).unwrap(), &HeaderMap::from_iter(headers)).map(|it| it.as_secs())
        };
        assert_eq!([429, 503, 500].map(|status| seconds(status, "8")), [Some(8), Some(8), None]);
        assert_eq!(seconds(429, "Tue, 01 Dec 2026 10:01:30 GMT"), Some(90));
        assert_eq!(["3601", "99999999999999999999999"].map(|asked| seconds(503, asked)), [Some(3600); 2]);
        assert_eq!(["", "-1", "soon", "Tue, 01 Dec 2026 09:00:00 GMT"].map(|asked| seconds(429, asked)), [None; 4]);
    }
}
