//! The producer asks for a posting back, and the consumer decides.

use postack::{Action, Filter, Scope, Side};
use postack_tests::prelude::*;

use crate::{named, order, pair_with, recall, with_one_deferred};

const SEEN: &str = "SELECT processing, recall_asked_at IS NOT NULL FROM postack.inbox";

async fn assert_recalled(it: &Pair, id: &str) {
    assert_eq!(it.shop.verdict(&it.producer, id).await.reason(), Some(&Reason::Recalled));
    assert_eq!(it.bank.count(&format!("effects WHERE id = '{id}'")).await, 0);
    assert_eq!(it.shop.count("postack.issues").await + it.bank.count("postack.issues").await, 0);
}

#[tokio::test]
async fn a_posting_that_never_left_is_cancelled_and_a_settled_one_stays() {
    let world = World::new().await;
    let it = world.pair().await;
    it.shop
        .execute(
            "SELECT postack.post('bank', '', id, not_before => now() + '1 hour') FROM unnest('{a,b}'::TEXT[]) AS id",
        )
        .await;
    it.producer.send(order("done")).await.unwrap();
    it.shop.verdict(&it.producer, "done").await;

    assert_eq!(recall(&it.producer, "a").await, 1);
    let recalls = "SELECT postack.recall('a'), postack.recall('b'), postack.recall('done')";
    assert_eq!(it.shop.rows(recalls).await, ["CANCELLED|CANCELLED|SETTLED"]);
    assert_eq!(it.shop.count("postack.outbox WHERE reason = 'cancelled'").await, 2);
    assert_eq!(it.shop.refusal("SELECT postack.recall('unknown')").await, "P0002");
    it.shop.run(&["recall", "done"]).await.fails_with("too late");
}

#[tokio::test]
async fn a_posting_that_waits_or_is_a_dead_letter_is_recalled() {
    let world = World::new().await;
    let it = world.pair().await;
    Admin::from(&it.consumer).pause(&Scope::all().side(Side::Inbox).message_type("paused")).await.unwrap();
    it.producer.send_many([order("waits").message_type("paused"), order("dead").payload("fail")]).await.unwrap();
    it.bank.until_rows("SELECT delivery FROM postack.inbox ORDER BY id", &["DEAD_LETTER", "PENDING"]).await;

    assert_eq!(it.shop.rows("SELECT postack.recall('waits')").await, ["ASKED"]);
    it.shop.run(&["recall", "dead"]).await.ok();
    for id in ["waits", "dead"] {
        assert_recalled(&it, id).await;
    }
    it.shop.run(&["recall", "dead"]).await.ok();
}

#[tokio::test]
async fn a_recall_survives_the_loss_of_the_broker_and_its_posting_is_never_handled() {
    let mut world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, relay) = shop.produce().await;
    producer.send(order("a")).await.unwrap();
    shop.until("SELECT ack = 'ACKED_POSTING' FROM postack.outbox").await;
    assert_eq!([recall(&producer, "a").await, recall(&producer, "a").await], [1, 0]);
    shop.until("SELECT replays = 1 AND delivery = 'SENT' FROM postack.outbox").await;
    world.nats.wipe().await.unwrap();
    let consumer = bank.consume(apply).await;
    assert_recalled(&Pair { shop, bank, producer, relay, consumer }, "a").await;
}

#[tokio::test]
async fn a_running_attempt_gives_its_verdict_and_one_that_fails_is_the_last() {
    for (payload, verdict) in [("", "OK|t"), ("fail", "REJECTED|t")] {
        let (world, gate) = (World::new().await, Gate::default());
        let it = pair_with(&world, gate.clone()).await;
        it.producer.send(order("a").payload(payload)).await.unwrap();
        gate.until_calls(1).await;
        recall(&it.producer, "a").await;
        it.bank.until_rows(SEEN, &["PENDING|t"]).await;
        gate.open();
        it.bank.until_rows(SEEN, &[verdict]).await;
        it.shop.assert_settled_once(&it.bank, 1).await;
    }
}

#[tokio::test]
async fn after_an_attempt_outside_the_database_only_the_handler_decides() {
    let world = World::new().await;
    let handler = Handling::external(async |posting: Message| match posting.is_recall_asked() {
        true => Ok(Verdict::rejected("undone")),
        false => Err(HandlerError::snooze(Duration::from_millis(300))),
    });
    let it = pair_with(&world, handler).await;
    it.producer.send(order("a")).await.unwrap();
    it.bank.until("SELECT audit::TEXT LIKE '%snoozed%' FROM postack.inbox").await;
    recall(&it.producer, "a").await;
    assert_eq!(it.shop.verdict(&it.producer, "a").await, Verdict::rejected("undone"));
}

#[tokio::test]
async fn a_deferred_posting_shows_the_recall_and_waits_for_its_answer() {
    let world = World::new().await;
    let it = with_one_deferred(&world).await;
    recall(&it.producer, "later").await;
    it.bank.until("SELECT audit -> -1 ->> 'action' = 'recall_too_late' FROM postack.inbox").await;
    assert_eq!(it.bank.rows(SEEN).await, ["PENDING|t"]);
    it.bank.execute("SELECT postack.answer('shop', 'later', true)").await;
    it.shop.assert_settled_once(&it.bank, 1).await;
}

#[tokio::test]
async fn an_open_transaction_that_has_recalled_holds_up_no_verdict() {
    let (world, gate) = (World::new().await, Gate::default());
    let it = pair_with(&world, gate.clone()).await;
    it.producer.send(order("a")).await.unwrap();
    gate.until_calls(1).await;
    let application = it.shop.connect().await;
    application.batch_execute("BEGIN; SELECT postack.recall('a')").await.unwrap();
    gate.open();
    assert!(it.shop.verdict(&it.producer, "a").await.is_ok());
    application.batch_execute("COMMIT").await.unwrap();
    it.shop.until_count("postack.recalls", 0).await;
    assert_eq!(it.shop.rows("SELECT replays FROM postack.outbox").await, ["0"]);
}

#[tokio::test]
async fn a_recall_of_other_content_withdraws_nothing() {
    let world = World::new().await;
    let (it, wire) = (world.pair().await, world.wire().await);
    Admin::from(&it.consumer).pause(&Scope::all()).await.unwrap();
    let mut copy = posting("mall", "bank", "a");
    wire.send("POSTINGS.bank.mall", &copy).await;
    it.bank.until_count("postack.inbox", 1).await;
    (copy["recall"], copy["payload"]) = (json!(true), json!(1));
    wire.send("POSTINGS.bank.mall", &copy).await;
    it.bank.until_count("postack.issues", 1).await;
    assert_eq!(it.bank.rows(SEEN).await, ["PENDING|f"]);
}

#[tokio::test]
async fn a_replay_of_a_handlers_verdict_overrules_a_recall_at_a_consumer_that_forgot_it() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let (_consumer, [recall, repair]) = (bank.consume(apply).await, recall_and_repair());
    wire.send("POSTINGS.bank.shop", &recall).await;
    bank.until_rows(SEEN, &["REJECTED|t"]).await;
    wire.send("POSTINGS.bank.shop", &repair).await;
    bank.until_rows(SEEN, &["OK|f"]).await;
}

/// What a shop sends that has asked for `a` back, and later replays it with a handler's verdict.
fn recall_and_repair() -> [Value; 2] {
    let (mut recall, mut repair) = (posting("shop", "bank", "a"), posting("shop", "bank", "a"));
    (recall["recall"], recall["replays"]) = (json!(true), json!(1));
    (repair["status"], repair["replays"]) = (json!({"processing": "OK"}), json!(2));
    [recall, repair]
}

/// The producer would take that for the last word on its repair.
#[tokio::test]
async fn a_recall_that_arrives_with_a_repair_is_not_given_as_the_answer_to_the_repair() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _consumer = bank.consume(apply).await;
    wire.send("POSTINGS.bank.shop", &json!(recall_and_repair())).await;
    wire.until_drained("POSTINGS").await;
    bank.until("SELECT ack = 'ACKED_RESULT' FROM postack.inbox").await;
    let results = wire.envelopes("RESULTS.shop.bank").await;
    assert!(!results.iter().any(|it| it["reason"] == "recalled" && it["replays"] == 2), "{results:?}");
}

#[tokio::test]
async fn a_recall_that_a_repair_has_overtaken_withdraws_nothing() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _recorder = bank.ready(Consumer::start_for_workers(bank.config()).await).await;
    for copy in recall_and_repair().iter().rev() {
        wire.send("POSTINGS.bank.shop", copy).await;
        wire.until_drained("POSTINGS").await;
    }
    assert_eq!(bank.rows(SEEN).await, ["PENDING|f"]);
}

#[tokio::test]
async fn a_rejection_that_was_fetched_by_posting_again_outlasts_a_replay() {
    let world = World::new().await;
    let it = world.pair().await;
    let (shop, bank) = (Admin::from(&it.producer), Admin::from(&it.consumer));
    bank.pause(&Scope::all()).await.unwrap();
    let late = order("expired").expires_at(std::time::SystemTime::UNIX_EPOCH);
    it.producer.send_many([late, order("recalled")]).await.unwrap();
    it.bank.until_count("postack.inbox", 2).await;
    recall(&it.producer, "recalled").await;
    it.shop.verdict(&it.producer, "recalled").await;
    bank.resume(&Scope::all()).await.unwrap();
    it.shop.assert_settled_once(&it.bank, 2).await;

    assert_eq!(shop.prune(&Filter::all()).await.unwrap(), 2);
    it.producer.send_many(["expired", "recalled"].map(order)).await.unwrap();
    it.shop.assert_settled_once(&it.bank, 2).await;
    for id in ["expired", "recalled"] {
        assert_eq!(shop.act(Action::Replay, &named(id), "").await.unwrap(), 1);
    }
    it.shop.until_count("postack.sent WHERE step = 'DONE'", 2).await;
    assert_eq!(it.bank.rows("SELECT reason FROM postack.inbox ORDER BY id").await, ["expired", "recalled"]);
}

#[tokio::test]
async fn a_dead_letter_whose_handler_committed_by_itself_is_not_withdrawn() {
    async fn commit(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        let verdict = apply(tx, posting).await?;
        tx.batch_execute("COMMIT").await?;
        Ok(verdict)
    }
    let world = World::new().await;
    let it = pair_with(&world, commit).await;
    it.producer.send(order("a")).await.unwrap();
    it.bank.until("SELECT delivery = 'DEAD_LETTER' FROM postack.inbox").await;
    recall(&it.producer, "a").await;
    it.bank.until("SELECT audit -> -1 ->> 'action' LIKE 'recall%' FROM postack.inbox").await;
    assert_eq!(it.bank.rows(SEEN).await, ["PENDING|t"]);
}

#[tokio::test]
async fn nothing_takes_a_posting_while_its_recall_waits_to_be_decided() {
    for has_handler in [false, true] {
        let world = World::new().await;
        let (bank, wire) = (world.party("bank").await, world.wire().await);
        let recorder = bank.ready(Consumer::start_for_workers(bank.config()).await).await;
        wire.send("POSTINGS.bank.shop", &json!(["a", "b"].map(|id| posting("shop", "bank", id)))).await;
        bank.until_count("postack.inbox", 2).await;
        recorder.shutdown().await;
        bank.execute(
            "INSERT INTO postack.recalls (side, id, peer) VALUES ('inbox', 'a', 'shop');
             CREATE FUNCTION stay() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
             CREATE TRIGGER undecided BEFORE DELETE ON postack.recalls FOR EACH ROW EXECUTE FUNCTION stay();
             CREATE TRIGGER undecided BEFORE UPDATE OF recall_asked_at ON postack.received
                 FOR EACH ROW EXECUTE FUNCTION stay()",
        )
        .await;
        if has_handler {
            let _consumer = bank.consume_with(bank.config().concurrency(1), apply).await;
            bank.until("SELECT processing = 'OK' FROM postack.inbox WHERE id = 'b'").await;
            assert_eq!(bank.rows("SELECT id FROM effects").await, ["b"]);
        } else {
            assert_eq!(bank.rows("SELECT id FROM postack.take(2)").await, ["b"]);
        }
    }
}

#[tokio::test]
async fn recalls_of_locked_postings_hold_up_no_other() {
    let world = World::new().await;
    let (bank, wire) = (world.party("bank").await, world.wire().await);
    let _recorder = bank.ready(Consumer::start_for_workers(bank.config().claim_size(2)).await).await;
    let mut copies = ["a", "b", "c"].map(|id| posting("shop", "bank", id));
    wire.send("POSTINGS.bank.shop", &json!(copies)).await;
    bank.until_count("postack.inbox", 3).await;
    let application = bank.connect().await;
    application.batch_execute("BEGIN; SELECT FROM postack.received WHERE id < 'c' FOR UPDATE").await.unwrap();
    copies.iter_mut().for_each(|copy| copy["recall"] = json!(true));
    wire.send("POSTINGS.bank.shop", &json!(copies)).await;
    bank.until_rows("SELECT id FROM postack.inbox WHERE reason = 'recalled'", &["c"]).await;
}

#[tokio::test]
async fn a_recall_is_sent_again_until_an_answer_confirms_it() {
    let world = World::new().await;
    let (shop, wire) = (world.party("shop").await, world.wire().await);
    let (producer, _relay) = shop.produce().await;
    producer.send(order("a")).await.unwrap();
    shop.until("SELECT ack = 'ACKED_POSTING' FROM postack.outbox").await;
    recall(&producer, "a").await;
    shop.until("SELECT replays = 1 AND delivery = 'SENT' FROM postack.outbox").await;
    for (confirms, lane) in [(false, "bank"), (true, "bank/held")] {
        let mut answer = result("shop", "bank", "a", "PENDING");
        (answer["replays"], answer["recall"]) = (json!(1), json!(confirms));
        wire.send("RESULTS.shop.bank", &answer).await;
        wire.until_drained("RESULTS").await;
        assert_eq!(shop.rows("SELECT lane FROM postack.sent").await, [lane]);
    }
}

#[tokio::test]
async fn a_posting_that_an_instance_of_the_first_release_may_have_tried_is_not_withdrawn() {
    let world = World::new().await;
    let it = world.pair().await;
    Admin::from(&it.consumer).pause(&Scope::all()).await.unwrap();
    // The columns that its heartbeat writes.
    let first_release = "INSERT INTO postack.instances (id, role, host, version, sessions, dead_at, leases)
        VALUES ('old', 'consumer', '', '', 'old', now() + INTERVAL '1 hour', '{}')";
    for (id, then) in [("beside", first_release), ("after", "DELETE FROM postack.instances WHERE id = 'old'")] {
        it.bank.execute(then).await;
        it.producer.send(order(id)).await.unwrap();
        it.bank.until_count(&format!("postack.inbox WHERE id = '{id}'"), 1).await;
    }
    it.shop.run(&["recall", "after", "beside"]).await.ok();
    let decided = "SELECT id, audit -> -1 ->> 'action' = 'recall_too_late', reason FROM postack.inbox ORDER BY id";
    it.bank.until_rows(decided, &["after|f|recalled", "beside|t|"]).await;
}
