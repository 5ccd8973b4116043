//! The user's code can panic in more places than its handler.

use std::fmt;

use postack_tests::prelude::*;

use crate::shop_and_bank;

/// Panics in the place that it names.
#[derive(Debug)]
struct Trap(&'static str);

impl Trap {
    fn spring(&self, place: &str) {
        assert!(self.0 != place, "in {place}");
    }
}

impl fmt::Display for Trap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.spring("display");
        f.write_str("trapped")
    }
}

impl std::error::Error for Trap {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.spring("source");
        None
    }
}

impl Drop for Trap {
    fn drop(&mut self) {
        self.spring("drop");
    }
}

async fn trapped(posting: Message) -> Result<Verdict, HandlerError> {
    match posting.id().as_str() {
        "display" => Err(Trap("display").into()),
        "source" => Err(Trap("source").into()),
        "drop" => Err(Trap("drop").into()),
        "payload" => std::panic::panic_any(Trap("drop")),
        "time-out" => {
            let _held = Trap("drop");
            std::future::pending().await
        }
        _ => Ok(Verdict::ok("")),
    }
}

async fn trapped_inside(_: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    trapped(posting.clone()).await
}

#[tokio::test]
async fn a_panic_in_an_error_or_a_drop_is_a_failed_attempt_and_the_worker_lives() {
    for handler in [Handling::external(trapped), trapped_inside.into()] {
        let world = World::new().await;
        let (shop, bank, producer, _relay) = shop_and_bank(&world).await;
        let config = bank.config().concurrency(1).max_attempts(2).handler_timeout(Duration::from_millis(500));
        let consumer = bank.consume_with(config, handler).await;
        producer
            .send_many(["display", "drop", "payload", "source", "time-out"].map(|id| Posting::to("bank").id(id)))
            .await
            .unwrap();

        let causes = [
            "display|2|the handler's error panicked: in display",
            "drop|2|trapped",
            "payload|2|the handler panicked: no message",
            "source|2|the handler's error panicked: in source",
            "time-out|2|the handler timed out after 500ms",
        ];
        bank.until_rows("SELECT id, attempts, last_error FROM postack.inbox ORDER BY id", &causes).await;
        producer.send(Posting::to("bank").id("sound")).await.unwrap();
        assert!(shop.verdict(&producer, "sound").await.is_ok());
        consumer.check().await.unwrap();
    }
}

#[tokio::test]
async fn an_instance_whose_runtime_is_gone_fails_its_check() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    let (runtime, start) =
        (tokio::runtime::Runtime::new().unwrap(), Consumer::new(bank.config()).handler(apply).start());
    let consumer = bank.ready(runtime.spawn(start).await.unwrap()).await;

    runtime.shutdown_background();

    eventually("the check fails", async || {
        consumer.check().await.is_err_and(|it| it.to_string().contains("has ended"))
    })
    .await;
    within("the shutdown", consumer.shutdown()).await;
}
