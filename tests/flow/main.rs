//! Whose work runs when: fairness, limits, pauses, and what a handler can ask for.

mod fairness;
mod held;
mod limits;
mod operating;
mod pauses;
mod putting_off;
mod routes;

use postack::Scope;
use postack_tests::prelude::*;

const PENDING: &str = "postack.inbox WHERE processing = 'PENDING'";

fn orders(message_type: &str, count: usize) -> Vec<Posting> {
    (0..count).map(|n| Posting::to("bank").id(format!("{message_type}{n:04}")).message_type(message_type)).collect()
}

fn of_type(message_type: &str) -> Scope {
    Scope::all().message_type(message_type)
}

fn of_peer(peer: &str) -> Scope {
    Scope::all().peer(peer.parse().unwrap())
}

/// A bank whose instance only records what arrives, and a shop that relays.
struct Pulling {
    shop: Party,
    bank: Party,
    producer: Producer,
    recorder: Instance,
    _relay: Instance,
    world: World,
}

impl Pulling {
    async fn start() -> Self {
        let world = World::new().await;
        let (shop, bank) = world.shop_and_bank().await;
        let recorder = Consumer::start_for_workers(bank.config().lease(Duration::from_secs(600)));
        let ((producer, relay), recorder) = tokio::join!(shop.produce(), recorder);
        Self { recorder: bank.ready(recorder).await, shop, bank, producer, _relay: relay, world }
    }

    /// Gets postings of the shop into the inbox.
    async fn deliver(&self, postings: Vec<Posting>) {
        self.deliver_from(&self.producer, postings).await;
    }

    async fn deliver_from(&self, producer: &Producer, postings: Vec<Posting>) {
        let count = self.bank.count("postack.inbox").await as usize + postings.len();
        producer.send_many(postings).await.unwrap();
        self.bank.until_count("postack.inbox", count).await;
    }
}
