//! Requests to JetStream.

use std::time::Instant;

use async_nats::{HeaderMap, StatusCode, client::PublishErrorKind};
use bytes::Bytes;
use postack_model::{Error, ErrorKind, agreement::Note};
use serde::Deserialize;
use serde_json::Value;

use crate::{Broker, link::Connection};

/// JetStream's error codes.
pub(crate) mod code {
    pub(crate) const ACCOUNT_FULL: u32 = 10002;
    pub(crate) const NO_PLACE: u32 = 10005;
    pub(crate) const NO_RESOURCES: u32 = 10023;
    pub(crate) const STORAGE_FULL: u32 = 10047;
    pub(crate) const TOO_LARGE_FOR_STREAM: u32 = 10054;
    pub(crate) const NOT_A_CLUSTER: u32 = 10074;
    pub(crate) const STORE_REFUSED: u32 = 10077;
    pub(crate) const MAX_BYTES_REQUIRED: u32 = 10113;
    pub(crate) const STREAM_OFFLINE: u32 = 10118;
    pub(crate) const DURABLE_OFFLINE: u32 = 10119;
    pub(crate) const NO_TIER: u32 = 10120;
    pub(crate) const ACK_PENDING_OVER_LIMIT: u32 = 10121;
    pub(crate) const MAX_BYTES_OVER_LIMIT: u32 = 10122;
}

/// Why a request got no good answer.
#[derive(Debug)]
pub(crate) enum Fault {
    /// The link is down, nothing listens, or no answer came in time.
    Absent(String),
    /// Our user may not do this.
    Denied(String),
    /// It is larger than the broker takes.
    TooLarge(String),
    /// JetStream answered with an error.
    Refused(ApiError),
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct ApiError {
    pub(crate) code: u32,
    pub(crate) err_code: u32,
    pub(crate) description: String,
}

impl Fault {
    pub(crate) fn garbled(description: &str) -> Self {
        Self::Refused(ApiError { description: description.into(), ..ApiError::default() })
    }

    /// Whether the stream or the durable does not exist.
    pub(crate) fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused(error) if error.code == 404)
    }

    /// Whether a request was denied, as opposed to the inbox for all answers.
    pub(crate) fn is_denied_request(&self) -> bool {
        matches!(self, Self::Denied(why) if why.to_lowercase().contains("for publish"))
    }

    /// Whether it may pass by itself, as during an election or while a stream moves.
    pub(crate) fn is_passing(&self) -> bool {
        match self {
            Self::Absent(_) => true,
            Self::Denied(_) | Self::TooLarge(_) => false,
            Self::Refused(error) => {
                matches!(error.code, 429 | 503)
                    || matches!(error.err_code, code::STREAM_OFFLINE | code::DURABLE_OFFLINE | code::NO_PLACE)
                    || error.description.contains("in progress")
            }
        }
    }

    /// JetStream's code for it, or 0.
    pub(crate) fn code(&self) -> u32 {
        if let Self::Refused(error) = self { error.err_code } else { 0 }
    }

    pub(crate) fn text(&self) -> &str {
        match self {
            Self::Absent(text) | Self::Denied(text) | Self::TooLarge(text) => text,
            Self::Refused(error) => &error.description,
        }
    }

    pub(crate) fn into_error(self, to: &str) -> Error {
        let kind = if self.is_passing() { ErrorKind::Unavailable } else { ErrorKind::Broker };
        Error::new(kind, format!("cannot {to}: {}", self.text()))
    }

    /// The same for what only an administrator may be allowed to do. `flags` are those that `provision` needs.
    pub(crate) fn into_advice(self, to: &str, flags: &str) -> Error {
        match self {
            Self::Denied(_) => self.into_error(&format!("{to}; an administrator must run `postack provision`{flags}")),
            _ => self.into_error(to),
        }
    }
}

impl Broker {
    /// Calls `$JS.API.<endpoint>`, in our domain.
    pub(crate) async fn call(&self, endpoint: &str, request: Option<Value>) -> Result<Value, Fault> {
        let (connection, body) = (self.connection()?, request.map(|request| request.to_string()).unwrap_or_default());
        let answer =
            self.request(&connection, format!("{}.{endpoint}", connection.api_prefix), None, body.into()).await?;
        if endpoint.starts_with("STREAM.INFO.") {
            connection.replies.set_domain(answer["domain"].as_str().unwrap_or_default());
        }
        Ok(answer)
    }

    pub(crate) fn connection(&self) -> Result<std::sync::Arc<Connection>, Fault> {
        self.link.connection().map_err(|error| Fault::Absent(error.to_string()))
    }

    pub(crate) async fn request(
        &self,
        connection: &Connection,
        subject: String,
        note: Option<String>,
        body: Bytes,
    ) -> Result<Value, Fault> {
        let (sent, mut awaited) = (Instant::now(), connection.replies.expect());
        let exchange = async {
            let mut headers = HeaderMap::new();
            note.into_iter().for_each(|note| headers.insert(Note::HEADER, note));
            let (client, reply) = (&connection.client, awaited.subject.clone());
            let published = client.publish_with_reply_and_headers(subject.clone(), reply, headers, body).await;
            published.map_err(|error| match error.kind() {
                PublishErrorKind::MaxPayloadExceeded => Fault::TooLarge(error.to_string()),
                _ => Fault::Absent(error.to_string()),
            })?;
            (&mut awaited.reply).await.map_err(|_| Fault::Absent("the link to the broker is down".into()))
        };
        let answer = tokio::select! {
            answer = exchange => answer?,
            denial = connection.denial(&subject, sent) => return Err(Fault::Denied(denial)),
            () = tokio::time::sleep(self.patience) => {
                return Err(Fault::Absent(format!("no answer from the broker in {:?}", self.patience)));
            }
        };
        if answer.status == Some(StatusCode::NO_RESPONDERS) {
            let causes = match subject.starts_with("$JS.") {
                true => "JetStream is off or starting, or it is in another domain (--nats-domain)",
                false => "JetStream is off, or the stream is missing",
            };
            return Err(Fault::Absent(format!("nothing answers on {subject}: {causes}")));
        }
        let garbled = |error| Fault::garbled(&format!("the answer is not JetStream's: {error}"));
        let answer: Value = serde_json::from_slice(&answer.payload).map_err(garbled)?;
        match answer.get("error") {
            Some(error) => Err(Fault::Refused(ApiError::deserialize(error).map_err(garbled)?)),
            None => Ok(answer),
        }
    }
}

/// What to ask for after `asked` was refused: the number with which the refusal ends, or else half as much.
pub(crate) fn lower_limit(refusal: &str, asked: u64) -> u64 {
    let named = refusal.rsplit(' ').next().and_then(|number| number.parse().ok());
    named.filter(|limit| (1..asked).contains(limit)).unwrap_or(asked / 2).max(1)
}
