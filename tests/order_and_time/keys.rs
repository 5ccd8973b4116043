use postack::{Action, Filter};
use postack_tests::prelude::*;

use crate::in_millis;

fn keyed(key: &str, id: &str) -> Posting {
    Posting::to("bank").key(key).id(id)
}

const ORDER: &str = "SELECT id FROM effects ORDER BY n";

#[tokio::test]
async fn each_key_keeps_its_order_across_instances_retries_and_a_wiped_broker() {
    let mut world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let quick = || shop.config().replay_after(Duration::from_secs(1));
    let ((producer, _a), _b, _c, _d) =
        tokio::join!(shop.produce_with(quick()), shop.produce_with(quick()), bank.consume(apply), bank.consume(apply));
    // The ids run backwards, so that no order by id can pass for the order posted.
    let posting = |n: usize| {
        keyed(&format!("k{}", n % 10), &format!("k{}-{}", n % 10, 999 - n)).payload(if n.is_multiple_of(7) {
            "fail 1"
        } else {
            ""
        })
    };
    producer.send_many((0..150).map(posting)).await.unwrap();
    bank.until("SELECT count(*) > 30 FROM effects").await;
    world.nats.wipe().await.unwrap();
    shop.execute("SELECT postack.post('bank', '', 'k' || n % 10 || '-' || 999 - n, NULL, NULL, 'k' || n % 10) FROM generate_series(150, 199) AS n").await;

    shop.assert_settled_once(&bank, 200).await;
    for key in 0..10 {
        let posted: Vec<_> = (key..200).step_by(10).map(|n| format!("k{key}-{}", 999 - n)).collect();
        assert_eq!(bank.rows(&format!("SELECT id FROM effects WHERE id LIKE 'k{key}-%' ORDER BY n")).await, posted);
    }
}

#[tokio::test]
async fn different_keys_run_in_parallel_and_one_key_does_not() {
    let world = World::new().await;
    let ((shop, bank), gate) = (world.shop_and_bank().await, Gate::default());
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume(gate.clone()));
    producer
        .send_many([keyed("a", "a1"), keyed("a", "a2"), keyed("b", "b1"), Posting::to("bank").id("free")])
        .await
        .unwrap();
    gate.until_calls(3).await;
    shop.until_rows("SELECT id, delivery FROM postack.outbox WHERE ack = 'NACKED'", &["a2|PENDING"]).await;
    gate.open();
    shop.assert_settled_once(&bank, 4).await;
}

#[tokio::test]
async fn a_posting_that_commits_late_waits_for_the_one_that_overtook_it() {
    let world = World::new().await;
    let ((shop, bank), gate) = (world.shop_and_bank().await, Gate::default());
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume(gate.clone()));
    let mut client = shop.connect().await;
    let tx = client.transaction().await.unwrap();
    producer.post(&tx, keyed("k", "slow")).await.unwrap();
    producer.send(keyed("k", "quick")).await.unwrap();
    gate.until_calls(1).await;
    tx.commit().await.unwrap();

    producer.send(keyed("other", "witness")).await.unwrap();
    shop.until_rows("SELECT id, delivery FROM postack.outbox WHERE ack = 'NACKED'", &["slow|PENDING"]).await;
    gate.open();
    shop.assert_settled_once(&bank, 3).await;
}

#[tokio::test]
async fn a_dead_letter_holds_up_its_own_key_and_no_other() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce(), bank.consume_with(bank.config().max_attempts(1), apply));
    producer.send_many([keyed("a", "a1").payload("fail"), keyed("a", "a2")]).await.unwrap();
    bank.until_count("postack.inbox WHERE delivery = 'DEAD_LETTER'", 1).await;
    producer.send_many([keyed("b", "b1"), keyed("b", "b2")]).await.unwrap();
    bank.until_rows(ORDER, &["b1", "b2"]).await;

    bank.admin().await.act(Action::Reject, &Filter::all(), "").await.unwrap();
    bank.until_rows(ORDER, &["b1", "b2", "a2"]).await;
}

#[tokio::test]
async fn a_scheduled_posting_is_not_published_early_and_keeps_its_place_under_its_key() {
    let world = World::new().await;
    let Pair { shop, bank, producer, relay: _relay, consumer: _consumer } = world.pair().await;
    let (soon, never) = (in_millis(700), in_millis(3_600_000));
    let unkeyed = |id: &str, time| Posting::to("bank").id(id).not_before(time);
    producer
        .send_many([
            keyed("k", "first").not_before(soon),
            keyed("k", "second"),
            unkeyed("soon", soon),
            unkeyed("never", never),
        ])
        .await
        .unwrap();

    shop.until_rows(
        "SELECT id, published_at >= not_before FROM postack.outbox WHERE processing = 'OK' ORDER BY id",
        &["first|t", "second|", "soon|t"],
    )
    .await;
    assert_eq!(bank.rows("SELECT id FROM effects WHERE id <> 'soon' ORDER BY n").await, ["first", "second"]);
    let backlog = &shop.admin().await.overview().await.unwrap().peers[0];
    assert_eq!((backlog.pending, backlog.scheduled), (0, 1));
}

#[tokio::test]
async fn a_cancel_that_is_not_committed_holds_up_its_own_key_and_no_other() {
    let world = World::new().await;
    let ((shop, bank), gate) = (world.shop_and_bank().await, Gate::default());
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume(gate.clone()));
    producer.send_many([keyed("a", "a1"), keyed("a", "a2"), keyed("a", "a3")]).await.unwrap();
    gate.until_calls(1).await;
    shop.until_count("postack.sent WHERE turn = 'WAITING'", 2).await;
    let undecided = shop.connect().await;
    undecided.batch_execute("BEGIN; SELECT postack.cancel('a2')").await.unwrap();
    gate.open();
    shop.verdict(&producer, "a1").await;

    producer.send(keyed("b", "b1")).await.unwrap();
    shop.verdict(&producer, "b1").await;
    undecided.batch_execute("ROLLBACK").await.unwrap();
    shop.assert_settled_once(&bank, 4).await;
    assert_eq!(bank.rows(ORDER).await, ["a1", "b1", "a2", "a3"]);
}

#[tokio::test]
async fn settled_postings_are_replayed_to_a_restored_consumer_in_their_keys_order() {
    let world = World::new().await;
    let Pair { shop, bank, producer, relay: _relay, consumer } = world.pair().await;
    let ids: Vec<_> = (0..12).map(|n| (999 - n).to_string()).collect();
    // Each fails at first, so that the next would overtake it if it could.
    producer.send_many(ids.iter().map(|id| keyed("k", id).payload("fail 1"))).await.unwrap();
    shop.assert_settled_once(&bank, ids.len()).await;
    consumer.shutdown().await;
    let restored = world.party("bank").await;
    let _consumer = restored.consume(apply).await;

    let newest_first = ids.iter().rev().map(String::as_str);
    assert_eq!(shop.run(&["replay"].into_iter().chain(newest_first).collect::<Vec<_>>()).await.ok(), "12 replayed.\n");
    producer.send(keyed("k", "new")).await.unwrap();

    shop.assert_settled_once(&restored, 13).await;
    assert_eq!(restored.rows(ORDER).await, [ids, vec!["new".into()]].concat());
}

#[tokio::test]
async fn a_settled_posting_is_replayed_past_the_dead_letter_that_has_its_key() {
    let world = World::new().await;
    let Pair { shop, bank, producer, relay: _relay, consumer } = world.pair().await;
    producer.send(keyed("k", "open")).await.unwrap();
    shop.assert_settled_once(&bank, 1).await;
    consumer.shutdown().await;
    async fn needs_open(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
        let verdict = apply(tx, posting).await?;
        let opened = tx.query_typed("SELECT 1 FROM effects WHERE id = 'open'", &[]).await?;
        if opened.is_empty() { Err("no such account")? } else { Ok(verdict) }
    }
    let restored = world.party("bank").await;
    let consumer = restored.consume_with(restored.config().max_attempts(1), needs_open).await;
    producer.send_many([keyed("k", "debit"), keyed("k", "close")]).await.unwrap();
    restored.until_count("postack.inbox WHERE delivery = 'DEAD_LETTER'", 1).await;

    let settled = Filter::all().processing(postack::Processing::Ok);
    assert_eq!(Admin::from(&producer).act(Action::Replay, &settled, "").await.unwrap(), 1);
    restored.until_rows(ORDER, &["open"]).await;
    assert_eq!(Admin::from(&consumer).act(Action::Redrive, &Filter::all(), "").await.unwrap(), 1);

    shop.assert_settled_once(&restored, 3).await;
    assert_eq!(restored.rows(ORDER).await, ["open", "debit", "close"]);
}
