//! Requests to JetStream.

use std::time::Instant;

use async_nats::RequestErrorKind;
use bytes::Bytes;
use postack_model::{Error, ErrorKind};
use serde::Deserialize;
use serde_json::Value;

use crate::Broker;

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
    /// Whether the stream or the durable does not exist.
    pub(crate) fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused(error) if error.code == 404)
    }

    pub(crate) fn text(&self) -> &str {
        match self {
            Self::Absent(text) | Self::Denied(text) | Self::TooLarge(text) => text,
            Self::Refused(error) => &error.description,
        }
    }

    pub(crate) fn into_error(self, to: &str) -> Error {
        let absent = matches!(self, Self::Absent(_) | Self::Refused(ApiError { code: 503, .. }));
        Error::new(
            if absent { ErrorKind::Unavailable } else { ErrorKind::Broker },
            format!("cannot {to}: {}", self.text()),
        )
    }
}

impl Broker {
    /// Calls `$JS.API.<endpoint>`.
    pub(crate) async fn call(&self, endpoint: &str, request: Option<Value>) -> Result<Value, Fault> {
        let body = request.map(|request| request.to_string()).unwrap_or_default();
        self.request(format!("$JS.API.{endpoint}"), body.into()).await
    }

    pub(crate) async fn request(&self, subject: String, body: Bytes) -> Result<Value, Fault> {
        self.check_link().map_err(|error| Fault::Absent(error.to_string()))?;
        let sent = Instant::now();
        let answer = tokio::select! {
            answer = self.client.request(subject.clone(), body) => answer,
            denial = self.denial(&subject, sent) => return Err(Fault::Denied(denial)),
            () = tokio::time::sleep(self.patience) => {
                return Err(Fault::Absent(format!("no answer from the broker in {:?}", self.patience)));
            }
        };
        let answer = answer.map_err(|error| match error.kind() {
            RequestErrorKind::MaxPayloadExceeded => Fault::TooLarge(error.to_string()),
            RequestErrorKind::NoResponders => {
                Fault::Absent(format!("nothing answers on {subject}: JetStream is off, or the stream is missing"))
            }
            _ => Fault::Absent(error.to_string()),
        })?;
        let garbled = |error| {
            Fault::Refused(ApiError {
                description: format!("the answer is not JetStream's: {error}"),
                ..ApiError::default()
            })
        };
        let answer: Value = serde_json::from_slice(&answer.payload).map_err(garbled)?;
        match answer.get("error") {
            Some(error) => Err(Fault::Refused(ApiError::deserialize(error).map_err(garbled)?)),
            None => Ok(answer),
        }
    }

    /// Resolves when the server denies, after `since`, a publish to `subject`; or has
    /// denied us the inbox on which every answer comes.
    pub(crate) async fn denial(&self, subject: &str, since: Instant) -> String {
        let mut denials = self.shared.denials.subscribe();
        loop {
            let quoted = || format!("\"{}\"", subject.to_lowercase());
            let found = denials.borrow_and_update().iter().find_map(|denial| {
                let text = denial.text.to_lowercase();
                let ours = text.contains("for subscription") || (denial.at >= since && text.contains(&quoted()));
                ours.then(|| format!("the broker denied a permission: {}", denial.text))
            });
            match found {
                Some(text) => return text,
                None if denials.changed().await.is_err() => return std::future::pending().await,
                None => {}
            }
        }
    }
}
