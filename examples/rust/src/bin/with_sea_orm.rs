//! One round trip in SeaORM's transactions. It needs the variables that `postack dev` prints.

use std::env::var;

use postack::{Config, Consumer, HandlerError, Handling, Message, Posting, Producer, Settlement, Statement, Verdict};
use sea_orm::{
    ActiveModelTrait, ActiveValue::Set, ConnectionTrait, Database, DatabaseConnection, DatabaseTransaction, DbBackend,
    DbErr, EntityTrait, TransactionTrait,
};

mod charges {
    use sea_orm::entity::prelude::*;

    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "charges")]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: String,
        pub amount: i64,
    }

    #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

/// All that postack needs of a driver.
async fn execute(tx: &DatabaseTransaction, statement: &Statement) -> Result<(), DbErr> {
    let values = statement.values().iter().map(Into::into);
    tx.execute_raw(sea_orm::Statement::from_sql_and_values(DbBackend::Postgres, statement.sql(), values))
        .await
        .map(drop)
}

async fn charge(db: DatabaseConnection, posting: Message, settlement: Settlement) -> Result<(), HandlerError> {
    let tx = db.begin().await?;
    charges::ActiveModel { id: Set(posting.id().to_string()), amount: Set(posting.json()?) }.insert(&tx).await?;
    execute(&tx, &settlement.statement(Verdict::ok("charged"))?).await?;
    Ok(tx.commit().await?)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (shop_url, bank_url, nats_url) = (var("SHOP_URL")?, var("BANK_URL")?, var("NATS_URL")?);
    let books = Database::connect(&bank_url).await?;
    books.execute_unprepared("CREATE TABLE IF NOT EXISTS charges (id text, amount bigint)").await?;

    let db = books.clone();
    let handling = Handling::own_transaction(move |posting, settlement| charge(db.clone(), posting, settlement));
    let bank = Consumer::new(Config::new("bank", bank_url).nats(&nats_url)).handler(handling).start().await?;
    let shop = Producer::connect(Config::new("shop", &shop_url).nats(&nats_url)).await?;
    let relay = shop.start().await?;

    let (statement, receipt) = shop.post_statement(Posting::to("bank").json(&12)?)?;
    let tx = Database::connect(&shop_url).await?.begin().await?;
    execute(&tx, &statement).await?;
    tx.commit().await?;

    let verdict = shop.verdict(&receipt).await?;
    let charged = charges::Entity::find_by_id(receipt.id().as_str()).all(&books).await?;
    println!("{}: {:?}", verdict.processing(), charged.iter().map(|row| row.amount).collect::<Vec<_>>());
    tokio::join!(relay.shutdown(), bank.shutdown());
    Ok(())
}
