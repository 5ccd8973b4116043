//! A shop on axum and sqlx, and the bank that it charges, in one process. It needs the variables that `postack dev` prints.
//!
//!     curl localhost:3000/orders --json '{"amount": 12}'

use std::env::var;

use axum::{Json, Router, extract::State, http::StatusCode, routing::post};
use postack::{Config, Consumer, HandlerError, Posting, Producer, Reply, Request, Typed, sqlx_0_9};
use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, PgPool};

type Error = Box<dyn std::error::Error + Send + Sync>;

#[derive(Serialize, Deserialize)]
struct Charge {
    amount: i64,
}

impl Request for Charge {
    const TYPE: &str = "charge";
    type Answer = i64;
    type Refusal = String;
}

/// The bank's side. The charge and the verdict commit together.
async fn charge(tx: &mut PgConnection, charge: &Typed<Charge>) -> Result<Reply<Charge>, HandlerError> {
    if charge.amount <= 0 {
        return Ok(Reply::Rejected("the amount must be positive".into()));
    }
    sqlx::query("INSERT INTO charges VALUES ($1, $2)")
        .bind(charge.message().id())
        .bind(charge.amount)
        .execute(tx)
        .await?;
    Ok(Reply::Ok(charge.amount))
}

/// The shop's side. The order and its posting commit together.
async fn place_order(pool: &PgPool, shop: &Producer, charge: &Charge) -> postack::Result<Reply<Charge>> {
    let mut tx = pool.begin().await?;
    let receipt = sqlx_0_9::post(shop, &mut tx, Posting::to("bank").request(charge)?).await?;
    sqlx::query("INSERT INTO orders VALUES ($1, $2)").bind(receipt.id()).bind(charge.amount).execute(&mut *tx).await?;
    tx.commit().await?;
    Ok(shop.verdict(&receipt).await?.reply()?)
}

async fn orders(State((pool, shop)): State<(PgPool, Producer)>, Json(charge): Json<Charge>) -> (StatusCode, String) {
    match place_order(&pool, &shop, &charge).await {
        Ok(Reply::Ok(amount)) => (StatusCode::CREATED, format!("charged {amount}\n")),
        Ok(Reply::Rejected(why)) => (StatusCode::PAYMENT_REQUIRED, why + "\n"),
        other => (StatusCode::INTERNAL_SERVER_ERROR, format!("{other:?}\n")),
    }
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let (shop_url, bank_url, nats_url) = (var("SHOP_URL")?, var("BANK_URL")?, var("NATS_URL")?);
    let (shops, banks) = (PgPool::connect(&shop_url).await?, PgPool::connect(&bank_url).await?);
    sqlx::query("CREATE TABLE IF NOT EXISTS orders (id text, amount bigint)").execute(&shops).await?;
    sqlx::query("CREATE TABLE IF NOT EXISTS charges (id text, amount bigint)").execute(&banks).await?;

    let bank = Consumer::new(Config::new("bank", bank_url).nats(&nats_url)).serve(sqlx_0_9::handler(&banks, charge));
    let shop = Producer::connect(Config::new("shop", shop_url).nats(&nats_url)).await?;
    let _instances = (bank.start().await?, shop.start().await?);

    let listener = tokio::net::TcpListener::bind(var("LISTEN").unwrap_or("127.0.0.1:3000".into())).await?;
    println!("{}", listener.local_addr()?);
    Ok(axum::serve(listener, Router::new().route("/orders", post(orders)).with_state((shops, shop))).await?)
}
