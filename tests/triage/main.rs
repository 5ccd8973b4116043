//! Why a message waits, what is wrong now, and ending or mending exactly the right messages.

mod at_the_consumer;
mod at_the_producer;
mod choosing;
mod forcing;
mod text;

use postack::{Action, Activity, Admin, Filter, Waiting};
use postack_tests::{LIMIT, prelude::*};

fn order(id: &str) -> Posting {
    Posting::to("bank").id(id)
}

fn named(id: &str) -> Filter {
    Filter::all().id(id.parse().unwrap())
}

async fn act(party: &Party, action: Action, filter: &Filter) -> u64 {
    party.admin().await.act(action, filter, "a test").await.unwrap()
}

/// Waits until the message waits for the reason with this code.
async fn until_waiting(party: &Party, id: &str, code: &str) -> Waiting {
    let (admin, mut last) = (party.admin().await, None);
    let check = async || {
        last = admin.list(&named(id), 1).await.unwrap().pop().and_then(|it| it.waiting);
        last.as_ref().is_some_and(|it| it.code == code)
    };
    let outcome = postack_testkit::eventually("", LIMIT, check).await;
    assert!(outcome.is_ok(), "{id} at {} does not wait as {code}, but as {last:?}", party.name);
    last.unwrap()
}

/// The code and the count of each problem.
async fn problems(admin: &Admin) -> Vec<(String, u64)> {
    admin.overview().await.unwrap().problems.into_iter().map(|it| (it.why.code, it.count)).collect()
}

async fn activity(admin: &Admin) -> Vec<Activity> {
    admin.activity(Duration::from_secs(1), 300).await.unwrap()
}

/// A shop that soon asks why a verdict does not come.
async fn impatient(shop: &Party) -> (Producer, Instance) {
    shop.produce_with(shop.config().replay_after(Duration::from_millis(300))).await
}
