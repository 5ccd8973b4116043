//! Databases as they are deployed: failovers, restores, poolers and limits, and handlers as people write them.

mod connections;
mod durability;
mod forgetting;
mod functions;
mod sessions;
mod trouble;

use postack_tests::prelude::*;

const DEAD: &str = "postack.inbox WHERE delivery = 'DEAD_LETTER'";

fn order(id: &str, payload: &str) -> Posting {
    Posting::to("bank").id(id).payload(payload)
}

fn orders(prefix: &str, count: usize) -> impl Iterator<Item = Posting> {
    (0..count).map(move |n| order(&format!("{prefix}-{n}"), "x"))
}

/// Writes an effect, and then runs the payload as SQL unless that is `x`.
async fn run_payload(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    write_effect(tx, posting).await?;
    if posting.payload() != b"x" {
        tx.batch_execute(str::from_utf8(posting.payload())?).await?;
    }
    Ok(Verdict::ok([]))
}

/// The same as the SQL function `public.run_payload`.
const RUN_PAYLOAD: &str = "
    CREATE FUNCTION run_payload(producer text, id text, payload text, OUT ok boolean, OUT result text)
    LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO effects (producer, consumer, id) VALUES (producer, 'bank', id);
        IF payload <> 'x' THEN EXECUTE payload; END IF;
        ok := true;
    END $$";

/// Puts postings into the broker in one frame, so that a consumer which starts later takes them as one batch.
async fn publish(shop: &Party, postings: impl IntoIterator<Item = Posting>) -> (Producer, Instance) {
    let count = shop.producer().await.send_many(postings).await.unwrap().len();
    let running = shop.produce().await;
    shop.until_count("postack.outbox WHERE delivery = 'SENT'", count).await;
    running
}

async fn until_unready(instance: &Instance, cause: &str) {
    let says_so = async || instance.check().await.is_err_and(|error| error.to_string().contains(cause));
    eventually(&format!("the check names \"{cause}\""), says_so).await;
}
