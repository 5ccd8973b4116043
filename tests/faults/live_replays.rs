//! `replay --since` while new postings keep settling, each of which its filter matches too.

use std::{cell::Cell, time::SystemTime};

use postack::{Action, Filter};
use postack_tests::prelude::*;

const EARLIER: usize = 20;

/// Before each of the operator's writes, another posting must settle. So the traffic outruns the command on any
/// machine. The trigger waits before the statement has locked a row.
const OUTRUN: &str = "
    CREATE FUNCTION await_traffic() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        WHILE NOT EXISTS (SELECT FROM postack.sent WHERE step = 'DONE' AND settled_at > statement_timestamp()) LOOP
            PERFORM pg_sleep(0.01);
        END LOOP;
        RETURN NULL;
    END $$;
    CREATE ROLE OPERATOR SUPERUSER LOGIN;
    CREATE TRIGGER outrun BEFORE UPDATE ON postack.sent FOR EACH STATEMENT
    WHEN (session_user = 'OPERATOR') EXECUTE FUNCTION await_traffic()";

/// `operator` names a role, and the tests share one server.
async fn replay_under_traffic(operator: &str, posting: fn(usize) -> Posting) {
    let (world, since) = (World::new().await, SystemTime::now() - Duration::from_secs(3600));
    let Pair { shop, bank, producer, relay: _relay, consumer: _consumer } = world.pair().await;
    producer.send_many((0..EARLIER).map(|n| posting(n).id(format!("earlier-{n}")))).await.unwrap();
    shop.assert_settled_once(&bank, EARLIER).await;
    shop.execute(&OUTRUN.replace("OPERATOR", operator)).await;
    let url = shop.url.replace("postgres@", &format!("{operator}@"));
    let admin = Admin::connect(Config::new("shop", &url)).await.unwrap();

    let (has_ended, posted) = (Cell::new(false), Cell::new(EARLIER));
    let traffic = async {
        while !has_ended.get() {
            let id = format!("live-{}", posted.get());
            producer.send(posting(posted.get()).id(&id)).await.unwrap();
            posted.set(posted.get() + 1);
            shop.verdict(&producer, &id).await;
        }
    };
    let command = async {
        within("the replay to end", admin.act(Action::Replay, &Filter::all().since(since), "")).await.unwrap();
        has_ended.set(true);
        let settled = shop.count("postack.outbox WHERE id LIKE 'live-%' AND processing = 'OK'").await;
        assert!(settled > 0, "no posting settled while the command ran");
    };
    tokio::join!(traffic, command);

    shop.until_count("postack.sent WHERE step = 'DONE' AND turn IS NULL", posted.get()).await;
    assert_eq!(shop.count("postack.outbox WHERE id LIKE 'earlier-%' AND replays = 1").await, EARLIER as i64);
    shop.assert_settled_once(&bank, posted.get()).await;
    assert_eq!(shop.count("postack.issues").await, 0);
}

#[tokio::test]
async fn replay_since_ends_while_postings_keep_settling() {
    replay_under_traffic("replays_unkeyed", |_| Posting::to("bank")).await;
}

#[tokio::test]
async fn replay_since_ends_while_keyed_postings_keep_settling() {
    replay_under_traffic("replays_keyed", |n| Posting::to("bank").key(format!("k{}", n % 5))).await;
}
