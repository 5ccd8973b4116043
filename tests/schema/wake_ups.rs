//! Notifications. The instances here poll so rarely that nothing else can move their work.

use postack::tokio_postgres::{self, AsyncMessage, NoTls};
use postack_testkit::Postgres;
use postack_tests::{database, prelude::*};

const ASLEEP: &str = "pg_locks WHERE locktype = 'advisory' AND mode = 'ExclusiveLock'
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";

fn rarely_polling(party: &Party) -> Config {
    party.config().poll_interval(Duration::from_secs(3600))
}

/// Listens as a worker would, and gives each notification's payload.
async fn listen(
    party: &Party,
    channel: &str,
) -> (tokio_postgres::Client, tokio::sync::mpsc::UnboundedReceiver<String>) {
    let (client, mut connection) = tokio_postgres::connect(&party.url, NoTls).await.unwrap();
    let (heard, notifications) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Some(Ok(message)) = std::future::poll_fn(|context| connection.poll_message(context)).await {
            if let AsyncMessage::Notification(notification) = message {
                let _ = heard.send(notification.payload().to_owned());
            }
        }
    });
    client.batch_execute(&format!("LISTEN {channel}")).await.unwrap();
    (client, notifications)
}

#[tokio::test]
async fn a_posting_of_any_kind_wakes_a_sleeping_producer() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((_, _relay), _consumer) = tokio::join!(shop.produce_with(rarely_polling(&shop)), bank.consume(apply));
    let (apart, mut client) = (shop.producer().await, shop.connect().await);
    for way in 0..5 {
        shop.until_count(ASLEEP, 1).await;
        let tx = client.transaction().await.unwrap();
        match way {
            0 => tx.batch_execute("SELECT postack.post('bank', 'x')").await.unwrap(),
            1 => tx.batch_execute("SELECT postack.post('bank', 'x', key => 'k')").await.unwrap(),
            2 => drop(apart.post(&tx, Posting::to("bank")).await.unwrap()),
            3 => drop(apart.post_many(&tx, vec![Posting::to("bank").id("twice"); 2]).await.unwrap()),
            _ => drop(apart.send(Posting::to("bank")).await.unwrap()),
        }
        tx.commit().await.unwrap();
        shop.assert_settled_once(&bank, way + 1).await;
    }
}

#[tokio::test]
async fn a_worker_is_told_of_work_and_its_verdict_wakes_the_consumer() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), (_worker, mut notifications)) =
        tokio::join!(shop.produce(), listen(&bank, "postack_work"));
    let _consumer = bank.ready(Consumer::start_for_workers(rarely_polling(&bank)).await).await;
    bank.until_count(ASLEEP, 1).await;

    producer.send(Posting::to("bank").id("a")).await.unwrap();

    assert_eq!(within("a notification", notifications.recv()).await.unwrap(), "postack");
    assert_eq!(bank.rows("SELECT postack.settle(receipt, true) FROM postack.take()").await, ["OK"]);
    assert!(shop.verdict(&producer, "a").await.is_ok());
}

#[tokio::test]
async fn a_post_notifies_nobody_unless_an_instance_sleeps_and_none_sleeps_past_such_a_post() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (_, (listening, mut notifications)) = tokio::join!(shop.admin(), listen(&shop, "postack"));
    let open = shop.connect().await;
    open.batch_execute("BEGIN; SELECT postack.post('bank', 'x')").await.unwrap();
    let _running = tokio::join!(shop.produce(), bank.consume(apply));
    shop.execute("SELECT postack.post('bank', 'x')").await;
    shop.assert_settled_once(&bank, 1).await;

    assert_eq!(shop.count(ASLEEP).await, 0);
    open.batch_execute("COMMIT").await.unwrap();
    listening.batch_execute("NOTIFY postack, 'the first'").await.unwrap();
    assert_eq!(notifications.recv().await.unwrap(), "the first");
    shop.assert_settled_once(&bank, 2).await;
    shop.until_count(ASLEEP, 1).await;
}

#[tokio::test]
async fn a_transaction_that_posts_can_be_prepared() {
    let (world, postgres) =
        tokio::join!(World::new(), Postgres::builder().setting("max_prepared_transactions", "2").start());
    let postgres = postgres.unwrap();
    let shop = Party::at("shop", &database::create_on(&postgres, "shop").await, &world.nats.url()).await;
    let bank = world.party("bank").await;
    let _running = tokio::join!(shop.produce(), bank.consume(apply));
    for count in 1..=3 {
        shop.execute("BEGIN; SELECT postack.post('bank', 'x'); PREPARE TRANSACTION 'order'").await;
        shop.execute("COMMIT PREPARED 'order'").await;
        shop.assert_settled_once(&bank, count).await;
    }
}
