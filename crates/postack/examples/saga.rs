//! A saga: an order reserves stock, then charges, and releases the stock if the charge is REJECTED.
//!
//! Each step is posted by the result handler of the one before, in the transaction that marks that result as handled.
//! So no step is skipped or taken twice, and the saga needs no state beyond the order's row.
//!
//! `cargo run -p postack --example saga`

use std::{error::Error, time::Duration};

use postack::{
    Config, Consumer, HandlerError, Message, Posting, Producer, Transaction, Verdict,
    tokio_postgres::{self, NoTls},
};
use postack_testkit::{Nats, Postgres, eventually};
use serde::{Deserialize, Serialize};

#[derive(Deserialize, Serialize)]
struct Order {
    id: i64,
    items: i64,
    total: i64,
}

fn step(consumer: &str, name: &str, order: &Order) -> serde_json::Result<Posting> {
    Posting::to(consumer).message_type(name).id(format!("order-{}-{name}", order.id)).json(order)
}

/// The shop's result handler: the whole saga.
async fn advance(tx: &Transaction<'_>, answered: &Message) -> Result<(), HandlerError> {
    let order: Order = answered.json()?;
    let (state, next) = match (answered.message_type(), answered.verdict().is_some_and(Verdict::is_ok)) {
        (Some("reserve"), true) => ("reserved", Some(step("bank", "charge", &order)?)),
        (Some("reserve"), false) => ("out of stock", None),
        (Some("charge"), true) => ("paid", None),
        (Some("charge"), false) => ("releasing", Some(step("warehouse", "release", &order)?)),
        (Some("release"), true) => ("declined", None),
        // This becomes a dead letter, for a person to look at.
        (name, _) => return Err(HandlerError::new(format!("the saga cannot go on after {name:?}"))),
    };
    tx.execute("UPDATE orders SET state = $2 WHERE id = $1", &[&order.id, &state]).await?;
    if let Some(posting) = next {
        tx.post(posting).await?;
    }
    Ok(())
}

async fn reserve(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    let taken =
        tx.execute("UPDATE stock SET items = items - $1 WHERE items >= $1", &[&posting.json::<Order>()?.items]).await?;
    Ok(if taken == 1 { Verdict::ok("reserved") } else { Verdict::rejected("out of stock") })
}

async fn release(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    tx.execute("UPDATE stock SET items = items + $1", &[&posting.json::<Order>()?.items]).await?;
    Ok(Verdict::ok("released"))
}

async fn charge(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    let debited = tx
        .execute("UPDATE account SET funds = funds - $1 WHERE funds >= $1", &[&posting.json::<Order>()?.total])
        .await?;
    Ok(if debited == 1 { Verdict::ok("charged") } else { Verdict::rejected("insufficient funds") })
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let (postgres, nats) = (Postgres::start().await?, Nats::start().await?);
    let participant = async |name, table| {
        let url = postgres.create_database(name).await?;
        let (client, connection) = tokio_postgres::connect(&url, NoTls).await?;
        tokio::spawn(connection);
        client.batch_execute(table).await?;
        Ok::<_, Box<dyn Error>>((Config::new(name, url).nats(nats.url()), client))
    };
    let (shop, mut orders) = participant("shop", "CREATE TABLE orders (id BIGINT PRIMARY KEY, state TEXT)").await?;
    let (warehouse, stock) = participant("warehouse", "CREATE TABLE stock AS SELECT 10::BIGINT AS items").await?;
    let (bank, _) = participant("bank", "CREATE TABLE account AS SELECT 100::BIGINT AS funds").await?;

    let warehouse = Consumer::new(warehouse).route("reserve", reserve).route("release", release).start().await?;
    let bank = Consumer::new(bank).route("charge", charge).start().await?;
    let shop = Producer::connect(shop).await?;
    let relay = shop.start_with(advance).await?;

    for order in [
        Order { id: 1, items: 2, total: 60 },
        Order { id: 2, items: 3, total: 500 },
        Order { id: 3, items: 99, total: 5 },
    ] {
        let tx = orders.transaction().await?;
        tx.execute("INSERT INTO orders VALUES ($1, 'placed')", &[&order.id]).await?;
        shop.post(&tx, step("warehouse", "reserve", &order)?).await?;
        tx.commit().await?;
    }

    let ends = ["paid", "declined", "out of stock"];
    let states = async || orders.query_scalar::<String, _>("SELECT state FROM orders ORDER BY id", &[]).await;
    eventually("every saga has ended", Duration::from_secs(30), async || {
        states().await.is_ok_and(|states| states == ends)
    })
    .await?;
    let left: i64 = stock.query_one_scalar("SELECT items FROM stock", &[]).await?;
    println!("The orders ended {:?}, and {left} of 10 items are left.", states().await?);
    tokio::join!(relay.shutdown(), warehouse.shutdown(), bank.shutdown());
    if left == 8 { Ok(()) } else { Err("only the paid order should have taken stock".into()) }
}
