//! A bank starts a transfer, and answers the shop when its payment network calls back.
//!
//! ```sh
//! scripts/setup servers
//! cargo run -p postack --example callback
//! ```

use std::time::{Duration, SystemTime};

use postack::{
    Admin, Config, Consumer, HandlerError, Message, Posting, Producer, Transaction, Verdict,
    tokio_postgres::{self, Client, NoTls},
};
use postack_testkit::{Nats, Postgres};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

const TRANSFERS: &str = "
    CREATE TABLE transfers (reference serial PRIMARY KEY, producer text, posting text, amount bigint, is_paid boolean)";

#[tokio::main]
async fn main() -> Outcome {
    let (postgres, nats) = (Postgres::start().await?, Nats::start().await?);
    let (shop_url, bank_url) = (postgres.create_database("shop").await?, postgres.create_database("bank").await?);
    let (mut bank_db, connection) = tokio_postgres::connect(&bank_url, NoTls).await?;
    tokio::spawn(connection);
    bank_db.batch_execute(TRANSFERS).await?;

    let bank = Consumer::new(Config::new("bank", bank_url).nats(nats.url())).handler(start_transfer).start().await?;
    let shop = Producer::connect(Config::new("shop", shop_url).nats(nats.url())).await?;
    let relay = shop.start().await?;

    let receipt = shop.send(Posting::to("bank").id("order-17").json(&1200)?).await?;
    let reference = payment_network(&bank_db).await?;
    println!("the bank has started transfer {reference}, and order-17 is still pending");

    on_callback(&mut bank_db, &Admin::from(&bank), reference).await?;
    let verdict = shop.verdict(&receipt).await?;
    println!("the shop has its verdict: {}, {}", verdict.processing(), str::from_utf8(verdict.payload())?);
    tokio::join!(relay.shutdown(), bank.shutdown());
    Ok(())
}

/// The bank's handler. The transfer is recorded exactly once, and the posting stays open for up to a day.
async fn start_transfer(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    let (producer, id, amount) = (posting.producer().as_str(), posting.id().as_str(), posting.json::<i64>()?);
    tx.execute("INSERT INTO transfers (producer, posting, amount) VALUES ($1, $2, $3)", &[&producer, &id, &amount])
        .await?;
    Ok(Verdict::defer_until(SystemTime::now() + Duration::from_secs(86_400)))
}

/// What the bank does when the network calls back, in any process. The payment and the verdict commit together, and a
/// callback that comes twice does no harm.
async fn on_callback(db: &mut Client, bank: &Admin, reference: i32) -> Outcome {
    let tx = db.transaction().await?;
    let pay = "UPDATE transfers SET is_paid = true WHERE reference = $1 RETURNING producer, posting";
    let transfer = tx.query_one(pay, &[&reference]).await?;
    let (producer, id) = (transfer.get::<_, &str>(0).parse()?, transfer.get::<_, &str>(1).parse()?);
    bank.answer_in(&tx, &producer, &id, &Verdict::ok(format!("paid by transfer {reference}"))).await?;
    Ok(tx.commit().await?)
}

/// Stands in for the network: it waits for a transfer, and returns its reference.
async fn payment_network(db: &Client) -> Outcome<i32> {
    for _ in 0..300 {
        if let Some(transfer) = db.query_opt("SELECT reference FROM transfers", &[]).await? {
            return Ok(transfer.get(0));
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Err("no transfer was started in 30 s".into())
}
