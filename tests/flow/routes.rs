//! A route's own batch size, time-out and attempts.

use postack_tests::prelude::*;

use crate::{Pulling, orders};

/// Answers each posting with the size of its batch.
async fn count(_: &Transaction<'_>, postings: &[Message]) -> Result<Vec<Verdict>, HandlerError> {
    Ok(postings.iter().map(|_| Verdict::ok(postings.len().to_string())).collect())
}

async fn slow(tx: &Transaction<'_>, _: &Message) -> Result<Verdict, HandlerError> {
    tx.batch_execute("SELECT pg_sleep(0.6)").await?;
    Ok(Verdict::ok("1"))
}

#[tokio::test]
async fn each_route_runs_on_its_own_terms() {
    let it = Pulling::start().await;
    let odd = |name: &str, payload| Posting::to("bank").id(name).message_type(name).payload(payload);
    it.deliver([orders("batched", 100), orders("single", 20), orders("slow", 1)].concat()).await;
    it.deliver(vec![odd("hasty", "hang"), odd("patient", "fail 3")]).await;
    let config = it.bank.config().concurrency(2).max_attempts(3).handler_timeout(Duration::from_millis(500));
    let consumer = Consumer::new(config)
        .route("batched", Handling::batch(count).with_batch(5))
        .route("single", Handling::batch(count))
        .route("slow", Handling::from(slow).with_timeout(Duration::from_secs(30)))
        .route("hasty", Handling::from(apply).with_timeout(Duration::from_millis(50)).with_max_attempts(1))
        .route("patient", Handling::from(apply).with_max_attempts(20));
    let _consumer = it.bank.ready(consumer.start().await).await;
    let outcomes = "SELECT type, max(convert_from(result, 'UTF8')), max(last_error), count(*) FROM postack.inbox
        WHERE processing = 'OK' OR delivery = 'DEAD_LETTER' GROUP BY 1 ORDER BY 1";
    let hasty = "hasty||the handler timed out after 50ms|1";
    it.bank.until_rows(outcomes, &["batched|5||100", hasty, "patient|fail 3||1", "single|1||20", "slow|1||1"]).await;
}

#[tokio::test]
async fn terms_that_cannot_work_are_refused() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    let plain = || Handling::from(apply);
    for (handling, why) in [
        (plain().with_batch(0), "batch"),
        (plain().with_max_attempts(0), "attempts"),
        (plain().with_timeout(Duration::MAX), "time-out"),
    ] {
        let error = Consumer::new(bank.config()).handler(handling).start().await.unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains(why), "{error}");
    }
}
