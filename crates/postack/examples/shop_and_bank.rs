//! A shop charges its orders at a bank. Each has its own database, on private servers that the example starts.
//!
//! ```sh
//! scripts/setup servers
//! cargo run -p postack --example shop_and_bank
//! ```

use std::time::{Duration, Instant};

use postack::{
    Config, Consumer, HandlerError, Message, Posting, Producer, Transaction, Verdict,
    tokio_postgres::{self, Client, NoTls},
};
use postack_testkit::{Nats, Postgres};
use serde::{Deserialize, Serialize};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

const SHOP_TABLES: &str =
    "CREATE TABLE orders (id text PRIMARY KEY, account text, total bigint, state text DEFAULT 'open', note text)";
const BANK_TABLES: &str = "CREATE TABLE accounts (id text PRIMARY KEY, balance bigint);
                           INSERT INTO accounts VALUES ('blue', 100), ('green', 50)";

const ORDERS: [(&str, &str, i64); 5] = [
    ("order-1", "blue", 60),
    ("order-2", "green", 20),
    ("order-3", "blue", 70),
    ("order-4", "blue", 40),
    ("order-5", "green", 45),
];

#[derive(Serialize, Deserialize)]
struct Charge {
    account: String,
    total: i64,
}

#[tokio::main]
async fn main() -> Outcome {
    let (postgres, nats) = (Postgres::start().await?, Nats::start().await?);
    let (shop_url, bank_url) = (postgres.create_database("shop").await?, postgres.create_database("bank").await?);
    let (mut shop_db, bank_db) = (open(&shop_url, SHOP_TABLES).await?, open(&bank_url, BANK_TABLES).await?);
    let funds_before = funds(&bank_db).await?;

    let bank = Consumer::new(Config::new("bank", bank_url).nats(nats.url())).handler(debit).start().await?;
    let shop = Producer::connect(Config::new("shop", shop_url).nats(nats.url())).await?;
    let relay = shop.start_with(close_order).await?;

    for (id, account, total) in ORDERS {
        place_order(&mut shop_db, &shop, id, Charge { account: account.into(), total }).await?;
    }
    until_no_order_is_open(&shop_db).await?;
    tokio::join!(relay.shutdown(), bank.shutdown());

    let (paid, debited) = (print_orders(&shop_db).await?, funds_before - funds(&bank_db).await?);
    println!("the shop was paid {paid}, and the bank debited {debited}");
    if paid == debited { Ok(()) } else { Err("the books do not balance".into()) }
}

/// The shop: the order and its charge commit together, or not at all.
async fn place_order(db: &mut Client, shop: &Producer, id: &str, charge: Charge) -> Outcome {
    let tx = db.transaction().await?;
    tx.execute("INSERT INTO orders (id, account, total) VALUES ($1, $2, $3)", &[&id, &charge.account, &charge.total])
        .await?;
    // The key has one account's charges handled in the order posted.
    shop.post(&tx, Posting::to("bank").id(id).key(&charge.account).json(&charge)?).await?;
    Ok(tx.commit().await?)
}

/// The bank's handler: the debit and the verdict commit together, exactly once.
async fn debit(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    let Charge { account, total } = posting.json()?;
    let sql = "UPDATE accounts SET balance = balance - $2 WHERE id = $1 AND balance >= $2";
    let debited = tx.execute(sql, &[&account, &total]).await?;
    Ok(if debited == 1 { Verdict::ok("charged") } else { Verdict::rejected("insufficient funds") })
}

/// The shop's result handler, whose writes commit once per verdict.
async fn close_order(tx: &Transaction<'_>, message: &Message) -> Result<(), HandlerError> {
    let verdict = message.verdict().ok_or_else(|| HandlerError::new("the result has no verdict"))?;
    let (state, note) = (if verdict.is_ok() { "paid" } else { "declined" }, str::from_utf8(verdict.payload())?);
    tx.execute("UPDATE orders SET state = $2, note = $3 WHERE id = $1", &[&message.id().as_str(), &state, &note])
        .await?;
    Ok(())
}

async fn open(url: &str, tables: &str) -> Outcome<Client> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    client.batch_execute(tables).await?;
    Ok(client)
}

/// `Producer::verdict` returns when the verdict is stored, which is before the result handler has run.
async fn until_no_order_is_open(db: &Client) -> Outcome {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !db.query("SELECT FROM orders WHERE state = 'open'", &[]).await?.is_empty() {
        if Instant::now() > deadline {
            return Err("orders are still open after 30 s".into());
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

/// Returns the total of those that are paid.
async fn print_orders(db: &Client) -> Outcome<i64> {
    let mut paid = 0;
    for row in db.query("SELECT id, account, total, state, note FROM orders ORDER BY id", &[]).await? {
        let [id, account, state, note]: [&str; 4] = ["id", "account", "state", "note"].map(|name| row.get(name));
        let total: i64 = row.get("total");
        println!("{id}  {account:<5}  {total:>3}  {state:<8}  {note}");
        if state == "paid" {
            paid += total;
        }
    }
    Ok(paid)
}

async fn funds(db: &Client) -> Outcome<i64> {
    Ok(db.query_one("SELECT sum(balance)::bigint FROM accounts", &[]).await?.get(0))
}
