//! `take_results`, `finish_result`, `fail_result`, `verdict` and `answer_in_test`.

use futures_util::future::join_all;
use postack::tokio_postgres::{AsyncMessage, NoTls};
use postack_testkit::Process;
use postack_tests::prelude::*;

const LEASE_LOST: &str = "55000";

/// A shop whose verdicts wait for workers, and a bank that answers.
struct Shop {
    shop: Party,
    _running: (Process, Instance, World),
}

impl Shop {
    async fn start(flags: &[&str]) -> Self {
        let world = World::new().await;
        let (shop, bank) = world.shop_and_bank().await;
        let arguments = [&["producer", "--on-result", "pull"], flags].concat();
        let (relay, consumer) = tokio::join!(shop.spawn(&arguments), bank.consume(apply));
        Self { shop, _running: (relay, consumer, world) }
    }

    /// Waits until a result can be taken, and returns its receipt.
    async fn take(&self) -> String {
        let mut receipts = Vec::new();
        eventually("a result to take", async || {
            receipts = self.shop.rows("SELECT receipt FROM postack.take_results()").await;
            !receipts.is_empty()
        })
        .await;
        receipts.remove(0)
    }
}

fn finish_sql(receipt: &str) -> String {
    format!("INSERT INTO effects (kind) VALUES ('result'); SELECT postack.finish_result('{receipt}')")
}

#[tokio::test]
async fn workers_are_notified_and_take_each_result_whole_and_once() {
    let Shop { shop, .. } = &Shop::start(&["--lease", "10m"]).await;
    let (listener, mut connection) = postack::tokio_postgres::connect(&shop.url, NoTls).await.unwrap();
    let notified = tokio::spawn(std::future::poll_fn(move |cx| connection.poll_message(cx)));
    listener.batch_execute("LISTEN postack_results").await.unwrap();
    shop.execute(r#"SELECT postack.post('bank', 'reject', 'a:é', 'charge', '{"x":"y"}', 'k')"#).await;
    let heard = within("a notification", notified).await.unwrap();
    assert!(matches!(heard, Some(Ok(AsyncMessage::Notification(it))) if it.payload() == "postack"));

    let fields = "SELECT consumer, id, type, metadata, key, attempt, lease_ends_at > now() + '9 minutes', idempotency_key,
        processing, result = payload, reason, result_pruned, postack.finish_result(receipt) FROM postack.take_results(5)";
    shop.until_rows(fields, &[r#"bank|a:é|charge|{"x": "y"}|k|1|t|result:shop:a:é|REJECTED|t||f|DONE"#]).await;

    shop.execute("SELECT postack.post('bank', 'x') FROM generate_series(1, 600)").await;
    let worker = async |_| {
        let client = shop.connect().await;
        let work =
            "INSERT INTO effects (id, kind) SELECT id, postack.finish_result(receipt) FROM postack.take_results(7)";
        while shop.count("effects").await < 600 {
            client.batch_execute(work).await.unwrap();
        }
    };
    within("the workers", join_all((0..4).map(worker))).await;
    assert_eq!(shop.rows("SELECT count(*), count(DISTINCT id) FROM effects").await, ["600|600"]);
    assert_eq!(shop.count("postack.outbox WHERE result_handler = 'DONE' AND result_handler_attempts = 1").await, 601);
}

#[tokio::test]
async fn a_lease_holds_while_it_is_renewed_and_then_passes_on_without_the_first_workers_writes() {
    let it = Shop::start(&["--lease", "3s"]).await;
    it.shop.execute("SELECT postack.post('bank', 'x')").await;
    let old = it.take().await;
    let first_end: String = it.shop.scalar(&format!("SELECT postack.renew('{old}')::TEXT")).await;
    it.shop.until(&format!("SELECT now() > '{first_end}' FROM postack.renew('{old}')")).await;
    assert_eq!(it.shop.count("postack.take_results()").await, 0);

    let new = it.take().await;
    assert_eq!(it.shop.refusal(&finish_sql(&old)).await, LEASE_LOST);
    assert_eq!(it.shop.rows(&format!("SELECT postack.fail_result('{old}', 'late') IS NULL")).await, ["t"]);
    it.shop.execute(&finish_sql(&new)).await;
    assert_eq!(it.shop.refusal(&finish_sql(&new)).await, LEASE_LOST);
    assert_eq!(it.shop.count("effects").await, 1);
    it.shop.until_count("postack.renewals", 0).await;
}

#[tokio::test]
async fn a_result_is_snoozed_failed_given_up_and_redriven_on_the_producers_terms() {
    let it = Shop::start(&["--lease", "10m", "--max-attempts", "2"]).await;
    it.shop.execute("SELECT postack.post('bank', 'x', 'a')").await;
    for (call, state) in [
        ("snooze(receipt, '0')", "PENDING|0|"),
        ("fail_result(receipt, 'first')", "FAILED|1|first"),
        ("fail_result(receipt, 'second')", "DEAD_LETTER|2|second"),
        ("give_up(receipt, 'at once')", "DEAD_LETTER|1|at once"),
        ("finish_result(receipt)", "DONE|1|"),
    ] {
        it.shop
            .execute(&format!("SELECT postack.{call} FROM (SELECT '{}' AS receipt) AS taken", it.take().await))
            .await;
        let states =
            it.shop.rows("SELECT result_handler, result_handler_attempts, last_error FROM postack.outbox").await;
        assert_eq!(states, [state], "{call}");
        if state.starts_with("DEAD") {
            it.shop.run(&["redrive", "a"]).await.ok();
        }
    }
}

#[tokio::test]
async fn a_result_that_keeps_killing_its_worker_becomes_a_dead_letter_alone() {
    let Shop { shop, .. } = &Shop::start(&["--lease", "500ms", "--max-attempts", "2"]).await;
    shop.execute("SELECT postack.post('bank', 'x', id) FROM unnest('{a,poison,b}'::TEXT[]) AS id").await;
    shop.until_count("postack.outbox WHERE processing = 'OK'", 3).await;
    eventually("only the dead letter is left", async || {
        let taken = shop.rows("SELECT receipt FROM postack.take_results(10)").await;
        for receipt in taken.iter().filter(|_| !taken.iter().any(|it| it.ends_with("poison"))) {
            shop.execute(&finish_sql(receipt)).await;
        }
        shop.count("postack.outbox WHERE result_handler IN ('DONE', 'DEAD_LETTER')").await == 3
    })
    .await;
    let states = shop.rows("SELECT id, result_handler FROM postack.outbox ORDER BY id").await;
    assert_eq!(states, ["a|DONE", "b|DONE", "poison|DEAD_LETTER"]);
}

#[tokio::test]
async fn a_test_answers_only_a_posting_that_has_never_left() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    shop.admin().await;
    shop.execute("SELECT postack.post('bank', 'x', 'a', key => 'k'), postack.post('bank', 'x', 'b', key => 'k')").await;
    let verdict = |id| format!("SELECT processing, convert_from(result, 'UTF8') FROM postack.verdict('{id}')");
    assert_eq!((shop.rows(&verdict("a")).await, shop.rows(&verdict("c")).await), (vec!["PENDING|".into()], vec![]));

    shop.execute("SELECT postack.answer_in_test('a', false, 'no')").await;

    assert_eq!(shop.rows(&verdict("a")).await, ["REJECTED|no"]);
    assert_eq!(shop.rows("SELECT id, processing FROM postack.take_results(5)").await, ["a|REJECTED"]);
    let _relay = shop.produce().await;
    shop.until_rows("SELECT id FROM postack.outbox WHERE published_at IS NOT NULL", &["b"]).await;
    for (id, state) in [("a", "55000"), ("b", "55000"), ("c", "P0002")] {
        assert_eq!(shop.refusal(&format!("SELECT postack.answer_in_test('{id}', true)")).await, state);
    }
}
