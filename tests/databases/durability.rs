//! Nothing leaves a database before it is on its disk, whatever `synchronous_commit` says.

use postack_testkit::{PgBouncer, Postgres};
use postack_tests::{binary::until_logged, database, prelude::*};

use crate::{order, run_payload};

/// Notes the level at which each transaction that writes one of postack's tables would commit.
const WATCH: &str = "
    CREATE TABLE levels (tab TEXT, step TEXT, level TEXT);
    CREATE FUNCTION watch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO public.levels VALUES (TG_TABLE_NAME, NEW.step, current_setting('synchronous_commit'));
        RETURN NULL;
    END $$;
    CREATE TRIGGER watch AFTER INSERT ON postack.received FOR EACH ROW EXECUTE FUNCTION watch();
    CREATE TRIGGER watch AFTER UPDATE ON postack.sent FOR EACH ROW EXECUTE FUNCTION watch()";

/// A server that is slow to write out asynchronous commits by itself.
async fn lazy_server() -> Postgres {
    let builder = Postgres::builder().setting("synchronous_commit", "off").setting("wal_writer_delay", "10s");
    builder.setting("autovacuum", "off").start().await.unwrap()
}

#[tokio::test]
async fn crash_after_a_verdict_keeps_its_writes_though_the_server_and_the_handler_commit_asynchronously() {
    for pooled in [false, true] {
        let (world, mut postgres) = (World::new().await, lazy_server().await);
        let (shop, url) = (world.party("shop").await, postgres.create_database("bank").await.unwrap());
        let bank = Party::at("bank", &url, &shop.nats_url).await;
        let pooler = PgBouncer::start(&postgres).await.unwrap();
        let config = Config::new("bank", if pooled { pooler.url("bank") } else { url }).nats(&shop.nats_url);
        bank.admin().await;
        // Only the verdict's own commit can bring its writes to the disk: the ack's mark is held up.
        let _hold = Hold::commits(&bank, "postack.received", "NEW.step = 'DONE'").await;
        let ((producer, _relay), consumer) = tokio::join!(shop.produce(), bank.consume_with(config, run_payload));
        producer.send(order("a", "SET LOCAL synchronous_commit = off")).await.unwrap();
        shop.verdict(&producer, "a").await;
        postgres.kill().await.unwrap();
        drop(pooler);
        consumer.shutdown().await;
        postgres.restart().await.unwrap();
        bank.until_rows("SELECT (SELECT count(*) FROM effects), processing FROM postack.inbox", &["1|OK"]).await;
    }
}

#[tokio::test]
async fn duplicate_is_not_answered_from_a_workers_asynchronous_commit_alone() {
    let (world, mut postgres) = (World::new().await, lazy_server().await);
    let (wire, url) = (world.wire().await, postgres.create_database("bank").await.unwrap());
    let bank = Party::at("bank", &url, &world.nats.url()).await;
    // It neither claims the result nor beats, so nothing else writes.
    let hour = Duration::from_secs(3600);
    let consumer = bank.ready(Consumer::start_for_workers(bank.config().lease(hour).poll_interval(hour)).await).await;
    wire.send("POSTINGS.bank.shop", &posting("shop", "bank", "a")).await;
    bank.until_count("postack.inbox", 1).await;
    let receipt: String = bank.scalar("SELECT receipt FROM postack.take()").await;
    bank.execute(&format!("SELECT postack.settle('{receipt}', true)")).await;
    wire.send("POSTINGS.bank.shop", &posting("shop", "bank", "a")).await;
    assert_eq!(wire.until_envelopes("RESULTS.shop.bank", 1).await[0]["status"]["processing"], "OK");
    postgres.kill().await.unwrap();
    consumer.shutdown().await;
    postgres.restart().await.unwrap();
    bank.until_rows("SELECT processing FROM postack.inbox", &["OK"]).await;
}

#[tokio::test]
async fn level_off_is_raised_and_any_other_is_left_alone() {
    for kind in [database::Kind::Postgres, database::Kind::PgBouncer] {
        for (given, used) in [("off", "on"), ("local", "local"), ("remote_apply", "remote_apply")] {
            let world = World::new().await;
            let url = database::create_as(&database::Kind::Postgres, "bank").await;
            let (name, direct) = (url.rsplit('/').next().unwrap(), Party::at("bank", &url, &world.nats.url()).await);
            direct.admin().await;
            direct.execute(&format!("ALTER DATABASE {name} SET synchronous_commit = {given}; {WATCH}")).await;
            let url = match kind {
                database::Kind::PgBouncer => database::shared_pooler().await.url(name),
                _ => url.clone(),
            };
            let bank = Party::at("bank", &url, &direct.nats_url).await;
            let ((producer, _relay), _consumer) = tokio::join!(bank.produce(), bank.consume(apply));
            producer.send(order("a", "x")).await.unwrap();
            bank.verdict(&producer, "a").await;
            let levels = direct.rows("SELECT DISTINCT tab, level FROM levels ORDER BY 1").await;
            assert_eq!(levels, [format!("received|{used}"), format!("sent|{used}")]);
        }
    }
}

#[tokio::test]
async fn handler_that_asks_for_a_standby_waits_for_it_and_its_commit_gets_the_handlers_time() {
    let builder = Postgres::builder().setting("synchronous_commit", "local").setting("fsync", "off");
    let (world, postgres) =
        (World::new().await, builder.setting("synchronous_standby_names", "absent").start().await.unwrap());
    let shop = world.party("shop").await;
    let bank = Party::at("bank", &postgres.create_database("bank").await.unwrap(), &shop.nats_url).await;
    let config = bank.config().server_timeout(Duration::from_secs(1));
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume_with(config, run_payload));
    producer.send(order("a", "SET LOCAL synchronous_commit = remote_apply")).await.unwrap();
    let waiting = "pg_stat_activity WHERE wait_event = 'SyncRep'";
    bank.until_count(&format!("{waiting} AND query_start < now() - INTERVAL '2 seconds'"), 1).await;
    assert_eq!(shop.rows("SELECT processing FROM postack.outbox").await, ["PENDING"]);
    bank.execute(&format!("SELECT pg_cancel_backend(pid) FROM {waiting}")).await;
    shop.assert_settled_once(&bank, 1).await;
}

#[tokio::test]
async fn instance_warns_of_fsync_off() {
    let world = World::new().await;
    until_logged(&world.party("shop").await.spawn(&["producer"]).await, "fsync = off").await;
}
