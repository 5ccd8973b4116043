//! `take`, `renew`, `settle` and `fail`.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use postack_tests::prelude::*;

use crate::Pulling;

const LEASE_LOST: &str = "55000";
const VERDICTS: &str = "SELECT id, processing FROM postack.outbox ORDER BY id";

/// A worker's transaction: one write and the verdict. Statements sent together commit or roll back together.
fn apply_sql(receipt: &str, id: &str) -> String {
    format!(
        "INSERT INTO effects (producer, consumer, id) VALUES ('shop', 'bank', '{id}');
         SELECT postack.settle('{receipt}', true)"
    )
}

#[tokio::test]
async fn take_hands_out_the_whole_posting_once_and_renew_extends_its_lease() {
    let it = Pulling::start(&["--lease", "10m"]).await;
    let post =
        r#"SELECT postack.post('bank', '\x00ff'::BYTEA, 'a:b:é', 'charge', '{"x":"y"}', 'k', NULL, '2999-01-01Z')"#;
    it.shop.execute(post).await;
    it.bank.until_count("postack.inbox", 1).await;
    it.bank.execute("CREATE TABLE taken AS SELECT * FROM postack.take(5)").await;
    let fields = "SELECT producer, id, type, payload, metadata, key, attempt, expires_at = '2999-01-01Z',
        lease_ends_at - now() BETWEEN '9 minutes' AND '10 minutes', idempotency_key, inception_datum < now(), replays
        FROM taken";
    assert_eq!(it.bank.rows(fields).await, [r#"shop|a:b:é|charge|\x00ff|{"x": "y"}|k|1|t|t|posting:shop:a:b:é|t|0"#]);
    assert_eq!(it.bank.rows("SELECT delivery FROM postack.inbox").await, ["CLAIMED"]);
    assert_eq!(it.bank.count("postack.take(5)").await, 0);
    assert_eq!(it.bank.rows("SELECT postack.renew(receipt) > lease_ends_at FROM taken").await, ["t"]);
    assert_eq!(it.bank.rows("SELECT postack.settle(receipt, true) FROM taken").await, ["OK"]);
}

#[tokio::test]
async fn either_verdict_reaches_the_producer_with_an_answer_of_any_type() {
    let it = Pulling::start(&[]).await;
    let cases = [
        ("true, 'é'", "OK", "é".as_bytes()),
        (r#"false, '{"a":1}'::JSONB"#, "REJECTED", br#"{"a": 1}"#),
        (r"true, '\x00ff'::BYTEA", "OK", b"\x00\xff"),
        ("false, NULL", "REJECTED", b""),
        ("true", "OK", b""),
    ];
    for (id, (arguments, verdict, answer)) in cases.into_iter().enumerate() {
        it.deliver(&id.to_string()).await;
        let receipt = it.take().await;
        assert_eq!(it.bank.rows(&format!("SELECT postack.settle('{receipt}', {arguments})")).await, [verdict]);
        it.shop.until(&format!("SELECT processing = '{verdict}' FROM postack.outbox WHERE id = '{id}'")).await;
        let result: Vec<u8> = it.shop.scalar(&format!("SELECT result FROM postack.outbox WHERE id = '{id}'")).await;
        assert_eq!(result, answer);
        assert_eq!(it.bank.refusal(&format!("SELECT postack.settle('{receipt}', {arguments})")).await, LEASE_LOST);
    }
}

#[tokio::test]
async fn a_lapsed_lease_passes_to_another_and_the_first_workers_writes_roll_back() {
    let it = Pulling::start(&["--lease", "1s"]).await;
    it.deliver("a").await;
    let (old, new) = (it.take().await, it.take().await);
    assert_eq!(it.bank.refusal(&apply_sql(&old, "a")).await, LEASE_LOST);
    assert_eq!(it.bank.refusal(&format!("SELECT postack.renew('{old}')")).await, LEASE_LOST);
    assert_eq!(it.bank.rows(&format!("SELECT postack.fail('{old}', 'late') IS NULL")).await, ["t"]);
    assert_eq!(it.bank.count("effects").await, 0);
    it.bank.execute(&apply_sql(&new, "a")).await;
    it.shop.assert_settled_once(&it.bank, 1).await;
}

#[tokio::test]
async fn failures_back_off_and_end_in_a_dead_letter_that_is_logged_once() {
    let flags = ["consumer", "--handler", "pull", "--lease", "10m", "--retry-base", "200ms", "--max-attempts", "3"];
    let it = Pulling::start(&flags[3..]).await;
    let second = it.bank.spawn(&flags).await;
    let logged = |id| (it.consumer.log() + &second.log()).matches(&format!("dead letter: no luck with {id}")).count();
    // By the time that the second is logged, the instances have had another look at the first.
    for id in ["first", "second"] {
        it.deliver(id).await;
        let row = format!("postack.inbox WHERE id = '{id}'");
        let fail = |receipt| format!("SELECT postack.fail('{receipt}', 'no luck with {id}')");
        let mut receipt = it.take().await;
        for most in [200, 400] {
            assert_eq!(it.bank.rows(&fail(receipt)).await, ["FAILED"]);
            let waits = format!(
                "SELECT next_retry_at - (audit -> -1 ->> 'at')::TIMESTAMPTZ BETWEEN '{}ms' AND '{most}ms' FROM {row}",
                most / 2
            );
            assert_eq!(it.bank.rows(&waits).await, ["t"]);
            let due: String = it.bank.scalar(&format!("SELECT next_retry_at::TEXT FROM {row}")).await;
            receipt = it.take().await;
            assert_eq!(it.bank.rows(&format!("SELECT now() >= '{due}'")).await, ["t"]);
        }
        assert_eq!(it.bank.rows(&fail(receipt)).await, ["DEAD_LETTER"]);
        let state = format!("SELECT delivery, processing, attempts, last_error FROM {row}");
        assert_eq!(it.bank.rows(&state).await, [format!("DEAD_LETTER|PENDING|3|no luck with {id}")]);
        assert_eq!(it.bank.count("postack.take()").await, 0);
        eventually("the dead letter is logged", async || logged(id) > 0).await;
    }
    assert_eq!((logged("first"), logged("second")), (1, 1));
    it.bank.run(&["redrive", "first"]).await.ok();
    it.bank.execute(&apply_sql(&it.take().await, "first")).await;
    it.shop.until_rows(VERDICTS, &["first|OK", "second|PENDING"]).await;
}

#[tokio::test]
async fn a_posting_that_keeps_killing_its_worker_becomes_a_dead_letter_and_its_neighbours_do_not() {
    let it = Pulling::start(&["--lease", "1s", "--max-attempts", "2"]).await;
    for id in ["a", "poison", "b", "c"] {
        it.deliver(id).await;
    }
    eventually("only the dead letter is left", async || {
        let taken = it.bank.rows("SELECT receipt, id FROM postack.take(10)").await;
        // A worker that dies settles nothing of what it took.
        if !taken.iter().any(|row| row.ends_with("|poison")) {
            for (receipt, id) in taken.iter().filter_map(|row| row.split_once('|')) {
                it.bank.execute(&apply_sql(receipt, id)).await;
            }
        }
        it.bank.count("postack.inbox WHERE processing = 'PENDING' AND delivery <> 'DEAD_LETTER'").await == 0
    })
    .await;
    let states = it.bank.rows("SELECT id, processing, attempts FROM postack.inbox ORDER BY id").await;
    assert_eq!(states, ["a|OK|1", "b|OK|1", "c|OK|1", "poison|PENDING|2"]);
    assert_eq!(it.bank.rows("SELECT id FROM effects ORDER BY id").await, ["a", "b", "c"]);
    it.shop.until_rows(VERDICTS, &["a|OK", "b|OK", "c|OK", "poison|PENDING"]).await;
}

#[tokio::test]
async fn concurrent_takers_never_share_a_posting_and_none_gets_over_a_thousand() {
    let it = Pulling::start(&["--lease", "10m"]).await;
    it.shop.execute("SELECT postack.post('bank', 'x') FROM generate_series(1, 1600)").await;
    it.bank.until_count("postack.inbox", 1600).await;
    let mut ids = it.bank.rows("SELECT id FROM postack.take(9223372036854775807)").await;
    assert_eq!(ids.len(), 1000);
    let taker = async |_| {
        let (client, mut ids) = (it.bank.connect().await, Vec::<String>::new());
        loop {
            let rows = client.query("SELECT id FROM postack.take(7)", &[]).await.expect("take");
            assert!(rows.len() <= 7);
            if rows.is_empty() {
                return ids;
            }
            ids.extend(rows.iter().map(|row| row.get(0)));
        }
    };
    ids.extend(within("the takers", join_all((0..6).map(taker))).await.concat());
    assert_eq!((ids.len(), ids.iter().collect::<BTreeSet<_>>().len()), (1600, 1600));
}

#[tokio::test]
async fn bad_receipts_and_arguments_change_nothing() {
    let it = Pulling::start(&["--lease", "10m"]).await;
    it.deliver("a").await;
    for n in ["0", "-1", "NULL"] {
        assert_eq!(it.bank.count(&format!("postack.take({n})")).await, 0);
    }
    let receipt = it.take().await;
    let near_misses = [format!("'9{receipt}'"), format!("'{receipt} '"), format!("'{}'", receipt.replace("shop", "x"))];
    for bad in ["NULL", "''", "'a'", "'::'", "':shop:a'"].into_iter().chain(near_misses.iter().map(String::as_str)) {
        assert_eq!(it.bank.refusal(&format!("SELECT postack.settle({bad}, true)")).await, LEASE_LOST);
        assert_eq!(it.bank.refusal(&format!("SELECT postack.renew({bad})")).await, LEASE_LOST);
        assert_eq!(it.bank.rows(&format!("SELECT postack.fail({bad}, 'x') IS NULL")).await, ["t"]);
    }
    for (arguments, state) in [("NULL", "22023"), ("true, repeat('x', 524289)", "54000")] {
        assert_eq!(it.bank.refusal(&format!("SELECT postack.settle('{receipt}', {arguments})")).await, state);
    }
    assert_eq!(it.bank.rows("SELECT delivery, processing, attempts FROM postack.inbox").await, ["CLAIMED|PENDING|0"]);

    it.bank.execute(&format!("SELECT postack.fail('{receipt}', NULL)")).await;
    assert_eq!(it.bank.rows("SELECT last_error FROM postack.inbox").await, ["the worker gave no cause"]);
    it.bank.execute(&format!(r#"SELECT postack.fail('{}', repeat(E'é"\n', 5000))"#, it.take().await)).await;
    let cause = "SELECT last_error = repeat('é\" ', 111) || '...' || right(repeat('é\" ', 400), 664), audit -> -1 ->> 'action' FROM postack.inbox";
    assert_eq!(it.bank.rows(cause).await, ["t|failed"]);
}

#[tokio::test]
async fn a_renewed_lease_outlasts_its_term_and_spares_a_serializable_transaction() {
    let it = Pulling::start(&["--lease", "3s"]).await;
    it.deliver("a").await;
    let (receipt, worker) = (it.take().await, it.bank.connect().await);
    worker.batch_execute("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT 1").await.unwrap();
    let renew = format!("SELECT postack.renew('{receipt}')::TEXT");
    let first_end: String = it.bank.scalar(&renew).await;
    it.bank.until(&format!("SELECT now() > '{first_end}' FROM postack.renew('{receipt}')")).await;
    assert_eq!(it.bank.count("postack.take()").await, 0);
    worker.batch_execute(&format!("{}; COMMIT", apply_sql(&receipt, "a"))).await.unwrap();
    it.shop.assert_settled_once(&it.bank, 1).await;
    it.bank.until_count("postack.renewals", 0).await;
}

#[tokio::test]
async fn an_answer_that_the_broker_could_not_carry_is_refused_before_the_commit() {
    let it = Pulling::start(&["--lease", "10m", "--max-payload", "4MiB"]).await;
    it.deliver("a").await;
    let receipt = it.take().await;
    it.bank.until("SELECT max_answer < 1048576 FROM postack.participant").await;
    let settle = |bytes: usize| format!("SELECT postack.settle('{receipt}', true, repeat('x', {bytes}))");
    assert_eq!(it.bank.refusal(&settle(2 << 20)).await, "54000");
    it.bank.execute(&settle(600 << 10)).await;
    it.shop.until_rows(VERDICTS, &["a|OK"]).await;
}

#[tokio::test]
async fn renew_waits_for_a_take_that_is_under_way_and_then_finds_its_lease_lost() {
    let it = Pulling::start(&["--lease", "1s"]).await;
    it.deliver("a").await;
    let (receipt, (first, second)) = (it.take().await, tokio::join!(it.bank.connect(), it.bank.connect()));
    second.batch_execute("BEGIN").await.unwrap();
    eventually("the lease has lapsed", async || second.execute("SELECT postack.take()", &[]).await.unwrap() == 1).await;
    let commit = async {
        it.bank
            .until_count("pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'", 1)
            .await;
        second.batch_execute("COMMIT").await.unwrap();
    };
    let renew = format!("SELECT postack.renew('{receipt}')");
    let (renewed, ()) = tokio::join!(first.batch_execute(&renew), commit);
    assert_eq!(renewed.unwrap_err().code().map(|state| state.code()), Some(LEASE_LOST));
}

#[tokio::test]
async fn a_payload_that_a_worker_cannot_read_is_rejected_as_postack_would() {
    let it = Pulling::start(&["--lease", "10m"]).await;
    it.deliver("a").await;
    let reject = format!("SELECT postack.reject_payload('{}', 'not JSON')", it.take().await);
    assert_eq!([it.bank.rows(&reject).await, it.bank.rows(&reject).await], [["REJECTED"], [""]]);
    it.shop.until_rows("SELECT processing, reason FROM postack.outbox", &["REJECTED|bad_payload"]).await;
    assert_eq!(it.bank.rows("SELECT last_error FROM postack.inbox").await, ["not JSON"]);
}
