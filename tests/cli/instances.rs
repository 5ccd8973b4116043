use postack_testkit::{Postgres, Process, Proxy};
use postack_tests::{binary, database, prelude::*};

#[tokio::test]
async fn instances_wait_for_servers_that_are_not_up_yet() {
    let (mut world, mut postgres) = (World::new().await, Postgres::start().await.unwrap());
    let shop = Party::at("shop", &database::create_on(&postgres, "shop").await, &world.nats.url()).await;
    let bank = world.party("bank").await;
    postgres.stop().await.unwrap();
    world.nats.stop().await.unwrap();

    let producer = Process::spawn(shop.command(&["producer"])).unwrap();
    let consumer = bank.spawn(&["consumer", "--handler", "echo"]).await;
    binary::until_logged(&producer, "cannot connect to the database at 127.0.0.1").await;
    binary::until_logged(&consumer, "cannot connect to the broker at 127.0.0.1").await;
    postgres.restart().await.unwrap();
    world.nats.restart().await.unwrap();

    assert_eq!(shop.run(&["post", "bank", "hello", "--wait"]).await.ok(), "hello");
}

#[tokio::test]
async fn a_handler_function_that_cannot_be_called_is_named_at_the_start() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    bank.run(&["migrate"]).await.ok();
    bank.execute("CREATE FUNCTION public.odd(a BIGINT) RETURNS BIGINT LANGUAGE sql AS 'SELECT a'").await;
    for (handler, cause) in [
        ("sql:public.absent", "public.absent does not exist"),
        ("sql:public.odd", "must take (producer text, id text"),
        ("sql:charge", "SCHEMA.FUNCTION"),
        ("ecko", "write echo"),
    ] {
        bank.run(&["consumer", "--handler", handler]).await.fails_with(cause);
    }
}

#[tokio::test]
async fn an_instance_refuses_another_participants_schema_and_a_missing_one_if_told_not_to_migrate() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    shop.run(&["producer", "--no-migrate"]).await.fails_with("run `postack migrate");
    shop.run(&["post", "bank", "x", "--no-migrate"]).await.fails_with("run `postack migrate");
    assert_eq!(shop.run(&["migrate", "--json"]).await.json(), json!({"participant": "shop"}));
    shop.run(&["producer", "--participant", "bank"]).await.fails_with("belongs to shop, not to bank");
}

#[tokio::test]
async fn an_instance_outlasts_a_connection_that_drops_at_any_step_of_its_start() {
    let (world, postgres) = (World::new().await, Postgres::start().await.unwrap());
    let (url, proxy) = (database::create_on(&postgres, "shop").await, Proxy::start(postgres.port()).await.unwrap());
    let shop =
        Party::at("shop", &url.replace(&postgres.port().to_string(), &proxy.port().to_string()), &world.nats.url())
            .await;
    shop.execute("CREATE FUNCTION public.heard(a TEXT, b TEXT, c BYTEA) RETURNS BOOLEAN LANGUAGE sql AS 'SELECT true'")
        .await;
    for step in ["CREATE INDEX", "pg_proc", "SET handles_results", "SELECT passed_at"] {
        proxy.cut_before(step.as_bytes());
        shop.spawn(&["producer", "--on-result", "sql:public.heard"]).await;
        assert!(!proxy.is_armed(), "{step}");
    }
}

#[tokio::test]
async fn a_result_function_is_never_taken_for_done_without_having_succeeded() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    shop.run(&["migrate"]).await.ok();
    shop.execute(
        "CREATE FUNCTION public.skipped(a TEXT, b TEXT, c JSONB) RETURNS VOID STRICT LANGUAGE sql AS 'SELECT';
         CREATE FUNCTION public.many(a TEXT, b TEXT, c TEXT) RETURNS SETOF BOOLEAN LANGUAGE sql AS 'SELECT true';
         CREATE FUNCTION public.refuses(a TEXT, b TEXT, c TEXT, OUT ok BOOLEAN) LANGUAGE sql AS 'SELECT false'",
    )
    .await;
    shop.run(&["producer", "--on-result", "sql:public.skipped"]).await.fails_with("STRICT");
    shop.run(&["producer", "--on-result", "sql:public.many"]).await.fails_with("return one row");

    let _relay = shop.spawn(&["producer", "--on-result", "sql:public.refuses", "--max-attempts", "1"]).await;
    let _consumer = bank.consume(apply).await;
    shop.run(&["post", "bank"]).await.ok();
    shop.until_rows("SELECT result_handler FROM postack.outbox", &["DEAD_LETTER"]).await;
}
