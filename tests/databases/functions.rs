//! SQL functions as handlers, in the shapes that people give them.

use postack_tests::prelude::*;

use crate::{DEAD, orders};

#[tokio::test]
async fn result_function_fails_by_a_false_ok_in_any_shape_of_output() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _consumer) = (shop.producer().await, bank.consume(apply).await);
    shop.execute("CREATE TYPE outcome AS (why text, ok boolean); CREATE DOMAIN truth AS boolean").await;
    let shapes = [
        ("answer bytea, OUT ok boolean, OUT why text)", "false, ''", "DEAD_LETTER"),
        ("result bytea, OUT ok boolean)", "false", "DEAD_LETTER"),
        ("answer bytea, OUT ok boolean, OUT result int)", "false, 1", "DEAD_LETTER"),
        ("answer bytea) RETURNS outcome", "'', false", "DEAD_LETTER"),
        ("answer bytea) RETURNS truth", "false::truth", "DEAD_LETTER"),
        ("result bytea, OUT ok boolean, OUT why text)", "true, ''", "DONE"),
        ("ok bytea, OUT result text)", "''", "DONE"),
    ];
    for (n, (rest, output, end)) in shapes.into_iter().enumerate() {
        shop.execute(&format!("CREATE FUNCTION f{n}(peer text, id text, {rest} LANGUAGE sql AS $$ SELECT {output} $$"))
            .await;
        let this = Producer::connect(shop.config().max_attempts(1)).await.unwrap();
        let instance = shop.ready(this.start_with(Handling::sql(format!("public.f{n}"))).await).await;
        producer.send_many(orders(&n.to_string(), 1)).await.unwrap();
        let state = format!(
            "SELECT result_handler, coalesce(last_error ~ 'ok = false', true) FROM postack.outbox WHERE id = '{n}-0'"
        );
        shop.until_rows(&state, &[&format!("{end}|t")]).await;
        instance.shutdown().await;
    }
}

#[tokio::test]
async fn function_whose_ok_and_result_are_not_outputs_is_refused() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    bank.execute("CREATE FUNCTION f(ok text, id text, result bytea) RETURNS int LANGUAGE sql AS 'SELECT 1'").await;
    let error = Consumer::new(bank.config()).handler(Handling::sql("public.f")).start().await.unwrap_err();
    assert!(error.to_string().contains("OUT ok boolean"), "{error}");
}

#[tokio::test]
async fn function_that_is_redefined_under_a_running_consumer_is_followed() {
    let define = |payload: &str, result: &str| {
        format!(
            "DROP FUNCTION IF EXISTS work;
             CREATE FUNCTION work(producer text, id text, payload {payload}, OUT ok boolean, OUT result {result}) LANGUAGE sql
             AS $$ INSERT INTO effects (producer, consumer, id) VALUES ($1, 'bank', $2) RETURNING true, '1'::{result} $$"
        )
    };
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    bank.execute(&define("bytea", "text")).await;
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume(Handling::sql("public.work")));
    for (round, (payload, result)) in [("bytea", "text"), ("bytea", "jsonb"), ("text", "jsonb")].into_iter().enumerate()
    {
        bank.execute(&define(payload, result)).await;
        producer.send_many(orders(&round.to_string(), 30)).await.unwrap();
        shop.assert_settled_once(&bank, 30 * (round + 1)).await;
    }
    assert_eq!(bank.count("postack.inbox WHERE attempts > 1 AND id LIKE '1-%'").await + bank.count(DEAD).await, 0);
}
