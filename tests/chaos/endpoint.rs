//! The web application behind a URL handler. It is called at least once, and acts once per idempotency key.

use std::time::Duration;

use anyhow::Result;
use axum::{
    Router,
    extract::State,
    http::{HeaderMap, StatusCode},
    routing::post,
};
use deadpool_postgres::{Manager, Object, Pool};
use postack::tokio_postgres::{NoTls, error::SqlState};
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
async fn receive(State(pool): State<Pool>, headers: HeaderMap, payload: String) -> (StatusCode, String) {
    const CALL: &str = "SELECT ok, result::TEXT FROM receive_once($1, $2, $3, $4::TEXT::JSONB, $5, $6)";
    let [once, producer, id, key, kind] =
        ["idempotency-key", "postack-producer", "postack-id", "postack-key", "postack-type"]
            .map(|name| headers.get(name).and_then(|value| value.to_str().ok()));
    loop {
        if let Ok(client) = pool.get().await {
            match client.query_one(CALL, &[&once, &producer, &id, &payload, &key, &kind]).await {
                Ok(row) if row.get(0) => return (StatusCode::OK, row.get(1)),
                Ok(row) => return (StatusCode::UNPROCESSABLE_ENTITY, row.get(1)),
                Err(error) if error.code() == Some(&SqlState::RAISE_EXCEPTION) => {
                    return (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:?}"));
                }
                Err(_) => drop(Object::take(client)),
            }
        }
        sleep(Duration::from_millis(100)).await;
    }
}
