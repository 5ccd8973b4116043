//! The same through sqlx.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use postack::{MessageId, sqlx_0_9};
use postack_tests::prelude::*;
use sqlx::{PgConnection, PgPool};

use crate::orders;

/// Writes an effect, and then runs the payload as SQL. A unique violation is a rejection.
async fn run_payload(tx: &mut PgConnection, posting: &Message) -> Result<Verdict, HandlerError> {
    let effect = sqlx::query("INSERT INTO effects (producer, consumer, id) VALUES ($1, 'bank', $2)");
    effect.bind(posting.producer()).bind(posting.id()).execute(&mut *tx).await?;
    match sqlx::raw_sql(sqlx::AssertSqlSafe(str::from_utf8(posting.payload())?)).execute(tx).await {
        Err(sqlx::Error::Database(error)) if error.is_unique_violation() => Err(HandlerError::reject("taken")),
        Err(_) if posting.id().as_str() == "swallow" => Ok(Verdict::ok("")),
        outcome => Ok(outcome.map(|_| Verdict::ok("done"))?),
    }
}

async fn count_result(
    seen: &&'static AtomicUsize,
    tx: &mut PgConnection,
    result: &Message,
) -> Result<(), HandlerError> {
    sqlx::query("INSERT INTO effects (kind, id) VALUES ('result', $1)").bind(result.id()).execute(tx).await?;
    if seen.fetch_add(1, SeqCst) == 0 { Err("the first one fails".into()) } else { Ok(()) }
}

async fn pool(party: &Party) -> PgPool {
    PgPool::connect(&party.url).await.unwrap()
}

#[tokio::test]
async fn postings_effects_and_results_commit_once_with_their_transactions() {
    static SEEN: AtomicUsize = AtomicUsize::new(0);
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (producer, shops, banks) = tokio::join!(shop.producer(), pool(&shop), pool(&bank));
    let _relay = shop.ready(producer.start_with(sqlx_0_9::handler_with_state(&shops, &SEEN, count_result)).await).await;
    let _consumers = [(); 2].map(|()| bank.consume(sqlx_0_9::handler(&banks, run_payload)));
    let _consumers = futures_util::future::join_all(_consumers).await;

    for (n, posting) in orders("a", 100, "SELECT 1").into_iter().enumerate() {
        let mut tx = shops.begin().await.unwrap();
        sqlx_0_9::post(&producer, &mut tx, posting).await.unwrap();
        if n % 10 != 0 {
            tx.commit().await.unwrap();
        }
    }

    shop.assert_settled_once(&bank, 90).await;
    shop.until_count("postack.outbox WHERE result_handler = 'DONE'", 90).await;
    assert_eq!(shop.rows("SELECT count(*), count(DISTINCT id) FROM effects").await, ["90|90"]);
    let first: MessageId = sqlx::query_scalar("SELECT min(id) FROM effects").fetch_one(&shops).await.unwrap();
    assert_eq!(first.as_str(), "a001");
    for (pool, kind) in [(&shops, ErrorKind::IdConflict), (&banks, ErrorKind::Schema)] {
        let mut tx = pool.begin().await.unwrap();
        assert_eq!(sqlx_0_9::post(&producer, &mut tx, Posting::to("bank").id("a001")).await.unwrap_err().kind(), kind);
    }
}

#[tokio::test]
async fn a_handler_that_breaks_or_ends_its_transaction_gives_no_false_verdict_and_no_second_effect() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    bank.execute("CREATE TABLE seats AS SELECT 1 AS n; CREATE UNIQUE INDEX ON seats (n); CREATE SEQUENCE races").await;
    let handling = sqlx_0_9::handler(&pool(&bank).await, run_payload).with_max_attempts(2);
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume(handling));
    let cases = [
        ("commit", "COMMIT", "PENDING|DEAD_LETTER|1|1"),
        ("commit and fail", "COMMIT; SELECT 1/0", "PENDING|DEAD_LETTER|1|1"),
        ("race", "DO $$ BEGIN IF nextval('races') < 5 THEN RAISE serialization_failure; END IF; END $$", "OK|SENT|1|1"),
        ("rollback", "ROLLBACK", "PENDING|DEAD_LETTER|1|0"),
        ("swallow", "SELECT 1/0", "PENDING|DEAD_LETTER|2|0"),
        ("unique", "INSERT INTO seats VALUES (1)", "REJECTED|SENT|1|0"),
    ];
    producer.send_many(cases.map(|(id, sql, _)| Posting::to("bank").id(id).payload(sql))).await.unwrap();

    let states = "SELECT processing, delivery, attempts, (SELECT count(*) FROM effects AS e WHERE e.id = m.id)
        FROM postack.inbox AS m ORDER BY id";
    bank.until_rows(states, &cases.map(|(.., expected)| expected)).await;
    assert_eq!(shop.verdict(&producer, "unique").await, Verdict::rejected("taken"));
}

#[tokio::test]
async fn a_statement_that_outlasts_the_handler_is_stopped_and_frees_its_connection() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let handling = sqlx_0_9::handler(&pool(&bank).await, run_payload).with_timeout(Duration::from_secs(2));
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume(handling.with_max_attempts(1)));
    producer.send(Posting::to("bank").payload("SELECT pg_sleep(600)")).await.unwrap();

    bank.until("SELECT delivery = 'DEAD_LETTER' FROM postack.inbox").await;
    bank.until_count("pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'", 0).await;
}
