//! Answers that take time: deferring, answering later, and recalling.

mod answering;
mod deferring;
mod recalling;

use postack::{Action, Filter, MessageId, Participant};
use postack_tests::prelude::*;

/// Writes an effect. Then it defers a posting whose id begins with `later`, and applies any other.
async fn start_transfer(tx: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    let verdict = apply(tx, posting).await?;
    Ok(if posting.id().as_str().starts_with("later") { Verdict::defer() } else { verdict })
}

fn order(id: &str) -> Posting {
    Posting::to("bank").id(id)
}

fn of_shop(id: &str) -> (Participant, MessageId) {
    ("shop".parse().unwrap(), id.parse().unwrap())
}

fn named(id: &str) -> Filter {
    Filter::all().id(id.parse().unwrap())
}

async fn recall(producer: &Producer, id: &str) -> u64 {
    Admin::from(producer).act(Action::Recall, &named(id), "").await.unwrap()
}

async fn pair_with(world: &World, handler: impl Into<Handling>) -> Pair {
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, relay), consumer) = tokio::join!(shop.produce(), bank.consume(handler));
    Pair { shop, bank, producer, relay, consumer }
}

/// A shop and a bank that both know the posting `later` to be deferred.
async fn with_one_deferred(world: &World) -> Pair {
    let pair = pair_with(world, start_transfer).await;
    pair.producer.send(order("later").key("k")).await.unwrap();
    pair.shop.until("SELECT deferred_at IS NOT NULL FROM postack.outbox").await;
    pair
}
