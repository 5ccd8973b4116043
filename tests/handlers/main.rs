//! How handlers are run: what waits for them, what they can break, and what may be dropped.

mod batches;
mod dropping;
mod outside;
mod own_transactions;
mod panics;
mod same_rules;
mod suspects;
mod typed;
mod waiting;
mod with_sqlx;

use postack_tests::prelude::*;

/// An SQL handler that notes when it began, and then does as the payload says: `sleep SECONDS`, or `answer BYTES`.
const OBEY: &str = "
    ALTER TABLE effects ADD began TIMESTAMPTZ DEFAULT clock_timestamp();
    CREATE FUNCTION obey(producer text, id text, payload text, OUT ok boolean, OUT result text)
    LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO effects (producer, consumer, id) VALUES (producer, 'bank', id);
        IF payload LIKE 'sleep %' THEN PERFORM pg_sleep(substr(payload, 7)::float); END IF;
        IF payload LIKE 'answer %' THEN result := repeat('x', substr(payload, 8)::int); END IF;
        ok := true;
    END $$";

/// The same in Rust.
async fn obey(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    let (id, payload) = (posting.id().as_str(), str::from_utf8(posting.payload())?);
    let row = tx.query_one("SELECT result FROM obey('shop', $1, $2)", &[&id, &payload]).await?;
    Ok(Verdict::ok(row.get::<_, Option<String>>(0).unwrap_or_default()))
}

/// The two kinds of handler that go through a batch one message at a time.
fn obedient_handlers() -> [Handling; 2] {
    [Handling::sql("public.obey"), obey.into()]
}

fn orders(prefix: &str, count: usize, payload: &str) -> Vec<Posting> {
    (0..count).map(|n| Posting::to("bank").id(format!("{prefix}{n:03}")).payload(payload)).collect()
}

/// A shop with a running producer, and a bank that has `obey`.
async fn shop_and_bank(world: &World) -> (Party, Party, Producer, Instance) {
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, relay), ()) = tokio::join!(shop.produce(), bank.execute(OBEY));
    (shop, bank, producer, relay)
}

/// Gets postings into the bank's inbox, where they wait for whichever handler is started next.
async fn deliver(producer: &Producer, bank: &Party, postings: Vec<Posting>) {
    let recorder = bank.ready(Consumer::start_for_workers(bank.config()).await).await;
    let count = bank.count("postack.inbox").await as usize + postings.len();
    producer.send_many(postings).await.unwrap();
    bank.until_count("postack.inbox", count).await;
    recorder.shutdown().await;
}
