//! A web application for the `http://` handler to call.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::State,
    http::{HeaderMap, StatusCode, Uri},
    response::{IntoResponse, Redirect, Response},
};
use tokio::{net::TcpListener, sync::watch};

#[derive(Clone, Default)]
pub struct Endpoint {
    /// `127.0.0.1:PORT`.
    pub address: String,
    calls: Arc<Mutex<Vec<Call>>>,
    open: watch::Sender<bool>,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub uri: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Endpoint {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = Self { address: listener.local_addr().unwrap().to_string(), ..Self::default() };
        tokio::spawn(axum::serve(listener, Router::new().fallback(answer).with_state(endpoint.clone())).into_future());
        endpoint
    }

    pub fn url(&self) -> String {
        format!("http://{}/hook", self.address)
    }

    pub fn calls(&self) -> Vec<Call> {
        self.calls.lock().unwrap().clone()
    }

    /// The calls with this `Idempotency-Key`.
    pub fn calls_for(&self, key: &str) -> Vec<Call> {
        self.calls().into_iter().filter(|call| call.header("idempotency-key") == key).collect()
    }

    /// Lets the calls that were told to `hang` go on.
    pub fn open(&self) {
        self.open.send_replace(true);
    }
}

impl Call {
    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

/// Does as the body says, and otherwise answers with it.
async fn answer(State(endpoint): State<Endpoint>, uri: Uri, headers: HeaderMap, body: Bytes) -> Response {
    let call = Call { uri: uri.to_string(), headers, body: body.clone() };
    endpoint.calls.lock().unwrap().push(call.clone());
    let endless =
        || Body::from_stream(futures_util::stream::repeat(Ok::<_, Infallible>(Bytes::from(vec![b'x'; 65536]))));
    match &body[..] {
        b"201" => (StatusCode::CREATED, "made").into_response(),
        b"202" => StatusCode::ACCEPTED.into_response(),
        b"defer" => (StatusCode::ACCEPTED, [("postack-defer", "2h")]).into_response(),
        b"204" => StatusCode::NO_CONTENT.into_response(),
        b"400" => StatusCode::BAD_REQUEST.into_response(),
        b"422" => (StatusCode::UNPROCESSABLE_ENTITY, "no funds").into_response(),
        b"500" => (StatusCode::INTERNAL_SERVER_ERROR, "out of\nink\0").into_response(),
        b"flaky" if call.header("postack-attempt") == "1" => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        b"redirect" => Redirect::to("/elsewhere").into_response(),
        b"quote 404" => (StatusCode::NOT_FOUND, format!("Cannot POST {uri}")).into_response(),
        b"quote 422" => (StatusCode::UNPROCESSABLE_ENTITY, format!("Cannot POST {uri}")).into_response(),
        b"endless" => endless().into_response(),
        b"endless 500" => (StatusCode::INTERNAL_SERVER_ERROR, endless()).into_response(),
        b"stall" => Body::from_stream(futures_util::stream::pending::<Result<Bytes, Infallible>>()).into_response(),
        b"hang" => {
            endpoint.open.subscribe().wait_for(|open| *open).await.unwrap();
            body.into_response()
        }
        _ => body.into_response(),
    }
}
