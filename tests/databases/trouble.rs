//! The server's trouble is not the posting's, unless the posting brings it about.

use postack_testkit::Postgres;
use postack_tests::{database, prelude::*};

use crate::{DEAD, order, orders, publish, run_payload, until_unready};

async fn assert_all_settled_at_the_first_attempt(shop: &Party, bank: &Party, consumer: Instance, count: usize) {
    shop.assert_settled_once(bank, count).await;
    assert_eq!(bank.rows("SELECT DISTINCT attempts FROM postack.inbox").await, ["1"]);
    bank.ready(Ok(consumer)).await.shutdown().await;
}

#[tokio::test]
async fn read_only_spell_costs_no_attempt_and_shows_while_it_lasts() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), consumer) =
        tokio::join!(shop.produce(), bank.consume_with(bank.config().max_attempts(1), apply));
    let name: String = bank.scalar("SELECT current_database()::TEXT").await;
    shop.execute(&format!("ALTER DATABASE {name} SET default_transaction_read_only = on")).await;
    producer.send_many(orders("a", 20)).await.unwrap();
    until_unready(&consumer, "read-only").await;
    shop.execute(&format!("ALTER DATABASE {name} RESET default_transaction_read_only")).await;
    assert_all_settled_at_the_first_attempt(&shop, &bank, consumer, 20).await;
}

#[tokio::test]
async fn full_disk_under_the_handlers_table_costs_no_attempt_and_shows_while_it_lasts() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    bank.execute(
        "CREATE SEQUENCE refusals;
         CREATE FUNCTION is_full() RETURNS trigger LANGUAGE plpgsql
         AS $$ BEGIN RAISE disk_full USING MESSAGE = 'no space left', DETAIL = nextval('refusals'); END $$;
         CREATE TRIGGER is_full BEFORE INSERT ON effects FOR EACH ROW WHEN (NEW.id <> 'spared') EXECUTE FUNCTION is_full()",
    )
    .await;
    let _producer = publish(&shop, orders("a", 10).chain([order("spared", "x")])).await;
    let config = bank.config().max_attempts(1).server_timeout(Duration::from_secs(60));
    let consumer = Consumer::new(config).handler(apply).start().await.unwrap();
    until_unready(&consumer, "no space left").await;
    bank.until("SELECT last_value > 30 FROM refusals").await;
    bank.until_count("effects", 1).await;
    assert!(consumer.check().await.is_err());
    bank.execute("DROP TRIGGER is_full ON effects").await;
    assert_all_settled_at_the_first_attempt(&shop, &bank, consumer, 11).await;
}

#[tokio::test]
async fn shutdowns_of_the_server_cost_no_attempt() {
    let (world, mut postgres) =
        (World::new().await, Postgres::builder().setting("fsync", "off").start().await.unwrap());
    let shop = world.party("shop").await;
    let bank = Party::at("bank", &database::create_on(&postgres, "bank").await, &shop.nats_url).await;
    bank.execute("CREATE TABLE nap AS SELECT 3600 AS seconds").await;
    let _producer = publish(&shop, [order("a", "SELECT pg_sleep(seconds) FROM nap")]).await;
    let consumer = bank.consume_with(bank.config().max_attempts(1).lease(Duration::from_secs(60)), run_payload).await;
    for last in [false, false, false, true] {
        bank.until_count("pg_stat_activity WHERE wait_event = 'PgSleep'", 1).await;
        if last {
            bank.execute("UPDATE nap SET seconds = 0").await;
        }
        postgres.restart().await.unwrap();
    }
    assert_all_settled_at_the_first_attempt(&shop, &bank, consumer, 1).await;
}

#[tokio::test]
async fn posting_that_provokes_the_trouble_itself_ends_as_a_dead_letter_with_that_error() {
    let raise = |name| format!("DO $$ BEGIN RAISE {name} USING MESSAGE = 'provoked'; END $$");
    for (sql, cause) in [
        ("SET TRANSACTION READ ONLY".to_owned(), "read-only transaction"),
        ("SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(10)".to_owned(), "terminating connection"),
        ("EXECUTE nothing".to_owned(), "does not exist"),
        (raise("disk_full"), "provoked"),
    ] {
        let world = World::new().await;
        let (shop, bank) = world.shop_and_bank().await;
        let _producer = publish(&shop, orders("a", 3).chain([order("bad", &sql)])).await;
        let config = bank.config().batch(4).max_attempts(2).server_timeout(Duration::from_secs(2));
        let consumer = Consumer::new(config).handler(run_payload).start().await.unwrap();
        bank.until_rows(&format!("SELECT id, attempts, last_error ~ '{cause}' FROM {DEAD}"), &["bad|2|t"]).await;
        bank.until_count("postack.inbox WHERE processing = 'OK' AND attempts = 1", 3).await;
        bank.ready(Ok(consumer)).await.shutdown().await;
    }
}

#[tokio::test]
async fn deferred_check_gets_the_handlers_time_and_fails_with_its_own_error() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    bank.execute(
        "CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             PERFORM pg_sleep(CASE NEW.id WHEN 'slow' THEN 2 WHEN 'endless' THEN 3600 ELSE 0 END);
             IF NEW.id = 'wrong' THEN RAISE EXCEPTION 'the books do not balance'; END IF;
             RETURN NULL;
         END $$;
         CREATE CONSTRAINT TRIGGER late AFTER INSERT ON effects INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION late()",
    )
    .await;
    let _producer = publish(&shop, ["slow", "endless", "wrong"].map(|id| order(id, "x"))).await;
    let config = bank.config().server_timeout(Duration::from_secs(1)).handler_timeout(Duration::from_secs(5));
    let _consumer = bank.consume_with(config.max_attempts(1), apply).await;
    let ends = "SELECT id, processing, substring(last_error, 'commit timed out|do not balance') FROM postack.inbox ORDER BY id";
    bank.until_rows(ends, &["endless|PENDING|commit timed out", "slow|OK|", "wrong|PENDING|do not balance"]).await;
    assert_eq!(bank.rows("SELECT id FROM effects").await, ["slow"]);
}
