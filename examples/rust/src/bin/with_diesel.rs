//! One round trip in Diesel's transactions. It needs the variables that `postack dev` prints.

use std::env::var;

use diesel::{ExpressionMethods, QueryDsl, QueryResult, sql_types::Text};
use diesel_async::{
    AsyncConnection, AsyncPgConnection, RunQueryDsl,
    pooled_connection::{AsyncDieselConnectionManager, deadpool::Pool},
};
use postack::{Config, Consumer, HandlerError, Handling, Message, Posting, Producer, Settlement, Statement, Verdict};

diesel::table! {
    charges (id) {
        id -> Text,
        amount -> BigInt,
    }
}

/// All that postack needs of a driver.
async fn execute(tx: &mut AsyncPgConnection, statement: &Statement) -> QueryResult<usize> {
    let query = diesel::sql_query(statement.sql()).into_boxed();
    statement.values().iter().fold(query, |query, value| query.bind::<Text, _>(value)).execute(tx).await
}

async fn charge(pool: Pool<AsyncPgConnection>, posting: Message, settlement: Settlement) -> Result<(), HandlerError> {
    let row = (charges::id.eq(posting.id().as_str()), charges::amount.eq(posting.json::<i64>()?));
    let work = async |tx: &mut AsyncPgConnection| {
        diesel::insert_into(charges::table).values(row).execute(tx).await?;
        execute(tx, &settlement.statement(Verdict::ok("charged"))?).await?;
        Ok(())
    };
    AsyncPgConnection::transaction(&mut *pool.get().await?, work).await
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (shop_url, bank_url, nats_url) = (var("SHOP_URL")?, var("BANK_URL")?, var("NATS_URL")?);
    let pool = Pool::builder(AsyncDieselConnectionManager::<AsyncPgConnection>::new(&bank_url)).build()?;
    let mut books = pool.get().await?;
    diesel::sql_query("CREATE TABLE IF NOT EXISTS charges (id text, amount bigint)").execute(&mut books).await?;

    let handling = Handling::own_transaction(move |posting, settlement| charge(pool.clone(), posting, settlement));
    let bank = Consumer::new(Config::new("bank", bank_url).nats(&nats_url)).handler(handling).start().await?;
    let shop = Producer::connect(Config::new("shop", &shop_url).nats(&nats_url)).await?;
    let relay = shop.start().await?;

    let (statement, receipt) = shop.post_statement(Posting::to("bank").json(&12)?)?;
    AsyncPgConnection::establish(&shop_url).await?.transaction(async |tx| execute(tx, &statement).await).await?;

    let verdict = shop.verdict(&receipt).await?;
    let charged = charges::table.filter(charges::id.eq(receipt.id().as_str())).select(charges::amount);
    println!("{}: {:?}", verdict.processing(), charged.load::<i64>(&mut books).await?);
    tokio::join!(relay.shutdown(), bank.shutdown());
    Ok(())
}
