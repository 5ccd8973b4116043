//! The mark that a row gets before its handler acts outside the database.

use std::sync::{Arc, Mutex};

use postack_tests::prelude::*;

use crate::{orders, shop_and_bank};

const LOG_MARKS: &str = "
    CREATE TABLE marks (in_commit BIGINT DEFAULT txid_current());
    CREATE FUNCTION log_mark() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN INSERT INTO public.marks DEFAULT VALUES; RETURN NULL; END $$;
    CREATE TRIGGER log_mark AFTER UPDATE OF began_outside ON postack.received FOR EACH ROW EXECUTE FUNCTION log_mark()";

#[tokio::test]
async fn attempts_that_begin_together_share_a_commit_and_one_that_is_too_late_does_not_begin() {
    let world = World::new().await;
    let (shop, bank, producer, _relay) = shop_and_bank(&world).await;
    let called = Arc::new(Mutex::new(Vec::new()));
    let calls = called.clone();
    let handler = Handling::external(move |posting: Message| {
        calls.lock().unwrap().push(posting.id().to_string());
        std::future::ready(Ok(Verdict::ok("")))
    });
    let _consumer = bank.consume_with(bank.config().concurrency(50), handler).await;
    bank.execute(LOG_MARKS).await;
    let hold = Hold::commits(&bank, "postack.received", "NEW.began_outside AND NEW.id = 'first'").await;
    producer.send(Posting::to("bank").id("first")).await.unwrap();
    hold.reached(&bank).await;

    producer.send_many(orders("next", 40, "")).await.unwrap();
    bank.until_count("postack.received WHERE lease IS NOT NULL", 41).await;
    bank.execute("UPDATE postack.received SET deadline = now() WHERE id = 'next020'").await;
    assert!(called.lock().unwrap().is_empty());
    hold.release().await;

    assert_eq!(shop.verdict(&producer, "next020").await.reason(), Some(&Reason::Expired));
    shop.until_count("postack.outbox WHERE processing = 'OK'", 40).await;
    let commits: i64 = bank.scalar("SELECT count(DISTINCT in_commit) FROM marks").await;
    assert!((2..10).contains(&commits), "{commits} commits");
    let called = called.lock().unwrap();
    assert_eq!((called.len(), called.contains(&"next020".to_owned())), (40, false));
}
