//! A handler commits its writes and leaves the posting open.

use std::time::SystemTime;

use postack::{Action, Delivery, Filter};
use postack_tests::prelude::*;

use crate::{named, order, pair_with, start_transfer, with_one_deferred};

const STATES: &str = "SELECT id, processing, delivery, attempts FROM postack.inbox ORDER BY id";

const START_TRANSFER: &str = "
    CREATE FUNCTION start_transfer(producer text, id text, payload text, OUT ok boolean, OUT result text,
        OUT defer_until timestamptz) LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO effects (producer, consumer, id) VALUES (producer, 'bank', id);
        IF id LIKE 'later%' THEN defer_until := 'infinity'; ELSE ok := true; END IF;
    END $$";

#[tokio::test]
async fn rust_and_sql_handlers_defer_in_a_batch_and_the_producer_hears_of_it_unasked() {
    for handler in [start_transfer.into(), Handling::sql("public.start_transfer")] {
        let world = World::new().await;
        let (shop, bank) = world.shop_and_bank().await;
        bank.execute(START_TRANSFER).await;
        let ((producer, _relay), _consumer) =
            tokio::join!(shop.produce(), bank.consume_with(bank.config().batch(4), handler));
        producer.send_many(["first", "later", "now"].map(order)).await.unwrap();

        bank.until_rows(STATES, &["first|OK|SENT|1", "later|PENDING|DEFERRED|1", "now|OK|SENT|1"]).await;
        let heard = "SELECT id, processing, replays FROM postack.outbox
            WHERE deferred_at IS NOT NULL AND audit @> '[{\"by\": \"bank\", \"action\": \"deferred\"}]'";
        shop.until_rows(heard, &["later|PENDING|0"]).await;
        assert!(shop.run(&["show", "later"]).await.ok().contains("deferred at"));
        for party in [&shop, &bank] {
            let deferred = party.admin().await.list(&Filter::all().delivery(Delivery::Deferred), 9).await.unwrap();
            assert_eq!(deferred.iter().map(|it| it.id.as_str()).collect::<Vec<_>>(), ["later"]);
        }
        bank.execute("SELECT postack.answer('shop', 'later', true)").await;
        shop.assert_settled_once(&bank, 3).await;
    }
}

#[tokio::test]
async fn a_worker_defers_under_its_lease_only_and_nobody_takes_the_posting_again() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, _relay) = shop.produce().await;
    let _recorder = bank.ready(Consumer::start_for_workers(bank.config()).await).await;
    producer.send(order("a")).await.unwrap();
    bank.until_count("postack.inbox", 1).await;
    bank.execute("CREATE TABLE taken AS SELECT * FROM postack.take(1)").await;

    assert_eq!(bank.refusal("SELECT postack.defer(receipt, '-infinity') FROM taken").await, "22023");
    assert_eq!(bank.rows("SELECT postack.defer(receipt) FROM taken").await, ["DEFERRED"]);
    for again in ["defer(receipt)", "settle(receipt, true)", "renew(receipt)"] {
        assert_eq!(bank.refusal(&format!("SELECT postack.{again} FROM taken")).await, "55000");
    }
    assert_eq!(bank.count("postack.take(1)").await + bank.count("postack.running").await, 0);
    shop.until("SELECT deferred_at IS NOT NULL FROM postack.outbox").await;
}

#[tokio::test]
async fn a_command_defers_by_a_word_that_no_payload_holds_and_is_not_called_again_for_a_bad_limit() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let script =
        r#"exec:case $POSTING_ID in later*) printf started; echo "$POSTING_DEFER $(cat)";; *) cat; env;; esac"#;
    let consumer = ["consumer", "--handler", script, "--max-attempts", "1"];
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.spawn(&consumer));
    let postings = [("later", ""), ("later-1h", "1h"), ("later-bad", "soon"), ("now", "postack-defer-")];
    producer.send_many(postings.map(|(id, payload)| order(id).payload(payload))).await.unwrap();
    let states = "SELECT id, step, due_at < now() + INTERVAL '2 hours' FROM postack.received ORDER BY id";
    bank.until_rows(states, &["later|DEFERRED|f", "later-1h|DEFERRED|t", "later-bad|DEAD_DEFERRED|t", "now|DONE|t"])
        .await;
}

#[tokio::test]
async fn a_deferred_posting_keeps_its_key_through_a_wiped_broker_and_is_not_handled_again() {
    let mut world = World::new().await;
    let Pair { shop, bank, producer, relay: _relay, consumer: _consumer } = with_one_deferred(&world).await;
    producer.send(order("next").key("k")).await.unwrap();
    world.nats.wipe().await.unwrap();
    bank.until("SELECT replays > 0 FROM postack.inbox").await;
    assert_eq!(bank.rows(STATES).await, ["later|PENDING|DEFERRED|1"]);
    bank.execute("SELECT postack.answer('shop', 'later', false, 'closed')").await;
    shop.assert_settled_once(&bank, 2).await;
}

#[tokio::test]
async fn an_overdue_answer_makes_a_dead_letter_that_only_an_answer_ends_and_no_deadline_rejects() {
    let world = World::new().await;
    let soon = |seconds| SystemTime::now() + Duration::from_secs(seconds);
    let handler = Handling::external(async |posting: Message| {
        Ok(Verdict::defer_until(posting.expires_at().unwrap() + Duration::from_millis(500)))
    });
    let Pair { shop, bank, producer, relay: _relay, consumer } = pair_with(&world, handler).await;
    producer.send(order("a").expires_at(soon(3))).await.unwrap();
    bank.until_rows(STATES, &["a|PENDING|DEAD_LETTER|1"]).await;

    let admin = Admin::from(&consumer);
    assert_eq!(admin.overview().await.unwrap().peers[0].dead_letters, 1);
    assert_eq!(admin.list(&Filter::all().delivery(Delivery::DeadLetter), 9).await.unwrap().len(), 1);
    for action in [Action::Reject, Action::Redrive] {
        assert_eq!(admin.act(action, &named("a"), "").await.unwrap(), 0);
    }
    bank.run(&["reject", "a"]).await.fails_with("postack answer");
    assert_eq!(bank.run(&["answer", "shop", "a", "--rejected", "bounced"]).await.ok(), "a is REJECTED.\n");
    assert_eq!(shop.verdict(&producer, "a").await, Verdict::rejected("bounced"));
}

#[tokio::test]
async fn deferred_postings_are_only_probed_and_their_lost_answers_are_all_recovered() {
    let world = World::new().await;
    let ((shop, bank), wire) = (world.shop_and_bank().await, world.wire().await);
    let ((producer, relay), _consumer) = tokio::join!(shop.produce(), bank.consume(start_transfer));
    producer.send_many((0..100).map(|n| order(&format!("later{n}")))).await.unwrap();
    shop.until_count("postack.sent WHERE lane = 'bank/deferred'", 100).await;
    relay.shutdown().await;

    // A posting that is merely held is replayed in any case once it has been overdue for 120 periods.
    shop.execute("UPDATE postack.sent SET due_at = now() - INTERVAL '5 minutes'").await;
    let (producer, relay) = shop.produce_with(shop.config().replay_after(Duration::from_millis(300))).await;
    shop.until("SELECT sum(replays) >= 3 FROM postack.outbox").await;
    relay.shutdown().await;
    assert!(shop.count("postack.outbox WHERE replays > 0").await < 50);

    bank.execute("SELECT postack.answer(producer, id, true) FROM postack.inbox").await;
    bank.until_count("postack.inbox WHERE ack = 'ACKED_RESULT'", 100).await;
    wire.purge("RESULTS.shop.bank").await;
    let _relay = producer.start().await.unwrap();
    shop.assert_settled_once(&bank, 100).await;
}

#[tokio::test]
async fn an_answer_becomes_overdue_while_the_broker_is_away() {
    let mut world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let recorder = bank.ready(Consumer::start_for_workers(bank.config()).await).await;
    wire.send("POSTINGS.bank.shop", &posting("shop", "bank", "a")).await;
    bank.until_count("postack.inbox", 1).await;
    world.nats.kill().await.unwrap();
    eventually("the instance misses the broker", async || recorder.check().await.is_err()).await;
    bank.execute("SELECT postack.defer(receipt, now()) FROM postack.take(1)").await;
    bank.until_rows(STATES, &["a|PENDING|DEAD_LETTER|1"]).await;
}
