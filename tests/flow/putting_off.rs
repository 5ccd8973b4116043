//! "Not now", "do not retry", "not before", and an operator's "now".

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use postack_tests::prelude::*;

use crate::{Pulling, orders};

const STATES: &str = "
    SELECT id, delivery, attempts, last_error, audit -> -1 ->> 'action', due_at > now() + INTERVAL '50 minutes'
    FROM postack.inbox JOIN (SELECT id, due_at FROM postack.received) AS r USING (id) WHERE processing = 'PENDING' ORDER BY id";
const ASKED: [&str; 2] = ["later|PENDING|0||snoozed|t", "never|DEAD_LETTER|1|no such account|dead_letter|f"];

const ASK: &str = "
    CREATE FUNCTION ask(producer text, id text, payload text, OUT ok boolean, OUT result text) LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO effects (producer, consumer, id) VALUES (producer, 'bank', id);
        IF id = 'later' THEN PERFORM postack.snooze('1 hour'); END IF;
        IF id = 'never' THEN PERFORM postack.give_up('no such account'); END IF;
        ok := true;
    END $$";

async fn ask(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    write_effect(tx, posting).await?;
    match posting.id().as_str() {
        "later" => Err(HandlerError::snooze(Duration::from_secs(3600))),
        "never" => Err(HandlerError::give_up("no such account")),
        _ => Ok(Verdict::ok("")),
    }
}

fn postings() -> Vec<Posting> {
    ["first", "later", "never", "other"].map(|id| Posting::to("bank").id(id)).into()
}

#[tokio::test]
async fn a_handler_can_snooze_or_give_up_and_neither_keeps_its_writes_or_harms_its_batch() {
    for handler in [ask.into(), Handling::sql("public.ask")] {
        let it = Pulling::start().await;
        it.bank.execute(ASK).await;
        it.deliver(postings()).await;
        let _consumer = it.bank.consume_with(it.bank.config().batch(4), handler).await;
        it.bank.until_rows(STATES, &ASKED).await;
        it.bank.until_rows("SELECT id FROM effects ORDER BY id", &["first", "other"]).await;
    }
}

#[tokio::test]
async fn a_worker_can_do_the_same() {
    let it = Pulling::start().await;
    it.deliver(postings()[1..3].into()).await;
    it.bank.execute("CREATE TABLE taken AS SELECT * FROM postack.take(2)").await;
    for delay in ["NULL", "'2 years'"] {
        assert_eq!(it.bank.refusal(&format!("SELECT postack.snooze(receipt, {delay}) FROM taken")).await, "22023");
    }
    let both = "SELECT postack.snooze(receipt, '1 hour') > now() FROM taken WHERE id = 'later';
        SELECT postack.give_up(receipt, 'no such account') FROM taken WHERE id = 'never'";
    assert_eq!(it.bank.rows(both).await, ["t", "DEAD_LETTER"]);
    assert_eq!(it.bank.rows(both).await, ["", ""]);
    assert_eq!(it.bank.rows(STATES).await, ASKED);
}

#[tokio::test]
async fn a_posting_can_be_snoozed_more_often_than_it_has_attempts() {
    let (it, calls) = (Pulling::start().await, Arc::new(AtomicUsize::new(0)));
    let handler = Handling::external(move |posting: Message| {
        let is_early = calls.fetch_add(1, SeqCst) < 5;
        async move {
            if is_early {
                Err(HandlerError::snooze(Duration::from_millis(5)))
            } else {
                Ok(Verdict::ok(posting.attempt().to_string()))
            }
        }
    });
    let _consumer = it.bank.consume_with(it.bank.config().max_attempts(1), handler).await;
    it.producer.send_many(orders("a", 1)).await.unwrap();
    assert_eq!(it.shop.verdict(&it.producer, "a0000").await.payload(), b"1");
}

#[tokio::test]
async fn retry_after_counts_an_attempt_and_redriving_what_failed_ends_the_wait() {
    let it = Pulling::start().await;
    without_restarts(&it.bank).await;
    let handler = Handling::external(async |posting: Message| match posting.attempt() {
        1 => Err(HandlerError::new("busy").retry_after(Duration::from_secs(3600))),
        attempt => Ok(Verdict::ok(attempt.to_string())),
    });
    let _consumer = it.bank.consume(handler).await;
    it.producer.send_many(orders("a", 1)).await.unwrap();
    it.bank.until_rows(STATES, &["a0000|FAILED|1|busy|failed|t"]).await;
    assert_eq!(it.bank.run(&["redrive", "--all"]).await.ok(), "0 redriven.\n");
    it.bank.run(&["redrive", "a0000"]).await.fails_with("--status failed");
    assert_eq!(it.bank.run(&["redrive", "--status", "failed"]).await.ok(), "1 redriven.\n");
    assert_eq!(it.shop.verdict(&it.producer, "a0000").await.payload(), b"2");
}
