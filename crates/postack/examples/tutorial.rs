//! The program of `docs/tutorial/rust.md`, which says how to run it. `tests/tutorial` holds the two equal.

use postack::tokio_postgres::{NoTls, connect};
use postack::{Config, Consumer, HandlerError, Message, Posting, Producer, Transaction, Verdict};
use std::env::var;

// The bank's handler. Its writes and its verdict commit in one transaction.
async fn charge(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    let total: i64 = posting.json()?;
    let debited = tx.execute("UPDATE account SET balance = balance - $1 WHERE balance >= $1", &[&total]).await?;
    Ok(if debited == 1 { Verdict::ok("charged") } else { Verdict::rejected("insufficient funds") })
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (shop_url, bank_url, nats_url) = (var("SHOP_URL")?, var("BANK_URL")?, var("NATS_URL")?);
    let bank = Consumer::new(Config::new("bank", &bank_url).nats(&nats_url)).handler(charge).start().await?;
    let shop = Producer::connect(Config::new("shop", &shop_url).nats(&nats_url)).await?;
    let relay = shop.start().await?;

    let (mut client, connection) = connect(&shop_url, NoTls).await?;
    tokio::spawn(connection);

    // The order and its posting commit together, or not at all.
    let tx = client.transaction().await?;
    tx.execute("INSERT INTO orders (total) VALUES (60)", &[]).await?;
    let receipt = shop.post(&tx, Posting::to("bank").json(&60)?).await?;
    tx.commit().await?;

    let verdict = shop.verdict(&receipt).await?;
    println!("{}: {}", verdict.processing(), str::from_utf8(verdict.payload())?);
    tokio::join!(relay.shutdown(), bank.shutdown());
    Ok(())
}
