//! Odd timing and odd bytes that must hold up nothing.

use postack::{Action, Filter};
use postack_testkit::Postgres;
use postack_tests::{database, prelude::*};

#[tokio::test]
async fn a_minimal_answer_to_a_replay_on_command_counts_before_its_ack_is_stored() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    let (producer, _relay) = shop.produce_with(shop.config().lease(Duration::from_secs(600))).await;
    let store_no_ack = "CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
        CREATE TRIGGER skip BEFORE UPDATE ON postack.sent FOR EACH ROW WHEN (NEW.step = 'AWAIT') EXECUTE FUNCTION skip()";
    shop.execute(store_no_ack).await;
    let answer = async |copies| {
        wire.until_envelopes("POSTINGS.bank.shop", copies).await;
        wire.send("RESULTS.shop.bank", &result("shop", "bank", "a", "OK")).await;
        shop.until_rows("SELECT processing, delivery FROM postack.outbox", &["OK|SENT"]).await;
    };
    producer.send(Posting::to("bank").id("a")).await.unwrap();
    answer(1).await;
    let named = Filter::all().id("a".parse().unwrap());
    assert_eq!(Admin::from(&producer).act(Action::Replay, &named, "").await.unwrap(), 1);
    answer(2).await;
}

#[tokio::test]
async fn a_duplicate_of_a_posting_that_a_stalled_worker_has_settled_holds_up_no_other() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _consumer = bank.ready(Consumer::start_for_workers(bank.config()).await).await;
    let deliver = async |id| wire.send("POSTINGS.bank.shop", &posting("shop", "bank", id)).await;
    deliver("a").await;
    bank.until_count("postack.inbox", 1).await;
    let receipt: String = bank.scalar("SELECT receipt FROM postack.take()").await;
    let worker = bank.connect().await;
    worker.batch_execute(&format!("BEGIN; SELECT postack.settle('{receipt}', true)")).await.unwrap();

    deliver("a").await;
    deliver("b").await;
    bank.until_count("postack.inbox", 2).await;
    wire.until_drained("POSTINGS").await;
}

#[tokio::test]
async fn bytes_that_are_not_utf8_spoil_no_queue_in_a_database_that_does_not_check_them() {
    let (world, server) = (World::new().await, Postgres::start().await.unwrap());
    let admin = database::connect(&server.url("postgres")).await.unwrap();
    admin.batch_execute("CREATE DATABASE raw ENCODING 'SQL_ASCII' TEMPLATE template0").await.unwrap();
    let bank = Party::at("bank", &server.url("raw"), &world.nats.url()).await;
    let (producer, _relay) = bank.produce().await;
    let _consumer = bank.ready(Consumer::start_for_workers(bank.config()).await).await;

    let latin1 = "'M' || chr(252) || 'ller'";
    let post = format!("SELECT postack.post('bank', '', metadata => jsonb_build_object('name', {latin1}))");
    assert_eq!(bank.refusal(&post).await, "22021");
    bank.execute(r#"SELECT postack.post('bank', '', 'a', metadata => '{"name":"Müller"}')"#).await;
    bank.until_rows(&format!("SELECT postack.fail(receipt, {latin1}) FROM postack.take()"), &["FAILED"]).await;
    bank.until_rows("SELECT postack.settle(receipt, true) FROM postack.take()", &["OK"]).await;
    assert!(bank.verdict(&producer, "a").await.is_ok());
    assert_eq!(bank.count("postack.outbox WHERE audit::TEXT LIKE '%M?ller%'").await, 1);
}
