//! The web application behind a URL handler. It is called at least once, and acts once per idempotency key.

use std::time::Duration;

use anyhow::Result;
use axum::{
    Router,
    extract::State,
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
    routing::post,
};
use deadpool_postgres::{Manager, Object, Pool};
use postack::tokio_postgres::{NoTls, Row, error::SqlState};
use tokio::{net::TcpListener, task::JoinHandle, time::sleep};

pub struct Endpoint {
    pub url: String,
    task: JoinHandle<std::io::Result<()>>,
}

impl Endpoint {
    pub async fn start(database_url: &str) -> Result<Self> {
        let pool = Pool::builder(Manager::new(database_url.parse()?, NoTls)).max_size(6).build()?;
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("http://{}/", listener.local_addr()?);
        let routes = Router::new().route("/", post(receive)).with_state(pool);
        Ok(Self { url, task: tokio::spawn(axum::serve(listener, routes).into_future()) })
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// It waits out its database's trouble, because postack rightly counts a 5xx against the posting.
async fn receive(State(pool): State<Pool>, headers: HeaderMap, payload: String) -> Response {
    const CALL: &str = "SELECT ok, result::TEXT, CASE WHEN defer_until = 'infinity' THEN 'true'
            ELSE greatest(1, ceil(extract(epoch FROM defer_until - now()) * 1000)) || 'ms' END
        FROM receive_once($1, $2, $3, $4::TEXT::JSONB, $5, $6)";
    let [once, producer, id, key, kind] =
        ["idempotency-key", "postack-producer", "postack-id", "postack-key", "postack-type"]
            .map(|name| headers.get(name).and_then(|value| value.to_str().ok()));
    loop {
        if let Ok(client) = pool.get().await {
            let call = async {
                client.execute("INSERT INTO visits VALUES ($1, $2)", &[&producer, &id]).await?;
                client.query_one(CALL, &[&once, &producer, &id, &payload, &key, &kind]).await
            };
            match call.await {
                Ok(row) => return respond(&row),
                Err(error) if error.code() == Some(&SqlState::RAISE_EXCEPTION) => {
                    return (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:?}")).into_response();
                }
                Err(_) => drop(Object::take(client)),
            }
        }
        sleep(Duration::from_millis(100)).await;
    }
}

fn respond(row: &Row) -> Response {
    match row.get(0) {
        Some(true) => (StatusCode::OK, row.get::<_, String>(1)).into_response(),
        Some(false) => (StatusCode::UNPROCESSABLE_ENTITY, row.get::<_, String>(1)).into_response(),
        None => (StatusCode::ACCEPTED, [("postack-defer", row.get::<_, String>(2))]).into_response(),
    }
}
