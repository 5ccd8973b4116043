//! The kinds of handler.

use postack_tests::prelude::*;

use crate::{order, orders};

#[tokio::test]
async fn handler_sees_the_whole_message() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let tell = async |it: Message| {
        let seen = json!([it.producer(), it.consumer(), it.id(), it.message_type(), it.metadata(), it.attempt()]);
        Ok(Verdict::ok(seen.to_string()))
    };
    let ((producer, _relay), _consumer) = (shop.produce().await, bank.consume(Handling::external(tell)).await);
    producer.send(order("a", "x").message_type("charge").metadata("tenant", "7")).await.unwrap();
    let seen: Value = shop.verdict(&producer, "a").await.json().unwrap();
    assert_eq!(seen, json!(["shop", "bank", "a", "charge", {"tenant": "7"}, 1]));
}

#[tokio::test]
async fn posting_made_by_a_handler_commits_with_its_verdict_and_is_relayed() {
    async fn pass_on(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        tx.post(Posting::to("depot").id(format!("{}-{}", posting.id(), posting.attempt()))).await?;
        apply(tx, posting).await
    }
    let world = World::new().await;
    let ((shop, bank), depot) = (world.shop_and_bank().await, world.party("depot").await);
    let (producer, _relay) = shop.produce().await;
    let _consumers = (bank.consume(pass_on).await, depot.consume(apply).await);
    producer.send_many([order("a", "x"), order("b", "fail 2")]).await.unwrap();
    shop.assert_settled_once(&bank, 2).await;
    assert_eq!(bank.rows("SELECT id, ack FROM postack.outbox ORDER BY id").await, ["a-1|NACKED", "b-3|NACKED"]);
    let _onward = bank.produce().await;
    bank.assert_settled_once(&depot, 2).await;
}

#[tokio::test]
async fn batch_shares_a_transaction_and_only_the_posting_at_fault_uses_up_attempts() {
    async fn note_size(tx: &Transaction<'_>, postings: &[Message]) -> Result<Vec<Verdict>, HandlerError> {
        tx.batch_execute(&format!("INSERT INTO sizes VALUES ({})", postings.len())).await?;
        apply_batch(tx, postings).await
    }
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    bank.execute("CREATE TABLE sizes (size BIGINT)").await;
    let (producer, _relay) = shop.produce().await;
    let _consumer = bank.consume_with(bank.config().batch(10).concurrency(2), Handling::batch(note_size)).await;
    producer.send_many(orders(58).chain([order("bad", "fail 2"), order("no", "reject")])).await.unwrap();
    shop.assert_settled_once(&bank, 60).await;
    assert_eq!(bank.rows("SELECT sum(size), max(size) FROM sizes").await, ["60|10"]);
    assert_eq!(bank.rows("SELECT id, attempts FROM postack.inbox WHERE attempts <> 1").await, ["bad|3"]);
    assert_eq!(shop.rows("SELECT id FROM postack.outbox WHERE result <> payload OR processing <> 'OK'").await, ["no"]);
}

#[tokio::test]
async fn postings_are_routed_by_type_and_wait_if_no_handler_takes_theirs() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let say = |word: &'static str| Handling::external(move |_| async move { Ok(Verdict::ok(word)) });
    let (producer, _relay) = shop.produce().await;
    let routes = || {
        Consumer::new(bank.config().batch(10).max_attempts(100)).route("charge", apply).route("refund", say("refunded"))
    };
    let first = routes().start().await.unwrap();
    let typed = ["charge", "refund", "audit"].map(|name| order(name, "x").message_type(name));
    producer.send_many(typed.into_iter().chain([order("untyped", "x")])).await.unwrap();
    assert_eq!(shop.verdict(&producer, "charge").await, Verdict::ok("x"));
    assert_eq!(shop.verdict(&producer, "refund").await, Verdict::ok("refunded"));
    bank.until_count("postack.inbox WHERE processing = 'PENDING' AND last_error IS NOT NULL", 2).await;
    first.shutdown().await;
    let _second = routes().handler(say("other")).start().await.unwrap();
    for id in ["audit", "untyped"] {
        assert_eq!(shop.verdict(&producer, id).await, Verdict::ok("other"));
    }
}

#[tokio::test]
async fn payload_that_does_not_fit_is_rejected_without_the_handlers_writes() {
    async fn typed(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        write_effect(tx, posting).await?;
        Ok(Verdict::ok(posting.json::<u32>()?.to_string()))
    }
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _relay) = shop.produce().await;
    let _consumer = bank.consume_with(bank.config().batch(10).concurrency(1), typed).await;
    producer.send_many(orders(5).chain([order("bad", "-1")])).await.unwrap();
    assert_eq!(shop.verdict(&producer, "bad").await.reason(), Some(&Reason::BadPayload));
    shop.assert_settled_once(&bank, 6).await;
    assert_eq!(bank.count("effects").await, 5);
}

#[tokio::test]
async fn any_kind_of_error_can_be_returned_and_a_bad_payload_is_found_among_its_causes() {
    async fn fails(_: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        match posting.id().as_str() {
            "boxed" => Err(Box::<dyn std::error::Error + Send + Sync>::from("in a box"))?,
            "text" => Err("just text")?,
            "through" => Err(anyhow::Error::from(posting.json::<u32>().unwrap_err()))?,
            _ => Ok(Verdict::ok_json(&anyhow::Context::context(posting.json::<u32>(), "no amount")?)?),
        }
    }
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _relay) = shop.produce().await;
    let _consumer = bank.consume_with(bank.config().max_attempts(1), fails).await;
    producer.send_many(["boxed", "text", "through", "wrapped"].map(|id| order(id, "x"))).await.unwrap();
    let outcomes = "SELECT coalesce(reason, last_error) FROM postack.inbox ORDER BY id";
    bank.until_rows(outcomes, &["in a box", "just text", "bad_payload", "bad_payload"]).await;
}

#[tokio::test]
async fn sql_function_takes_and_answers_bytea_text_and_jsonb() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (mut consumer, types) = (Consumer::new(bank.config().batch(5)), ["bytea", "text", "jsonb"]);
    for name in types {
        bank.execute(&format!(
            "CREATE FUNCTION echo_{name}(producer text, id text, payload {name}, OUT ok boolean, OUT result {name})
             LANGUAGE plpgsql AS $$ BEGIN
                 INSERT INTO effects (producer, consumer, id) VALUES (producer, 'bank', id);
                 ok := id NOT LIKE '%-no';
                 result := payload;
             END $$"
        ))
        .await;
        consumer = consumer.route(name, Handling::sql(format!("public.echo_{name}")));
    }
    let ((producer, _relay), _consumer) = (shop.produce().await, consumer.start().await.unwrap());
    let payloads = [("yes", &br#"{"a": "\n"}"#[..]), ("no", b"1"), ("words", b"two words"), ("binary", b"\xff\x00")];
    let all =
        types.map(|name| payloads.map(|(id, payload)| order(&format!("{name}-{id}"), payload).message_type(name)));
    producer.send_many(all.into_iter().flatten()).await.unwrap();
    shop.assert_settled_once(&bank, 12).await;
    for name in types {
        for (id, payload) in payloads {
            let verdict = shop.verdict(&producer, &format!("{name}-{id}")).await;
            match (name, id) {
                ("text" | "jsonb", "binary") | ("jsonb", "words") => {
                    assert_eq!(verdict.reason(), Some(&Reason::BadPayload))
                }
                (_, "no") => assert_eq!(verdict, Verdict::rejected(payload)),
                _ => assert_eq!(verdict, Verdict::ok(payload), "{name}-{id}"),
            }
        }
    }
}

#[tokio::test]
async fn sql_functions_see_the_message_are_retried_and_can_handle_results() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    bank.execute(
        "CREATE FUNCTION charge(producer text, id text, payload text, message jsonb, OUT ok boolean, OUT result text)
         LANGUAGE plpgsql AS $$ BEGIN
             IF message ->> 'attempt' = '1' THEN RAISE EXCEPTION 'not yet'; END IF;
             ok := true;
             result := (message ->> 'type') || (message ->> 'attempt');
         END $$",
    )
    .await;
    shop.execute(
        "CREATE FUNCTION charged(consumer text, id text, answer bytea, message jsonb) RETURNS void LANGUAGE sql
         AS $$ INSERT INTO effects (kind, consumer, id, payload) VALUES (message ->> 'verdict', $1, $2, $3) $$",
    )
    .await;
    let (producer, _consumer) = (shop.producer().await, bank.consume(Handling::sql("public.charge")).await);
    let _relay = producer.start_with(Handling::<()>::sql("public.charged")).await.unwrap();
    producer.send(order("a", "x").message_type("t")).await.unwrap();
    shop.until_rows("SELECT kind, consumer, id, convert_from(payload, 'UTF8') FROM effects", &["OK|bank|a|t2"]).await;
}

#[tokio::test]
async fn sql_function_that_is_missing_or_of_another_shape_is_refused_at_the_start() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    bank.execute("CREATE FUNCTION odd(n BIGINT) RETURNS BIGINT LANGUAGE sql AS 'SELECT n'").await;
    for name in ["missing", "odd"] {
        let refused = Consumer::new(bank.config()).handler(Handling::sql(format!("public.{name}"))).start().await;
        assert!(refused.unwrap_err().to_string().contains(name));
    }
}
