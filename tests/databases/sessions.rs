//! What a handler does to its session and its transaction.

use postack_tests::{
    database::{self, Kind},
    prelude::*,
};

use crate::{DEAD, RUN_PAYLOAD, order, orders, publish, run_payload};

async fn shop_and_bank(world: &World, kind: &Kind) -> (Party, Party) {
    let bank = Party::at("bank", &database::create_as(kind, "bank").await, &world.nats.url()).await;
    bank.admin().await;
    bank.execute(RUN_PAYLOAD).await;
    (world.party("shop").await, bank)
}

/// A role with rights to nothing but `effects`.
async fn tenant(bank: &Party) -> String {
    let role = format!("tenant_{:x}", fastrand::u64(..));
    bank.execute(&format!("CREATE ROLE {role}; GRANT ALL ON effects TO {role}")).await;
    role
}

#[tokio::test]
async fn role_settings_and_temporary_tables_do_not_reach_the_next_posting() {
    const IS_CLEAN: &str = "SELECT 1 / (
        current_user = 'postgres' AND current_setting('search_path') <> 'acme' AND to_regclass('pg_temp.notes') IS NULL
        AND coalesce(current_setting('app.tenant', true), '') = '' AND current_setting('application_name') ~ 'postack-'
    )::INT";
    for (kind, batch) in [Kind::Postgres, Kind::PgBouncer].iter().flat_map(|kind| [(kind, 1), (kind, 10)]) {
        for handler in [run_payload.into(), Handling::sql("public.run_payload")] {
            let world = World::new().await;
            let (shop, bank) = shop_and_bank(&world, kind).await;
            let role = tenant(&bank).await;
            let changes = [
                "SET search_path = acme; SET app.tenant = 'acme'".to_owned(),
                "CREATE TEMP TABLE notes (id TEXT)".to_owned(),
                format!("SET LOCAL ROLE {role}"),
                format!("SET SESSION AUTHORIZATION {role}"),
                "RESET ALL".to_owned(),
            ];
            let payloads = changes.iter().flat_map(|change| [change, IS_CLEAN]);
            let _producer = publish(&shop, payloads.zip(0..).map(|(sql, n)| order(&format!("a-{n}"), sql))).await;
            let _consumer = bank.consume_with(bank.config().concurrency(1).batch(batch).max_attempts(1), handler).await;
            shop.assert_settled_once(&bank, 10).await;
            // A batch that had failed would have been split, and have passed all the same.
            let rolled_back = bank.scalar::<i64>("SELECT max(n) FROM effects").await - 10;
            assert_eq!(rolled_back, 0);
        }
    }
}

#[tokio::test]
async fn handler_under_a_tenants_role_posts_onward_and_keeps_that_role_for_its_deferred_triggers() {
    async fn forward(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        tx.batch_execute(&format!("SET LOCAL ROLE {}; SET LOCAL app.tenant = 'acme'", posting.id())).await?;
        tx.post(Posting::to("ledger").id("onward")).await?;
        write_effect(tx, posting).await?;
        Ok(Verdict::ok([]))
    }
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world, &Kind::Postgres).await;
    let role = tenant(&bank).await;
    bank.execute(
        "CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             UPDATE effects SET payload = convert_to(current_user || ' ' || current_setting('app.tenant'), 'UTF8');
             RETURN NULL;
         END $$;
         CREATE CONSTRAINT TRIGGER stamp AFTER INSERT ON effects INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stamp()",
    )
    .await;
    let (_producer, _consumer) = (publish(&shop, [order(&role, "x")]).await, bank.consume(forward).await);
    shop.assert_settled_once(&bank, 1).await;
    assert_eq!(bank.rows("SELECT convert_from(payload, 'UTF8') FROM effects").await, [format!("{role} acme")]);
    assert_eq!(bank.rows("SELECT id FROM postack.outbox").await, ["onward"]);
}

#[tokio::test]
async fn handler_may_choose_its_isolation_level() {
    async fn serializable(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        tx.batch_execute("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE").await?;
        apply(tx, posting).await
    }
    for kind in [Kind::Postgres, Kind::PgBouncer] {
        let world = World::new().await;
        let (shop, bank) = shop_and_bank(&world, &kind).await;
        let (_producer, _consumer) = (publish(&shop, orders("a", 20)).await, bank.consume(serializable).await);
        shop.assert_settled_once(&bank, 20).await;
    }
}

#[tokio::test]
async fn handler_that_ends_its_transaction_makes_a_dead_letter_at_once_and_no_verdict() {
    let endings = [
        ("COMMIT", 1),
        ("COMMIT; BEGIN", 1),
        ("COMMIT AND CHAIN; SELECT 1 / 0", 1),
        ("COMMIT; SELECT 1 / 0", 1),
        ("ROLLBACK", 0),
        ("ROLLBACK AND CHAIN", 0),
    ];
    for kind in [Kind::Postgres, Kind::PgBouncer] {
        let world = World::new().await;
        let (shop, bank) = shop_and_bank(&world, &kind).await;
        let _producer = publish(&shop, endings.iter().map(|(sql, _)| order(sql, sql)).chain(orders("z", 3))).await;
        let _consumer = bank.consume_with(bank.config().concurrency(1), run_payload).await;
        bank.until_count(&format!("{DEAD} AND last_error ~ 'committed or rolled back' AND attempts = 1"), 6).await;
        shop.until_count("postack.outbox WHERE processing = 'OK' AND id LIKE 'z-%'", 3).await;
        assert_eq!(bank.count("postack.inbox WHERE processing = 'PENDING'").await, 6);
        for (sql, effects) in endings {
            assert_eq!(bank.count(&format!("effects WHERE id = '{sql}'")).await, effects, "{sql}");
        }
    }
}

#[tokio::test]
async fn batch_in_which_a_handler_commits_is_not_run_again() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world, &Kind::Postgres).await;
    let _producer = publish(&shop, [order("a", "x"), order("b", "COMMIT; BEGIN"), order("c", "x")]).await;
    let _consumer = bank.consume_with(bank.config().batch(3), run_payload).await;
    bank.until_count(DEAD, 3).await;
    assert_eq!(bank.rows("SELECT id FROM effects ORDER BY id").await, ["a", "b"]);
}

#[tokio::test]
async fn failed_handler_leaves_no_advisory_lock_behind() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world, &Kind::Postgres).await;
    let _producer = publish(&shop, [order("a", "SELECT pg_advisory_lock(7); SELECT 1 / 0")]).await;
    let _consumer = bank.consume_with(bank.config().max_attempts(1), run_payload).await;
    bank.until_count(DEAD, 1).await;
    assert!(bank.scalar::<bool>("SELECT pg_try_advisory_xact_lock(7)").await);
}

#[tokio::test]
async fn verdict_that_a_handler_passes_on_loses_its_reason() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let producer = shop.producer().await;
    shop.execute("SELECT postack.post('nobody', '', 'withdrawn'); SELECT postack.cancel('withdrawn')").await;
    let cancelled = shop.verdict(&producer, "withdrawn").await;
    assert_eq!(cancelled.reason(), Some(&Reason::Cancelled));
    let _instances = tokio::join!(
        shop.produce(),
        bank.consume(Handling::external(move |_| std::future::ready(Ok(cancelled.clone()))))
    );
    producer.send(order("a", "x")).await.unwrap();
    assert_eq!(shop.verdict(&producer, "a").await, Verdict::rejected([]));
}

#[tokio::test]
async fn posting_in_another_participants_transaction_is_refused() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world, &Kind::Postgres).await;
    let (producer, mut client) = (shop.producer().await, bank.connect().await);
    let tx = client.transaction().await.unwrap();
    let error = producer.post(&tx, Posting::to("ledger")).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Schema && error.to_string().contains("bank's database"), "{error}");
    producer.post_many(&tx, orders("a", 2)).await.unwrap_err();
    tx.commit().await.unwrap();
    assert_eq!(bank.count("postack.outbox").await + shop.count("postack.outbox").await, 0);
}

#[tokio::test]
async fn deferred_triggers_in_a_batch_see_their_own_postings_tenant() {
    for handler in [run_payload.into(), Handling::sql("public.run_payload")] {
        let world = World::new().await;
        let (shop, bank) = shop_and_bank(&world, &Kind::Postgres).await;
        bank.execute(
            "CREATE TABLE stamps (id TEXT, tenant TEXT);
             CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN INSERT INTO stamps VALUES (NEW.id, current_setting('app.tenant', true)); RETURN NULL; END $$;
             CREATE CONSTRAINT TRIGGER stamp AFTER INSERT ON effects INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stamp()",
        )
        .await;
        let _producer =
            publish(&shop, ["a", "b", "c"].map(|id| order(id, &format!("SET LOCAL app.tenant = {id}")))).await;
        let _consumer = bank.consume_with(bank.config().batch(3), handler).await;
        bank.until_rows("SELECT id, tenant FROM stamps ORDER BY id", &["a|a", "b|b", "c|c"]).await;
    }
}

#[tokio::test]
async fn setting_that_another_client_left_in_a_pooler_is_not_spread() {
    let world = World::new().await;
    let (shop, bank) = shop_and_bank(&world, &Kind::PgBouncer).await;
    bank.execute("SET work_mem = '77MB'").await;
    let _producer = publish(&shop, orders("a", 20)).await;
    let _consumer = bank.consume(apply).await;
    shop.assert_settled_once(&bank, 20).await;
    let (first, second) = tokio::join!(bank.connect(), bank.connect());
    let mut sizes = Vec::new();
    for client in [&first, &second] {
        client.batch_execute("BEGIN").await.unwrap();
        sizes.push(client.query_typed_one("SHOW work_mem", &[]).await.unwrap().get::<_, String>(0));
    }
    assert!(sizes.contains(&"4MB".into()), "{sizes:?}");
}
