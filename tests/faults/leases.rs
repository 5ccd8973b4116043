//! Handlers that outlast their lease, frozen or alive.

use postack_tests::{binary::until_logged, prelude::*};

use crate::{order, shop_and_bank, spawn_consumer, terminated};

#[tokio::test]
async fn frozen_handler_loses_its_lock_on_a_users_row_and_works_again_when_thawed() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world).await;
    bank.execute(
        "CREATE TABLE account AS SELECT 0 AS balance;
         CREATE FUNCTION credit(producer text, id text, payload bytea, OUT ok boolean, OUT result bytea) LANGUAGE sql
         AS $$ UPDATE account SET balance = balance + 1; SELECT * FROM charge($1, $2, $3) $$",
    )
    .await;
    // The login takes a group's role, as rotated credentials do.
    bank.execute(
        "CREATE ROLE owners; CREATE ROLE rotated LOGIN IN ROLE owners; ALTER ROLE rotated SET role = owners;
         GRANT ALL ON SCHEMA postack TO owners; GRANT ALL ON ALL SEQUENCES IN SCHEMA postack TO owners;
         GRANT ALL ON ALL TABLES IN SCHEMA public, postack TO owners",
    )
    .await;
    let url = bank.url.replace("postgres@", "rotated@");
    // The time-out is out of reach, so that only the other instance can free the lock.
    let arguments = [
        "consumer",
        "--handler",
        "sql:public.credit",
        "--lease",
        "1s",
        "--handler-timeout",
        "1h",
        "--database-url",
        &url,
    ];
    let hold = Hold::handlers(&bank).await;
    let ((producer, _relay), frozen) = tokio::join!(shop.produce(), bank.spawn(&arguments));
    producer.send(order("a", "x")).await.unwrap();
    hold.reached(&bank).await;
    frozen.freeze().unwrap();
    hold.release().await;
    assert_eq!(bank.refusal("SELECT * FROM account FOR UPDATE NOWAIT").await, "55P03");

    let other = bank.spawn(&arguments).await;
    shop.assert_settled_once(&bank, 1).await;
    terminated(other).await;
    frozen.thaw().unwrap();
    producer.send(order("b", "x")).await.unwrap();
    shop.assert_settled_once(&bank, 2).await;
    terminated(frozen).await;
    assert_eq!(bank.rows("SELECT balance, (SELECT count(*) FROM effects) FROM account").await, ["2|2"]);
}

#[tokio::test]
async fn late_commit_of_a_thawed_handler_is_refused() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world).await;
    // Instances end only their own role's sessions, so this one's transaction stays open.
    bank.execute("CREATE ROLE sleeper LOGIN SUPERUSER").await;
    let url = bank.url.replace("postgres@", "sleeper@");
    let hold = Hold::handlers(&bank).await;
    let (producer, _relay) = shop.produce().await;
    let frozen = spawn_consumer(&bank, &["--lease", "1s", "--database-url", &url]).await;
    producer.send(order("a", "x")).await.unwrap();
    hold.reached(&bank).await;
    frozen.freeze().unwrap();
    hold.release().await;

    let _other = spawn_consumer(&bank, &[]).await;
    shop.assert_settled_once(&bank, 1).await;
    frozen.thaw().unwrap();
    until_logged(&frozen, "the lease had passed to another instance").await;
    terminated(frozen).await;
    shop.assert_settled_once(&bank, 1).await;
}

#[tokio::test]
async fn live_handler_that_takes_three_leases_runs_once() {
    let world = World::new().await;
    let ((shop, bank), gate) = (world.shop_and_bank().await, Gate::default());
    let (producer, _relay) = shop.produce().await;
    let start = async || bank.consume_with(bank.config().lease(Duration::from_secs(2)), gate.clone()).await;
    let _consumers = (start().await, start().await);
    producer.send(order("a", "x")).await.unwrap();
    gate.until_calls(1).await;
    let end: String = bank.scalar("SELECT (now() + INTERVAL '6 seconds')::TEXT").await;
    bank.until(&format!("SELECT now() > '{end}'")).await;
    gate.open();
    shop.assert_settled_once(&bank, 1).await;
    assert_eq!(gate.calls(), 1);
}
