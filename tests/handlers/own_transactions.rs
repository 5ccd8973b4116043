//! Posting and handling in the application's own transaction, with any driver.

use std::time::SystemTime;

use postack::{
    Counter, Settlement, Statement,
    tokio_postgres::{Error, GenericClient, types::ToSql},
};
use postack_tests::{database, prelude::*};

/// The driver asks the server for the parameters' types, so this shows that they are all text.
async fn execute(tx: &impl GenericClient, statement: &Statement) -> Result<u64, Error> {
    let values: Vec<_> = statement.values().iter().map(|value| value as &(dyn ToSql + Sync)).collect();
    tx.execute(statement.sql(), &values).await
}

/// Writes an effect, and then does as the payload says.
fn own(bank: &Party) -> Handling {
    let url = bank.url.clone();
    Handling::own_transaction(move |posting, settlement: Settlement| {
        let url = url.clone();
        async move {
            let mut client = database::connect(&url).await?;
            let tx = client.transaction().await?;
            let effect = "INSERT INTO effects (producer, consumer, id) VALUES ($1, 'bank', $2)";
            tx.execute(effect, &[posting.producer(), posting.id()]).await?;
            let verdict = match posting.payload() {
                b"forget" => return Ok(tx.commit().await?),
                b"panic" => panic!("told to panic"),
                b"hang" => std::future::pending().await,
                b"lock" => tx.execute("SELECT pg_advisory_xact_lock_shared(7)", &[]).await.map(|_| Verdict::ok(""))?,
                b"defer" => Verdict::defer(),
                b"reject" => Verdict::rejected("no"),
                other => Verdict::ok(other),
            };
            execute(&tx, &settlement.statement(verdict)?).await?;
            if posting.payload() != b"uncommitted" {
                tx.commit().await?;
            }
            if posting.payload() == b"late error" { Err("after the commit".into()) } else { Ok(()) }
        }
    })
}

fn named(payload: &str) -> Posting {
    Posting::to("bank").id(payload).payload(payload)
}

#[tokio::test]
async fn a_statement_posts_every_field_as_the_library_does_and_only_in_its_own_database() {
    let (shop, bank) = World::new().await.shop_and_bank().await;
    let (producer, _) = tokio::join!(shop.producer(), bank.admin());
    let time = SystemTime::UNIX_EPOCH + Duration::from_micros(4_000_000_000_123_456);
    let full = Posting::to("bank").payload(*b"\0\xff'").message_type("é").key("'").metadata("a", "\"");
    let client = shop.connect().await;
    for (n, posting) in [Posting::to("bank"), full.not_before(time).expires_at(time)].into_iter().enumerate() {
        let (statement, receipt) = producer.post_statement(posting.clone().id(format!("{n} own"))).unwrap();
        execute(&client, &statement).await.unwrap();
        assert_eq!(receipt.id().as_str(), format!("{n} own"));
        producer.send(posting.id(format!("{n} library"))).await.unwrap();
        let refused = execute(&bank.connect().await, &statement).await.unwrap_err();
        assert_eq!(refused.code().unwrap().code(), "3D000");
    }
    let alike =
        "SELECT count(*) FROM postack.outbox GROUP BY payload, type, key, metadata, digest, not_before, expires_at";
    assert_eq!(shop.rows(alike).await, ["2", "2"]);
}

#[tokio::test]
async fn a_committed_settlement_stands_whatever_the_handler_then_returns() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), consumer) = tokio::join!(shop.produce(), bank.consume(own(&bank)));
    producer.send_many(["fine", "reject", "late error", "defer"].map(named)).await.unwrap();
    shop.until("SELECT deferred_at IS NOT NULL FROM postack.outbox WHERE id = 'defer'").await;
    bank.execute("SELECT postack.answer('shop', 'defer', true)").await;

    shop.assert_settled_once(&bank, 4).await;
    assert_eq!(shop.verdict(&producer, "reject").await, Verdict::rejected("no"));
    assert_eq!(bank.count("postack.inbox WHERE attempts = 1").await, 4);
    assert_eq!(consumer.stats().get(Counter::FailedAttempts), 0);
}

#[tokio::test]
async fn a_handler_that_does_not_settle_or_panics_or_hangs_has_failed() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let handling = own(&bank).with_max_attempts(1).with_timeout(Duration::from_secs(3));
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume(handling));
    producer.send_many(["forget", "hang", "panic", "uncommitted"].map(named)).await.unwrap();

    let causes = "SELECT id, substring(last_error, 'without having committed|timed out|panicked') FROM postack.inbox
        WHERE delivery = 'DEAD_LETTER' ORDER BY id";
    let unsettled = |id| format!("{id}|without having committed");
    bank.until_rows(causes, &[&unsettled("forget"), "hang|timed out", "panic|panicked", &unsettled("uncommitted")])
        .await;
    assert_eq!(bank.rows("SELECT id FROM effects").await, ["forget"]);

    shop.execute("SELECT postack.recall('forget')").await;
    let decided = "SELECT processing FROM postack.inbox WHERE audit::TEXT LIKE '%recall_too_late%'";
    bank.until_rows(decided, &["PENDING"]).await;
}

#[tokio::test]
async fn its_lease_is_renewed_and_one_that_was_lost_lets_no_write_commit() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.consume(own(&bank)));
    let holder = bank.connect().await;
    holder.batch_execute("SELECT pg_advisory_lock(7)").await.unwrap();
    producer.send(named("lock")).await.unwrap();
    bank.until("SELECT lease IS NOT NULL AND due_at < now() FROM postack.received").await;
    assert_eq!(bank.count("postack.take()").await, 0);

    bank.execute("UPDATE postack.received SET lease = NULL").await;
    let waiting = "pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'";
    bank.until_count(waiting, 2).await;
    drop(holder);

    shop.assert_settled_once(&bank, 1).await;
}
